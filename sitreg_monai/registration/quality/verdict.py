"""Whether a registration can be trusted, judged without labels."""

from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
from scipy import ndimage
from torch import Tensor

from ..objective.agreement import agreement
from ..pair.halves import Halves, pose_distance, rotation_and_scales
from ..pair.image_pair import ImagePair
from ..pair.resolutions import AFFINE_VOXELS
from ..pair.scan import Scan
from ..poses.translations import best_translations
from ..stages.stage import Alignment
from .mirror import mirror_gain
from .signals import Signals

# Chosen with benchmarks/verdict.py, on the first and the third pair of each set.
_LEAST_OVERLAP = 0.5
_LEAST_DETAIL = 0.26  # in a volume, once what the strain can force is taken off
_FORCED = 0.3  # agreement that a unit of strain gains even between unrelated scans
_LEAST_IN_A_PLANE = 0.17, 0.18  # at the start and at the end; stains share little fine detail, and a plane bends less
_BEYOND_DOUBT = 0.85
_MOST_LOSS = 0.9
_CLOSEST_RIVAL = 0.85
_MOST_STRETCH = 2.0
_MOST_DISTORTED = 0.25
_MOST_CRUSHED = 0.018
_MOST_UNMATCHED = 0.003, 0.14  # where the rest agrees in full, and where nothing does
_MIRROR_GAIN = 0.3  # two people's symmetric anatomy often gains less than this by chance
_LEAST_MASKED_SIDE = MappingProxyType({2: 12, 3: 7})  # voxels; a mask then holds only a few windows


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
        rival_shift: the score of the best shift that leads far from the start, as a share of the best of all.
        detail: the local agreement on finer detail at the end, as a mean over the structure.
        strain: of the deformation, as a mean over the structure.
        crushed: the share of the structure in the largest connected region of that kind.
        unmatched: the share of the volume in the largest region that is squeezed and still agrees less than the rest.
        mirror_gain: how much better a mirror image fits, in log odds of agreement.
        masked_side: the voxels along a side of the smaller mask.
    """

    overlap: float
    agreement_before: float
    agreement_at_start: float
    agreement_after: float
    rival_start: float
    stretch: float
    distorted: float
    rival_shift: float = 0.0
    detail: float = 1.0
    strain: float = 0.0
    crushed: float = 0.0
    unmatched: float = 0.0
    mirror_gain: float = 0.0
    masked_side: float = 100.0


def gather_evidence(pair: ImagePair, alignment: Alignment, signals: Signals) -> Evidence:
    spacing = pair.coarse_spacing(AFFINE_VOXELS if pair.ndim == 3 else 22)
    affines = alignment.affines
    headers = pair.halves_of(np.eye(pair.ndim + 1))
    return Evidence(
        overlap=pair.overlap(affines),
        agreement_before=agreement(pair, headers, spacing) * pair.overlap(headers) ** 0.5,
        agreement_at_start=agreement(pair, affines, spacing),
        agreement_after=agreement(pair, affines, spacing, alignment.deformable),
        rival_start=alignment.runner_up,
        stretch=float(np.exp(np.ptp(rotation_and_scales(affines.pose)[1]))),
        distorted=_mean_over_structure(signals, signals.is_distorted),
        rival_shift=_rival_shift(pair, affines),
        detail=_mean_over_structure(signals, signals.agreement),
        strain=_mean_over_structure(signals, signals.strain),
        crushed=_crushed_share(signals),
        unmatched=_unmatched_share(signals),
        mirror_gain=mirror_gain(pair, alignment.halves),
        masked_side=min(_masked_side(scan) for scan in pair.scans),
    )


def _rival_shift(pair: ImagePair, affines: Halves) -> float:
    shifts = best_translations(pair, affines.pose[:-1, :-1], pair.coarse_spacing(), 4)
    distances = [pose_distance(shift.pose, affines.pose, pair.fixed.samples) for shift in shifts]
    far = [shift.score for shift, distance in zip(shifts, distances, strict=True) if distance > pair.fixed.side / 6]
    return max(far, default=0.0) / max(shifts[0].score, 1e-6)


def _mean_over_structure(signals: Signals, values: Tensor) -> float:
    weights = signals.structure.mean(dim=0)
    return ((weights * values).sum() / weights.sum().clamp(min=1e-9)).item()


def _crushed_share(signals: Signals) -> float:
    weights = signals.structure.amax(dim=0).numpy()
    return _heaviest_part(signals.is_distorted.numpy(), weights) / float(max(weights.sum(), 1e-9))


def _unmatched_share(signals: Signals) -> float:
    """By its volume in the scan where it is larger. A cavity has little structure, so that is no measure of it."""
    change = signals.volume_change.abs().numpy()
    body = ndimage.binary_fill_holes(signals.has_structure.numpy())
    is_poor = (signals.agreement < 0.75 * _mean_over_structure(signals, signals.agreement)).numpy()
    return _heaviest_part(body & is_poor & (change > np.log(2.5)), np.exp(change / 2)) / max(int(body.sum()), 1)


def _heaviest_part(where: np.ndarray, weights: np.ndarray) -> float:
    """The largest sum of ``weights`` over a connected part of ``where``."""
    return float(np.bincount(ndimage.label(where)[0].ravel(), weights.ravel())[1:].max(initial=0))


def _masked_side(scan: Scan) -> float:
    voxels = scan.grid.voxels if scan.mask is None else scan.mask.amax(dim=1).sum().item()
    return float(voxels ** (1 / scan.grid.ndim))


def doubts(evidence: Evidence, ndim: int, is_guided: bool, similarity: str, is_searched: bool) -> list[str]:
    """The reasons to check a result, each with what to try. ``is_searched`` says that affine poses were tried."""
    reasons = []
    realign = "try --guide points, or --initial with a rough alignment" if is_searched else "try --prealign affine"
    if evidence.masked_side < _LEAST_MASKED_SIDE[ndim]:
        side = f"{evidence.masked_side:.0f} voxels a side"
        remedy = "crop less, or enlarge any --fixed-mask or --moving-mask"
        reasons.append(f"what is compared, {side}, is too small to judge by; {remedy}")
    if evidence.mirror_gain > _MIRROR_GAIN:
        reasons.append("a mirrored pose fits clearly better; check whether a header has reversed an axis of its scan")
    if evidence.overlap < _LEAST_OVERLAP and evidence.agreement_after < _BEYOND_DOUBT:
        reasons.append(f"the scans overlap by only {evidence.overlap:.0%}; {realign}")
    # What guides have strained was asked for, and says nothing against the match.
    if _agrees_poorly(replace(evidence, strain=0.0) if is_guided else evidence, ndim):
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
    is_rivalled = evidence.rival_start > _CLOSEST_RIVAL + 0.1 * (evidence.agreement_after > _BEYOND_DOUBT)
    repeats = evidence.rival_shift > _CLOSEST_RIVAL and evidence.agreement_at_start > _BEYOND_DOUBT
    if is_rivalled or (repeats and is_searched and not is_guided):
        reasons.append(f"another pose, far from this one, fits nearly as well; {realign}")
    if evidence.stretch > _MOST_STRETCH:
        reasons.append(
            f"the alignment stretches one direction {evidence.stretch:.1f} times more than another; "
            "check the voxel sizes, or try --prealign rigid"
        )
    if evidence.distorted > _MOST_DISTORTED:
        remedy = "try --smoothness 3, or masks" if is_searched else realign
        reasons.append(f"{evidence.distorted:.0%} of the structure changes its volume more than threefold; {remedy}")
    elif _has_crushed_region(evidence) and not is_guided:
        reasons.append(
            "one large region is squeezed or blown up to an implausible volume; "
            "for a lesion try --fixed-exclude or --moving-exclude, and for a misplaced organ --guide"
        )
    return reasons


def _has_crushed_region(evidence: Evidence) -> bool:
    unexplained = 1 - evidence.detail + _FORCED * evidence.strain
    least, most = _MOST_UNMATCHED
    return evidence.crushed > _MOST_CRUSHED or evidence.unmatched > least + most * unexplained**3


def _agrees_poorly(evidence: Evidence, ndim: int) -> bool:
    if ndim == 3:
        return evidence.detail - _FORCED * evidence.strain < _LEAST_DETAIL
    at_start, after = _LEAST_IN_A_PLANE
    if evidence.agreement_at_start < at_start:
        return evidence.agreement_after < _BEYOND_DOUBT
    return evidence.agreement_after < after / max(evidence.overlap, 0.1) ** 1.5  # a small one agrees by chance
