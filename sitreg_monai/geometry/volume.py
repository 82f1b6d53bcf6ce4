"""Voxel values on a grid, and their resampling."""

from dataclasses import dataclass

import numpy as np
import torch
from nibabel.orientations import apply_orientation
from torch import Tensor

from ..ops.sampling import nearest_index, sample, within
from .deformation import Deformation
from .grid import Grid


@dataclass(frozen=True, eq=False)
class Volume:
    """A scan inside the library. Users get ``MetaTensor``s; this spares the command line MONAI's import time.

    Attributes:
        values: an array of the grid's shape.
        name: what messages call it, usually its file.
    """

    values: np.ndarray
    grid: Grid
    name: str = "image"

    def canonical(self) -> "Volume":
        """The same scan with its array axes closest to RAS."""
        grid, orientation = self.grid.canonical()
        return Volume(np.ascontiguousarray(apply_orientation(self.values, orientation)), grid, self.name)

    def tensor(self) -> Tensor:
        """``(1, 1, *shape)`` in float32."""
        return torch.from_numpy(np.require(self.values, np.float32, ["C", "W"]))[None, None]

    def at(self, points: Tensor, *, nearest: bool = False) -> np.ndarray:
        """The values at voxel coordinates ``(1, n, *any)``, and 0 outside the scan, as in ITK."""
        shape = list(self.grid.shape)
        if nearest:
            values = self.values.ravel()[nearest_index(points, shape)[0].numpy()]
        else:
            values = sample(self.tensor(), points)[0, 0].numpy()
        values[~within(points, shape)[0, 0].numpy()] = 0
        return values

    def resampled(self, grid: Grid, *, nearest: bool = False) -> "Volume":
        """This scan on another grid of the same world."""
        points = Deformation().between(grid, self.grid).map_voxels(grid.shape)
        return Volume(self.at(points, nearest=nearest), grid, self.name)
