"""Where a chain of registrations has seen both scans. Elsewhere its deformation is only continued."""

from typing import NamedTuple

import numpy as np

from ...geometry import Deformation, Grid
from ...geometry.fields import DenseMap
from ...ops.sampling import within
from ..chain import Chain


class Coverage(NamedTuple):
    """For each voxel, whether it was ``seen``, and whether it shows ``anatomy``, if a link records that."""

    seen: np.ndarray
    anatomy: np.ndarray | None


def coverage_of(chain: Chain, backwards: bool, whole: DenseMap, end: Grid | None) -> Coverage:
    """``whole`` is the chain on the grid that is measured, and ``end`` the grid of the scan that it leads to."""
    grid = whole.source
    seen = _lands_in(whole, end)
    anatomies = []
    links = list(zip(chain.paths, chain.links, strict=True))[:: 1 if backwards else -1]
    entering = DenseMap(Deformation(), grid, grid)
    for number, (path, link) in enumerate(links, 1):
        is_last = number == len(links)
        leaving = (
            whole if is_last else DenseMap(entering.deformation.then(link.one_way(backwards, str(path))), grid, grid)
        )
        in_fixed, in_moving = (leaving, entering) if backwards else (entering, leaving)
        seen &= _lands_in(in_fixed, link.fixed) & _lands_in(in_moving, link.moving)
        if link.coverage:
            levels = in_fixed.resample(link.coverage, nearest=True).values
            seen &= levels > 0
            anatomies.append(levels > 1)
        entering = leaving
    return Coverage(seen, np.logical_and.reduce([seen, *anatomies]) if anatomies else None)


def _lands_in(mapping: DenseMap, grid: Grid | None) -> np.ndarray:
    if grid is None:
        return np.ones(mapping.source.shape, bool)
    return within(mapping.points_in(grid), list(grid.shape))[0, 0].numpy()
