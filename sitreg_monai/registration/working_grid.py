"""The grid on which scans meet. It comes from all of them alike."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..geometry import Deformation, Grid
from ..geometry.grid import homogeneous, nearest_orthonormal, transform_points
from .scan import Scan

MOST_DEFAULT_VOXELS = 8_000_000
_MARGIN = 4  # voxels around the foreground, where the scans have them


def typical_spacing(grids: Sequence[Grid]) -> float:
    """The median over all axes, which keeps the in-plane detail of thick slices, without a header's rounding error."""
    return float(f"{np.median([grid.spacing for grid in grids]):.4g}")


def working_grid(scans: Sequence[Scan], placements: Sequence[Deformation], spacing: float | None) -> Grid:
    """A network's grid: isotropic, around the foreground that the scans share.

    Args:
        placements: affine maps from the working space to each scan's world.
        spacing: millimetres. By default that of the scans, or coarser if the grid would be very large.
    """
    direction = shared_direction(scans, placements)
    step = spacing or typical_spacing([scan.grid for scan in scans])
    low, high = shared_bounds(scans, placements, direction, _MARGIN * step)
    if spacing is None:
        step = max(step, float(f"{(np.prod(high - low) / MOST_DEFAULT_VOXELS) ** (1 / len(low)):.3g}"))
    first, last = np.floor(low / step + 0.01), np.ceil(high / step - 0.01)
    return Grid(tuple(np.maximum(last - first + 1, 4)), homogeneous(step * direction, step * direction @ first))


def shared_direction(scans: Sequence[Scan], placements: Sequence[Deformation]) -> np.ndarray:
    """Axes half-way between those of the scans, as they lie in the working space."""
    directions = []
    for scan, placement in zip(scans, placements, strict=True):
        placed = Grid(scan.grid.shape, np.linalg.solve(placement.matrix, scan.grid.affine))
        directions.append(placed.canonical()[0].direction)
    return nearest_orthonormal(np.sum(directions, axis=0))


def shared_bounds(
    scans: Sequence[Scan], placements: Sequence[Deformation], direction: np.ndarray, margin: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where the shared foreground starts and ends along ``direction``, with a ``margin`` where the scans have one."""
    boxes = []
    for scan, placement in zip(scans, placements, strict=True):
        back = np.linalg.inv(placement.matrix)
        outline, corners = (transform_points(back, x) @ direction for x in (scan.outline, _corners(scan.grid)))
        boxes.append(
            [np.maximum(outline.min(0) - margin, corners.min(0)), np.minimum(outline.max(0) + margin, corners.max(0))]
        )
    lows, highs = np.swapaxes(boxes, 0, 1)
    shared = highs.min(0) - lows.max(0)
    if (shared <= 0).any():
        raise InputError("the scans do not overlap in world space; choose another --prealign")
    # What only one scan has may yet be matched, but not if it is far from the other.
    return np.maximum(lows.min(0), lows.max(0) - shared / 4), np.minimum(highs.max(0), highs.min(0) + shared / 4)


def _corners(grid: Grid) -> np.ndarray:
    return grid.to_world(np.indices([2] * grid.ndim).reshape(grid.ndim, -1).T * (np.array(grid.shape) - 1))
