"""The affine transform from which a registration starts."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from .agreement import agreement
from .halves import Halves, rotation_and_scales, shift
from .pair import ImagePair
from .preparation import unmasked, with_background_masked
from .recipe import FITTED, Initialisation
from .search.poses import CONVINCING, SEARCH_TERMS, Found, search
from .stages.affine import fit_affine

_BEYOND_CHANCE = 0.2  # agreement that two unrelated scans do not reach
_CLEARLY = 1.15  # times the agreement
_SMALL_MASK = 0.5  # of the unmasked foreground's side


@dataclass(frozen=True)
class Start:
    """``how`` says in which way the ``affines`` were found, and ``runner_up`` how close another pose came."""

    how: Initialisation
    affines: Halves
    runner_up: float = 0.0


def initialise(pair: ImagePair, how: Initialisation, initial: np.ndarray | None, may_mask: bool) -> Start:
    """An ``initial`` pose takes the place of the search. ``may_mask`` lets it decide which backgrounds are masked."""
    rigid = how.kind == "rigid"
    middles = [scan.grid.middle_voxel for scan in pair.scans]
    if initial is not None:
        start = Start(how, Halves.of_pose(np.linalg.inv(initial) if pair.is_swapped else initial, middles[1]))
        return _fitted(pair, _fitted(pair, start, pair.coarse_spacing(), 15), pair.coarse_spacing(42), 5)
    if how.kind not in FITTED:
        origins = middles if how.kind == "centre" else [np.mean(middles, axis=0)] * 2
        return Start(how, Halves(*map(shift, origins)))
    found: Found | None
    if how.masked:
        found = _search_inside(masked(pair, how), rigid)
    elif not (found := _around_small_masks(pair, rigid)):
        found = search(pair, rigid)
        if may_mask:
            how, found = _inside_if_better(pair, how, found)
    return _fitted(pair, Start(how, found.affines, found.runner_up), pair.coarse_spacing(42), 5)


def made_precise(pair: ImagePair, start: Start, spacing: float | None) -> Start:
    """Fitted closely enough to be a result, since no deformation will follow."""
    for voxels, steps in ((42, 10), (64, 10), (110, 6)):
        start = _fitted(pair, start, max(pair.coarse_spacing(voxels), spacing or 0), steps)
    return start


def masked(pair: ImagePair, how: Initialisation) -> ImagePair:
    """With the backgrounds masked that ``how`` names."""
    if pair.is_swapped:
        return masked(pair.swapped(), how).swapped()
    fixed = with_background_masked(pair.fixed) if "fixed" in how.masked else None
    moving = with_background_masked(pair.moving) if "moving" in how.masked else None
    return ImagePair(fixed or pair.fixed, moving or pair.moving)


def _fitted(pair: ImagePair, start: Start, spacing: float, steps: int) -> Start:
    how = start.how
    if how.kind not in FITTED:
        return start
    return replace(
        start, affines=fit_affine(masked(pair, how), start.affines, spacing, how.terms, how.kind == "rigid", steps)
    )


def _search_inside(inner: ImagePair, rigid: bool) -> Found:
    found = search(inner, rigid)
    return found._replace(affines=fit_affine(inner, found.affines, inner.coarse_spacing(42), SEARCH_TERMS, rigid, 5))


def _inside_if_better(pair: ImagePair, how: Initialisation, found: Found) -> tuple[Initialisation, Found]:
    """A stripped brain's outline fits a whole head's, once it is enlarged. Only its inside tells the two apart."""
    is_enlarged = how.kind == "rigid" or rotation_and_scales(found.affines.pose)[1].mean() > 0.07
    if found.score > CONVINCING or not is_enlarged or (stripped := with_background_masked(pair.fixed)) is None:
        return how, found
    inner = replace(pair, fixed=stripped)
    other = _search_inside(inner, how.kind == "rigid")
    by_outline, by_inside = (agreement(inner, x.affines, pair.coarse_spacing(42)) for x in (found, other))
    if by_inside > _CLEARLY * by_outline and other.score > found.score:
        return replace(how, masked=("moving" if pair.is_swapped else "fixed",)), other
    return how, found


def _around_small_masks(pair: ImagePair, rigid: bool) -> Found | None:
    """A small region matches in many places, so the whole scans decide, if they clearly belong together."""
    whole = replace(pair, fixed=unmasked(pair.fixed), moving=unmasked(pair.moving))
    if all(part.side > _SMALL_MASK * scan.side for part, scan in zip(pair.scans, whole.scans, strict=True)):
        return None
    found = search(whole, rigid)
    try:
        pair.region(found.affines, 0)
    except InputError:  # the masks then miss each other
        return None
    return found if agreement(whole, found.affines, whole.coarse_spacing()) > _BEYOND_CHANCE else None
