"""Where a registration starts: the best of many poses, each improved a little."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .affine import affine_steps
from .agreement import agreement, coarse_spacing, coarse_views, overlap
from .box import Box
from .mismatch import ALONE, BOTH
from .poses import Placements, distance, halves, pose_of, shift, turn_and_stretches
from .pyramid import Pyramid, Pyramids, own_order
from .rotations import best_rotations
from .scan import side_of
from .translations import best_translations

FITTED = ("rigid", "affine")
_BEYOND_CHANCE = 0.2  # agreement that two unrelated scans do not reach
_CONVINCING = 0.7  # a score that no wrong pose is likely to reach
_CLEARLY = 1.15  # times the agreement
_SMALL_MASK = 0.5  # of the unmasked foreground's side


class Start(NamedTuple):
    """Affine maps from the working space to the moving and the fixed scan's world.

    ``rival`` is the score of the best pose that lies far from this one, as a share of this one's score.
    ``stripped`` is the index of a scan that shows only an inner part of the other, and whose background must not count.
    """

    placements: Placements
    score: float = 0.0
    rival: float = 0.0
    stripped: int | None = None


class _Fit(NamedTuple):
    score: float
    placements: Placements
    way: list[np.ndarray]


def prealign(pyramids: Pyramids, kind: str, similarity: str = "auto", initial: np.ndarray | None = None) -> Start:
    """An ``initial`` pose takes the place of the search."""
    middles, is_fitted = (pyramids[0].scan.grid.middle_voxel, pyramids[1].scan.grid.middle_voxel), kind in FITTED
    if initial is not None:
        order = own_order(pyramids)
        start = Start(order(halves(order((initial, np.linalg.inv(initial)))[0], order(middles)[1])))
        if not is_fitted:
            return start
        start = _improved(pyramids, start, kind, similarity, coarse_spacing(pyramids), 15)
    elif is_fitted:
        start = _found(pyramids, kind == "rigid")
    else:
        origins = middles if kind == "centre" else [(middles[0] + middles[1]) / 2] * 2
        return Start((shift(origins[0]), shift(origins[1])))
    return _improved(as_started(pyramids, start), start, kind, similarity, coarse_spacing(pyramids, 42), 5)


def finished(pyramids: Pyramids, start: Start, kind: str, similarity: str, spacing: float | None) -> Start:
    """Fitted closely enough to be a result, since no deformation will follow."""
    for voxels, steps in ((42, 10), (64, 10), (110, 6)):
        finer = max(coarse_spacing(pyramids, voxels), spacing or 0)
        start = _improved(as_started(pyramids, start), start, kind, similarity, finer, steps)
    return start


def as_started(pyramids: Pyramids, start: Start) -> Pyramids:
    """With the background of a stripped scan masked."""
    moving, fixed = (x.stripped if index == start.stripped else None for index, x in enumerate(pyramids))
    return moving or pyramids[0], fixed or pyramids[1]


def _found(pyramids: Pyramids, rigid: bool) -> Start:
    order = own_order(pyramids)
    start = _around_small_masks(order(pyramids), rigid) or _inside(
        order(pyramids), _search(order(pyramids), rigid), rigid
    )
    return start._replace(
        placements=order(start.placements), stripped=None if start.stripped is None else order((0, 1))[1]
    )


def _improved(pyramids: Pyramids, start: Start, kind: str, similarity: str, spacing: float, steps: int) -> Start:
    order, mix = own_order(pyramids), ALONE.get(similarity, BOTH)
    *_, placements = islice(
        affine_steps(order(pyramids), order(start.placements), spacing, mix, kind == "rigid"), steps
    )
    return start._replace(placements=order(placements))


def _inside(pyramids: Pyramids, start: Start, rigid: bool) -> Start:
    """A stripped brain's outline fits a whole head's, once it is enlarged. Only its inside tells the two apart."""
    is_enlarged = rigid or turn_and_stretches(pose_of(start.placements))[1].mean() > 0.07
    if start.score > _CONVINCING or not is_enlarged or pyramids[1].stripped is None:
        return start
    inner, spacing = (pyramids[0], pyramids[1].stripped), coarse_spacing(pyramids, 42)
    other = _search(inner, rigid)
    polished = _improved(inner, other, "rigid" if rigid else "affine", "auto", spacing, 5)
    by_outline, by_inside = (agreement(coarse_views(inner, x.placements, spacing)) for x in (start, polished))
    return polished._replace(stripped=1) if by_inside > _CLEARLY * by_outline and other.score > start.score else start


def _around_small_masks(pyramids: Pyramids, rigid: bool) -> Start | None:
    """A small region matches in many places, so the whole scans decide, if they clearly belong together."""
    whole = [x.scan if x.scan.mask is None else x.scan.unmasked() for x in pyramids]
    if all(side_of(x.scan) > _SMALL_MASK * side_of(scan) for x, scan in zip(pyramids, whole, strict=True)):
        return None
    unmasked = Pyramid(whole[0]), Pyramid(whole[1])
    start = _search(unmasked, rigid)
    try:
        Box.around(pyramids, start.placements, 0)
    except InputError:  # the masks then miss each other
        return None
    return (
        start
        if agreement(coarse_views(unmasked, start.placements, coarse_spacing(unmasked))) > _BEYOND_CHANCE
        else None
    )


def _search(pyramids: Pyramids, rigid: bool) -> Start:
    spacing, fixed, fits = coarse_spacing(pyramids), pyramids[1].scan, list[_Fit]()
    for poses in _proposals(pyramids, spacing, rigid):
        for pose in poses:
            if fit := _fit(pyramids, pose, spacing, rigid, [seen for fit in fits for seen in fit.way]):
                fits.append(fit)
        if any(fit.score > _CONVINCING for fit in fits):
            break
    if not fits:
        raise InputError("no pose was found in which the scans overlap; try --prealign centre")
    best = max(fits, key=lambda fit: fit.score)
    far = [fit.score for fit in fits if distance(fit.way[-1], best.way[-1], fixed.samples) > side_of(fixed) / 4]
    return Start(best.placements, best.score, max(far, default=0.0) / max(best.score, 1e-6))


def _proposals(pyramids: Pyramids, spacing: float, rigid: bool) -> Iterator[list[np.ndarray]]:
    """Poses to try, in ever wider circles: the headers' own, any translation, other sizes, any rotation."""
    moving, fixed = (pyramid.scan for pyramid in pyramids)
    n, axes = fixed.grid.ndim, fixed.grid.direction
    shifted = best_translations(pyramids, np.eye(n), spacing, 2)
    yield [np.eye(n + 1), shifted[0].pose]

    ratios = np.sqrt(
        ((moving.samples @ axes).var(axis=0) + spacing**2) / ((fixed.samples @ axes).var(axis=0) + spacing**2)
    )
    ratio, tried = float(np.median(ratios)), [np.ones(n)]
    # Coverage may differ along one axis, which then says nothing of size; or along all of them.
    partly = [np.where(np.arange(n) == axis, 1, ratios) for axis in range(n)]
    for scales in () if rigid else (np.full(n, ratio), *partly, ratios, np.full(n, 0.82), np.full(n, 1.22)):
        if all(np.abs(np.log(scales / other)).max() > 0.1 for other in tried) and np.ptp(np.log(scales)) < 0.5:
            tried.append(scales)
            shifted += best_translations(pyramids, axes * scales @ np.linalg.inv(axes), spacing, 2)
    yield [pose for _, pose in sorted(shifted, key=lambda found: -found.score * _prior(found.pose))[:3]]

    ratio = float(np.sqrt(moving.samples.var(axis=0).sum() / fixed.samples.var(axis=0).sum()))
    effort = 1.0 if side_of(fixed) > 60 * fixed.grid.spacing.min() else 0.4
    turned = best_rotations(pyramids, [1.0, ratio] if abs(np.log(ratio)) > 0.1 and not rigid else [1.0], 2, effort)
    yield [best_translations(pyramids, _rigid(linear) if rigid else linear, spacing, 1)[0].pose for linear in turned]


def _rigid(linear: np.ndarray) -> np.ndarray:
    return linear / np.linalg.det(linear) ** (1 / len(linear))


def _fit(pyramids: Pyramids, pose: np.ndarray, spacing: float, rigid: bool, known: list[np.ndarray]) -> _Fit | None:
    """``None`` if the scans do not meet there, or if the way joins one that is ``known`` already."""
    fixed, way = pyramids[1].scan, [pose]

    def is_new(pose: np.ndarray, reach: float) -> bool:
        return all(distance(pose, other, fixed.samples[:100]) > reach * spacing for other in known)

    if not is_new(pose, 1.2):
        return None
    try:
        for placements in islice(
            affine_steps(pyramids, halves(pose, fixed.grid.middle_voxel), spacing, BOTH, rigid), 10
        ):
            way.append(pose_of(placements))
            if not is_new(way[-1], 0.5):
                return None
        score = agreement(coarse_views(pyramids, placements, spacing)) * np.sqrt(overlap(pyramids, placements))
    except InputError:
        return None
    return _Fit(score * _prior(way[-1]), placements, way)


def _prior(pose: np.ndarray) -> float:
    """A pose that turns or stretches the headers' own must be clearly better to win."""
    angle, stretches = turn_and_stretches(pose)
    return (1 - 0.15 * min(1, (angle / 0.8) ** 2)) * (1 - 0.15 * min(1, np.mean(stretches**2) / 0.4**2))
