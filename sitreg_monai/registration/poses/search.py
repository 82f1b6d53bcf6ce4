"""The best of many poses, each improved a little."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..objective.agreement import CHANCE_AGREEMENT, agreement
from ..objective.terms import MIND, LocalCorrelation
from ..pair.halves import Halves, pose_distance, rotation_and_scales
from ..pair.image_pair import ImagePair
from ..pair.preparation import unmasked
from .fit import affine_steps
from .rotations import best_rotations
from .translations import best_translations

SEARCH_TERMS = LocalCorrelation(0.5), MIND(4)
CONVINCING_SCORE = 0.7  # no wrong pose reached it in trials, so the search may stop
_POSE_PRIOR = 0.15  # what a large rotation or scale costs, so that the headers win a close call


class Found(NamedTuple):
    """``runner_up`` is the score of the best pose that lies far from this one, as a share of this one's ``score``."""

    affines: Halves
    score: float = 0.0
    runner_up: float = 0.0


class _Candidate(NamedTuple):
    score: float
    affines: Halves
    path: list[np.ndarray]


def search(pair: ImagePair, rigid: bool) -> Found | None:
    """Widen the search until a pose is convincing. There is none if the scans meet in no pose that was tried."""
    candidates: list[_Candidate] = []
    for poses in _proposals(pair, rigid):
        for pose in poses:
            visited = [seen for candidate in candidates for seen in candidate.path]
            if candidate := _refined(pair, pose, rigid, visited):
                candidates.append(candidate)
        if any(candidate.score > CONVINCING_SCORE for candidate in candidates):
            break
    if not candidates:
        return None
    best = max(candidates, key=lambda candidate: candidate.score)
    far = [x.score for x in candidates if pair.are_far(x.path[-1], best.path[-1])]
    return Found(best.affines, best.score, max(far, default=0.0) / max(best.score, 1e-6))


def search_around_masks(pair: ImagePair, rigid: bool) -> Found | None:
    """A small region matches in many places, so the whole scans decide, if they clearly belong together."""
    whole = pair.map(unmasked)
    if all(part.side > scan.side / 2 for part, scan in zip(pair.scans, whole.scans, strict=True)):
        return None
    found = search(whole, rigid)
    if found is None or not pair.meets(found.affines):
        return None
    return found if agreement(whole, found.affines, whole.coarse_spacing()) > CHANCE_AGREEMENT else None


def _proposals(pair: ImagePair, rigid: bool) -> Iterator[list[np.ndarray]]:
    """The headers' pose and any translation; then other sizes; then any rotation."""
    spacing = pair.coarse_spacing()
    shifted = best_translations(pair, np.eye(pair.ndim), spacing, 2)
    yield [np.eye(pair.ndim + 1), shifted[0].pose]

    axes = pair.fixed.grid.direction
    for scales in () if rigid else _likely_scales(pair):
        shifted += best_translations(pair, axes * scales @ np.linalg.inv(axes), spacing, 2)
    yield [pose for _, pose in sorted(shifted, key=lambda found: -found.score * pose_prior(found.pose))[:3]]

    ratio = float(np.sqrt(pair.moving.samples.var(axis=0).sum() / pair.fixed.samples.var(axis=0).sum()))
    sizes = [1.0, ratio] if abs(np.log(ratio)) > 0.1 and not rigid else [1.0]
    effort = 1.0 if pair.fixed.side > 60 * pair.fixed.grid.spacing.min() else 0.4
    linears = best_rotations(pair, sizes, 2, effort)
    if rigid:
        linears = [linear / np.linalg.det(linear) ** (1 / pair.ndim) for linear in linears]
    yield [best_translations(pair, linear, spacing, 1)[0].pose for linear in linears]


def _likely_scales(pair: ImagePair) -> list[np.ndarray]:
    """Along the fixed scan's axes, mostly from the spread of the two foregrounds."""
    ndim = pair.ndim
    moving, fixed = (
        (x.samples @ pair.fixed.grid.direction).var(axis=0) + pair.coarse_spacing() ** 2 for x in pair.scans
    )
    ratios = np.sqrt(moving / fixed)
    # Coverage may differ along one axis, which then says nothing of size; or along all of them.
    partly = [np.where(np.arange(ndim) == axis, 1, ratios) for axis in range(ndim)]
    tried = [np.ones(ndim)]
    for scales in (np.full(ndim, np.median(ratios)), *partly, ratios, np.full(ndim, 0.82), np.full(ndim, 1.22)):
        if all(np.abs(np.log(scales / other)).max() > 0.1 for other in tried) and np.ptp(np.log(scales)) < 0.5:
            tried.append(scales)
    return tried[1:]


def _refined(pair: ImagePair, pose: np.ndarray, rigid: bool, visited: list[np.ndarray]) -> _Candidate | None:
    """``None`` if the scans do not meet there, or if its path joins one that was ``visited`` already."""
    spacing = pair.coarse_spacing()
    path = [pose]

    def is_new(reach: float) -> bool:
        return all(pose_distance(path[-1], other, pair.fixed.samples[:100]) > reach * spacing for other in visited)

    if not is_new(1.2):
        return None
    affines = pair.halves_of(pose)
    for affines in islice(affine_steps(pair, pair.halves_of(pose), spacing, SEARCH_TERMS, rigid), 10):
        path.append(affines.pose)
        if not is_new(0.5):
            return None
    if not pair.meets(affines):
        return None
    score = agreement(pair, affines, spacing) * np.sqrt(pair.overlap(affines))
    return _Candidate(score * pose_prior(path[-1]), affines, path)


def pose_prior(pose: np.ndarray) -> float:
    """A pose that rotates or scales the headers' own must be clearly better to win."""
    angle, scales = rotation_and_scales(pose)
    return (1 - _POSE_PRIOR * min(1, (angle / 0.8) ** 2)) * (1 - _POSE_PRIOR * min(1, np.mean(scales**2) / 0.4**2))
