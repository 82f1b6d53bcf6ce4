"""The part of the working space in which two scans are compared, and the grids that cover it."""

from dataclasses import dataclass

import numpy as np

from ..geometry import Grid
from ..geometry.grid import homogeneous
from ..ops.matching import DEPTH_STEP, MARGIN
from .poses import Placements
from .pyramid import Pyramids
from .working_grid import shared_bounds, shared_direction


@dataclass(frozen=True)
class Box:
    """Its axes are the columns of ``direction``, shortest in voxels first, since the kernels sweep along the last.

    Attributes:
        low: millimetres along each axis where it starts.
        high: where it ends.
        voxel: the scans' typical voxel size along each axis.
    """

    direction: np.ndarray
    low: np.ndarray
    high: np.ndarray
    voxel: np.ndarray

    @classmethod
    def around(cls, pyramids: Pyramids, placements: Placements, margin: float) -> "Box":
        scans = [pyramid.scan for pyramid in pyramids]
        direction = shared_direction(scans, placements)
        low, high = shared_bounds(scans, placements, direction, margin)
        sizes = [
            np.linalg.norm(direction.T @ np.linalg.solve(placement.matrix, scan.grid.affine)[:-1, :-1], axis=1)
            for scan, placement in zip(scans, placements, strict=True)
        ]
        voxel = np.sqrt(np.prod(sizes, axis=0))
        order = np.argsort((high - low) / voxel, kind="stable")
        return cls(direction[:, order], low[order], high[order], voxel[order])

    @property
    def extent(self) -> np.ndarray:
        return self.high - self.low

    def steps(self, spacing: float, upsampling: float = 1) -> np.ndarray:
        """``spacing`` along each axis, but at most ``upsampling`` steps to a thick voxel, and a few across a slab."""
        finest = self.voxel / upsampling
        return np.minimum(np.maximum(spacing, finest), np.maximum(self.extent / 4, finest))

    def grid(self, steps: np.ndarray) -> Grid:
        """With the margin and the shape that :mod:`sitreg_monai.ops.matching` asks for."""
        first = np.floor(self.low / steps + 0.01) - MARGIN
        counts = np.ceil(self.high / steps - 0.01) + MARGIN + 1 - first
        multiple, axes = [2] * (len(steps) - 1) + [DEPTH_STEP], self.direction * steps
        return Grid(tuple(np.ceil(counts / multiple) * multiple), homogeneous(axes, axes @ first))
