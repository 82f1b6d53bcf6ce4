"""Slices through the fixed image, as a radiologist views them: the patient's right or front on the left."""

from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.grid import nearest_orthonormal

_FEWEST_PIXELS, _MOST_PIXELS = 200, 320  # along the image's longest side
# By the axis that a plane is normal to: its name, and the sides of the patient at its left and at its top.
VIEWS = MappingProxyType({2: ("Axial", "R", "A"), 1: ("Coronal", "R", "S"), 0: ("Sagittal", "A", "S")})


@dataclass(frozen=True)
class ShownPlane:
    """``points`` ``(rows, columns, n)`` are the RAS centres of square pixels; ``axes`` point left and up."""

    name: str
    left: str
    top: str
    points: np.ndarray
    axes: np.ndarray

    @property
    def longest(self) -> int:
        return max(self.points.shape[:2])

    def in_voxels(self, grid: Grid, shift: np.ndarray | float = 0.0) -> Tensor:
        """The points, moved by ``shift``, as coordinates ``(1, n, ...)`` in ``grid``."""
        voxels = torch.from_numpy(grid.to_voxels(self.points + shift)).float().movedim(-1, 0)[None]
        return voxels if grid.ndim == 2 else voxels.unsqueeze(2)


def planes_through(grid: Grid, point: np.ndarray) -> list[ShownPlane]:
    """Three planes along the axes of a 3D grid, or the one plane of a 2D grid."""
    upright = grid.canonical()[0]
    axes = nearest_orthonormal(upright.direction)
    extent = upright.extent
    pixel = extent.max() / np.clip(3 * max(grid.shape), _FEWEST_PIXELS, _MOST_PIXELS)
    planes = []
    for normal in (2, 1, 0) if grid.ndim == 3 else (2,):
        shown = [axis for axis in range(grid.ndim) if axis != normal]
        across, down = (-pixel * (np.arange(n) - (n - 1) / 2) for n in np.maximum(np.round(extent[shown] / pixel), 2))
        middle = point + axes[:, shown] @ axes[:, shown].T @ (grid.centre - point)
        points = middle + across[:, None] * axes[:, shown[0]] + down[:, None, None] * axes[:, shown[1]]
        planes.append(ShownPlane(*VIEWS[normal if grid.ndim == 3 else normal_of(grid)], points, axes[:, shown]))
    return planes


def normal_of(grid: Grid) -> int:
    """The axis of RAS that is closest to the normal of a 2D grid."""
    return int(np.abs(np.cross(*np.diff(grid.out_of_plane(np.eye(3, 2, -1)), axis=0))).argmax())
