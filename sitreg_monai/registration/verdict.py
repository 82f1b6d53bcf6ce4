"""Whether a registration can be trusted, judged without labels."""

from dataclasses import dataclass

import numpy as np
import torch

from ..errors import InputError
from ..ops.jacobian import jacobian_determinant
from .agreement import agreement, coarse_spacing, coarse_views, overlap
from .poses import Placements, halves, pose_of, turn_and_stretches
from .prealign import FITTED, Start
from .pyramid import Pyramids, own_order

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


def gather_evidence(pyramids: Pyramids, start: Start, half_way: Placements) -> Evidence:
    order = own_order(pyramids)
    pyramids, placements, half_way = order(pyramids), order(start.placements), order(half_way)
    fixed = pyramids[1].scan.grid
    spacing = coarse_spacing(pyramids, 42 if fixed.ndim == 3 else 22)
    as_stored = halves(np.eye(fixed.ndim + 1), fixed.middle_voxel)
    try:
        before = agreement(coarse_views(pyramids, as_stored, spacing)) * overlap(pyramids, as_stored) ** 0.5
    except InputError:
        before = 0.0
    views = coarse_views(pyramids, placements, spacing, half_way)
    volumes = [torch.ones(()) if x is None else jacobian_determinant(x)[0].cpu().clamp(min=1e-3) for x in views.fields]
    structure = (views.features[0].square() + views.features[1].square()).sum(dim=0)[(slice(-1),) * fixed.ndim].cpu()
    distorted = (structure * ((volumes[0] / volumes[1]).log().abs() > np.log(3))).sum() / structure.sum().clamp(
        min=1e-9
    )
    return Evidence(
        overlap=overlap(pyramids, placements),
        agreement_before=before,
        agreement_at_start=agreement(coarse_views(pyramids, placements, spacing)),
        agreement_after=agreement(views),
        rival_start=start.rival,
        stretch=float(np.exp(np.ptp(turn_and_stretches(pose_of(placements))[1]))),
        distorted=distorted.item(),
    )


def doubts(evidence: Evidence, ndim: int, prealign: str, similarity: str, network_alone: bool) -> list[str]:
    """The reasons to check a result, each with what to try."""
    e, reasons = evidence, []
    realign = "try --initial with a rough alignment, or masks" if prealign == "affine" else "try --prealign affine"
    if e.overlap < _LEAST_OVERLAP:
        reasons.append(f"the scans overlap by only {e.overlap:.0%}; {realign}")
    at_start, after = _LEAST_AGREEMENTS[ndim]
    if network_alone and prealign not in FITTED:
        at_start = min(at_start, _LEAST_START_OF_NETWORK)
    # A small overlap agrees more easily by chance.
    if e.agreement_after < (after / max(e.overlap, 0.1) ** 1.5 if e.agreement_at_start >= at_start else _BEYOND_DOUBT):
        remedy = realign if similarity in ("auto", "mind") else "try --similarity auto"
        figures = f"{e.agreement_at_start:.2f} once aligned and {e.agreement_after:.2f} at the end"
        reasons.append(f"the scans agree poorly, {figures}; if they show the same anatomy, {remedy}")
    elif e.agreement_after < _MOST_LOSS * max(e.agreement_before, e.agreement_at_start):
        remedy = (
            "try --prealign none" if e.agreement_before > e.agreement_at_start else "try --smoothness 3, or no model"
        )
        reasons.append(f"the scans agree less than they did before; {remedy}")
    if e.rival_start > _CLOSEST_RIVAL + 0.1 * (e.agreement_after > _BEYOND_DOUBT):
        reasons.append(f"another pose, far from this one, fits nearly as well; {realign}")
    if e.stretch > _MOST_STRETCH:
        reasons.append(
            f"the alignment stretches one direction {e.stretch:.1f} times more than another; "
            "check the voxel sizes, or try --prealign rigid"
        )
    if e.distorted > _MOST_DISTORTED:
        remedy = "try --smoothness 3, or masks" if prealign == "affine" else realign
        reasons.append(f"{e.distorted:.0%} of the structure changes its volume more than threefold; {remedy}")
    return reasons
