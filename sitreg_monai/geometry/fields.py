"""Deformations sampled on a grid, and their displacements in RAS millimetres: arrays ``(*shape, n)``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..ops.sampling import identity_grid
from .deformation import Deformation
from .grid import Grid, homogeneous
from .volume import Volume


@dataclass(frozen=True, eq=False)
class DenseMap:
    """A deformation evaluated, once and on demand, at every voxel of ``source``; it leads into ``target``."""

    deformation: Deformation
    source: Grid
    target: Grid

    @cached_property
    def points(self) -> Tensor:
        """``(1, n, *source.shape)``: where each voxel goes, in voxels of ``target``."""
        return self.deformation.between(self.source, self.target).map_voxels(self.source.shape)

    @property
    def field(self) -> Tensor:
        """The tensor field with ``warped[x] = image[x + field[x]]``, for an image on ``target``."""
        return self.points - identity_grid(list(self.source.shape), self.points)

    @cached_property
    def displacements(self) -> np.ndarray:
        """``(*source.shape, n)`` in RAS millimetres."""
        # Both ends are measured from one nearby point, since float32 is coarse far from the origin.
        recentre = homogeneous(np.eye(self.source.ndim), -self.source.centre)
        start = Deformation.from_matrix(recentre @ self.source.affine).map_voxels(self.source.shape)
        end = Deformation.from_matrix(recentre @ self.target.affine)(self.points)
        return end.sub_(start)[0].movedim(0, -1).numpy()

    def pull(self, volume: Volume, *, nearest: bool = False) -> Volume:
        """Resample onto ``source``, with one interpolation, a volume on any grid in the world of ``target``."""
        points = self.points
        if not np.array_equal(volume.grid.affine, self.target.affine):
            points = Deformation().between(self.target, volume.grid)(points)
        return Volume(volume.at(points, nearest=nearest), self.source, volume.name)


def voxel_field(displacements: np.ndarray, grid: Grid) -> Tensor:
    """RAS displacements on ``grid`` as a tensor field ``(1, n, *shape)`` in its voxels."""
    to_voxels = Deformation.from_matrix(homogeneous(np.linalg.inv(grid.affine[:-1, :-1]), np.zeros(grid.ndim)))
    return to_voxels(torch.from_numpy(np.ascontiguousarray(displacements, np.float32)).movedim(-1, 0)[None])


def from_displacements(displacements: np.ndarray, grid: Grid) -> Deformation:
    """The map of world points that RAS displacements on ``grid`` describe. It has no inverse."""
    return Deformation.from_fields(voxel_field(displacements, grid)).in_world(grid)
