"""Whether a registration can be trusted, judged without labels."""

from dataclasses import dataclass

import numpy as np
import torch

from ..errors import InputError
from ..ops.jacobian import jacobian_determinant
from .agreement import Comparison, agreement
from .halves import Halves, rotation_and_scales
from .initialise import Start
from .pair import ImagePair
from .recipe import FITTED, Recipe
from .tuning import AFFINE_VOXELS

# Chosen with benchmarks/verdict.py.
_LEAST_OVERLAP, _MOST_LOSS, _BEYOND_DOUBT = 0.5, 0.9, 0.85
_LEAST_AGREEMENTS = {2: (0.17, 0.18), 3: (0.3, 0.45)}  # at the start and at the end; a plane deforms less freely
# A network may have to align the scans itself, and unlike the optimiser it does not force a wrong pose to agree.
_LEAST_START_OF_NETWORK = 0.18
_CLOSEST_RIVAL, _MOST_STRETCH, _MOST_DISTORTED = 0.85, 2.0, 0.25


@dataclass(frozen=True)
class Evidence:
    """What speaks for or against a result.

    Attributes:
        overlap: the share of a scan's foreground that lies in the other's field of view.
        agreement_before: of the scans as their headers place them, from 0 for unrelated to 1 for equal.
        agreement_at_start: after pre-alignment.
        agreement_after: at the end.
        rival_start: the score of the best other pose, as a share of the chosen one's.
        stretch: how many times more the pre-alignment stretches one direction than another.
        distorted: the share of the structure whose volume the deformation changes more than threefold.
    """

    overlap: float
    agreement_before: float
    agreement_at_start: float
    agreement_after: float
    rival_start: float
    stretch: float
    distorted: float


def gather_evidence(pair: ImagePair, start: Start, deformable: Halves) -> Evidence:
    spacing = pair.coarse_spacing(AFFINE_VOXELS if pair.ndim == 3 else 22)
    headers = Halves.of_pose(np.eye(pair.ndim + 1), pair.fixed.grid.middle_voxel)
    try:
        before = agreement(pair, headers, spacing) * pair.overlap(headers) ** 0.5
    except InputError:
        before = 0.0
    after = Comparison.of(pair, start.affines, spacing, deformable)
    return Evidence(
        overlap=pair.overlap(start.affines),
        agreement_before=before,
        agreement_at_start=agreement(pair, start.affines, spacing),
        agreement_after=after.agreement,
        rival_start=start.runner_up,
        stretch=float(np.exp(np.ptp(rotation_and_scales(start.affines.pose)[1]))),
        distorted=_distorted_share(after),
    )


def _distorted_share(comparison: Comparison) -> float:
    moving, fixed = (
        torch.ones(()) if field is None else jacobian_determinant(field)[0].cpu().clamp(min=1e-3)
        for field in comparison.fields
    )
    structure = torch.stack(comparison.descriptors).square().sum(dim=(0, 1)).cpu()
    structure = structure[(slice(-1),) * structure.dim()]
    is_distorted = (moving / fixed).log().abs() > np.log(3)
    return ((structure * is_distorted).sum() / structure.sum().clamp(min=1e-9)).item()


def doubts(evidence: Evidence, ndim: int, recipe: Recipe, similarity: str, is_searched: bool) -> list[str]:
    """The reasons to check a result, each with what to try. ``is_searched`` says that affine poses were tried."""
    reasons = []
    prealign = recipe.initialisation.kind
    network_alone = recipe.model is not None and not recipe.levels
    realign = "try --initial with a rough alignment, or masks" if is_searched else "try --prealign affine"
    if evidence.overlap < _LEAST_OVERLAP:
        reasons.append(f"the scans overlap by only {evidence.overlap:.0%}; {realign}")
    at_start, after = _LEAST_AGREEMENTS[ndim]
    if network_alone and prealign not in FITTED:
        at_start = min(at_start, _LEAST_START_OF_NETWORK)
    # A small overlap agrees more easily by chance.
    if evidence.agreement_after < (
        after / max(evidence.overlap, 0.1) ** 1.5 if evidence.agreement_at_start >= at_start else _BEYOND_DOUBT
    ):
        remedy = realign if similarity in ("auto", "mind") else "try --similarity auto"
        figures = f"{evidence.agreement_at_start:.2f} once aligned and {evidence.agreement_after:.2f} at the end"
        reasons.append(f"the scans agree poorly, {figures}; if they show the same anatomy, {remedy}")
    elif evidence.agreement_after < _MOST_LOSS * max(evidence.agreement_before, evidence.agreement_at_start):
        remedy = (
            "try --prealign none"
            if evidence.agreement_before > evidence.agreement_at_start
            else "try --smoothness 3, or no model"
        )
        reasons.append(f"the scans agree less than they did before; {remedy}")
    if evidence.rival_start > _CLOSEST_RIVAL + 0.1 * (evidence.agreement_after > _BEYOND_DOUBT):
        reasons.append(f"another pose, far from this one, fits nearly as well; {realign}")
    if evidence.stretch > _MOST_STRETCH:
        reasons.append(
            f"the alignment stretches one direction {evidence.stretch:.1f} times more than another; "
            "check the voxel sizes, or try --prealign rigid"
        )
    if evidence.distorted > _MOST_DISTORTED:
        remedy = "try --smoothness 3, or masks" if is_searched else realign
        reasons.append(f"{evidence.distorted:.0%} of the structure changes its volume more than threefold; {remedy}")
    return reasons
