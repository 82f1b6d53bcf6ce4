"""Deformations sampled on a grid, and their displacements in RAS millimetres: arrays ``(*shape, n)``."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops.devices import HOST, explaining_gpu_memory
from ..ops.matrices import determinant
from ..ops.sampling import identity_grid
from .chains import through
from .deformation import Deformation, on_device
from .grid import Grid, homogeneous, nearest_orthonormal, transform_points
from .steps import Affine, Dense, ThinPlate, fitted_matrix
from .volume import Volume

_LARGE = 2_000_000  # voxels
_SLAB = 200_000  # voxels


@dataclass(frozen=True, eq=False)
class DenseMap:
    """A deformation evaluated, once and on demand, at every voxel of ``source``; it leads into ``target``.

    It is evaluated on ``device``, and the result comes to the CPU.
    """

    deformation: Deformation
    source: Grid
    target: Grid
    device: torch.device = HOST

    @cached_property
    def points(self) -> Tensor:
        """``(1, n, *source.shape)``: where each voxel goes, in voxels of ``target``."""
        with explaining_gpu_memory("try fewer --jobs, or --device cpu"):
            (of_voxels,) = on_device([self.deformation.between(self.source, self.target)], self.device)
            return of_voxels.map_voxels(self.source.shape, self.device).cpu()

    @property
    def field(self) -> Tensor:
        """The tensor field with ``warped[x] = image[x + field[x]]``, for an image on ``target``."""
        return self.points - identity_grid(list(self.source.shape), self.points)

    @cached_property
    def displacements(self) -> np.ndarray:
        """``(*source.shape, n)`` in RAS millimetres."""
        return self._displacements()

    def rounded_displacements(self, image: Volume) -> np.ndarray:
        """As files hold them. A large field lies on steps of about 1/64 voxel, since finer digits would not compress.

        The steps are twice as long where ``image``, on the same grid, is 0.
        """
        if self.source.voxels <= _LARGE:
            return self.displacements
        step = np.float32(2 ** np.floor(np.log2(self.source.spacing.min() / 64) + 1e-3))
        displacements = self._displacements()
        for slab in slab_slices(self.source):
            is_blank = image.channels == 1 and image.values[slab, ..., None] == 0
            steps = torch.from_numpy(np.where(is_blank, 2 * step, step))
            torch.from_numpy(displacements[slab]).div_(steps).round_().mul_(steps).add_(0.0)  # no −0
        return displacements

    def _displacements(self) -> np.ndarray:
        # Both ends are measured from one nearby point, since float32 is coarse far from the origin.
        recentre = homogeneous(np.eye(self.source.ndim), -self.source.centre)
        to_world = [Affine(recentre @ self.target.affine)]
        points = self.points
        return through(to_world, points, points, less=recentre @ self.source.affine)[0].movedim(0, -1).numpy()

    def resample(self, volume: Volume, *, nearest: bool = False, fill: ArrayLike = 0) -> Volume:
        """Resample onto ``source``, with one interpolation, a volume on any grid in the world of ``target``."""
        return replace(
            volume, values=volume.at(self.points_in(volume.grid), nearest=nearest, fill=fill), grid=self.source
        )

    def points_in(self, grid: Grid) -> Tensor:
        """:attr:`points` in the voxels of any ``grid`` in the world of ``target``."""
        is_target = np.array_equal(grid.affine, self.target.affine)
        return self.points if is_target else Deformation().between(self.target, grid)(self.points)

    def reached(self, points: np.ndarray) -> np.ndarray:
        """Where some RAS ``points`` ``(N, n)`` go. In float32 this is far faster than ``Deformation.map_points``."""
        n = self.source.ndim
        voxels = torch.from_numpy(self.source.to_voxels(points).T).float().reshape(1, n, *[1] * (n - 1), -1)
        mapped = self.deformation.between(self.source, self.target)(voxels)
        return self.target.to_world(mapped[0].flatten(1).T.numpy())

    def volume_change(self) -> Volume:
        """The Jacobian determinant in world space, by central differences."""
        scale = np.linalg.det(self.target.affine) / np.linalg.det(self.source.affine)
        change = np.empty(self.source.shape, np.float32)
        for slab in slab_slices(self.source):
            change[slab] = scale * determinant(self._derivatives(slab))[0].numpy()
        return Volume(change, self.source)

    def rotations(self, slab: slice, where: np.ndarray) -> np.ndarray:
        """``(N, n, n)``: the rotation in the Jacobian, in world space, at the voxels ``where`` of some planes."""
        in_voxels = torch.stack(self._derivatives(slab), dim=-1)[0].movedim(0, -2).numpy()[where]
        jacobians = self.target.affine[:-1, :-1] @ in_voxels @ np.linalg.inv(self.source.affine[:-1, :-1])
        return nearest_orthonormal(np.nan_to_num(jacobians))

    def _derivatives(self, slab: slice) -> list[Tensor]:
        """Of :attr:`points`, along each axis."""
        shape = self.source.shape
        first = max(slab.start - 2, 0)  # a last plane's one-sided difference takes two neighbours
        points = self.points[:, :, first : slab.stop + 1].contiguous()
        columns = torch.gradient(points, dim=tuple(range(2, 2 + len(shape))), edge_order=1 + (min(shape) > 2))
        return [column[:, :, slab.start - first : slab.stop - first] for column in columns]


def slab_slices(grid: Grid) -> list[slice]:
    """Runs of planes that stay in the processor's cache. Each has eight or more, so that its neighbours add little."""
    planes = max(_SLAB * grid.shape[0] // grid.voxels, 8)
    return [slice(start, start + planes) for start in range(0, grid.shape[0], planes)]


def voxel_field(displacements: np.ndarray, grid: Grid) -> Tensor:
    """RAS displacements on ``grid`` as a tensor field ``(1, n, *shape)`` in its voxels."""
    to_voxels = Deformation.from_matrix(homogeneous(np.linalg.inv(grid.affine[:-1, :-1]), np.zeros(grid.ndim)))
    return to_voxels(torch.from_numpy(np.ascontiguousarray(displacements, np.float32)).movedim(-1, 0)[None])


def with_linear_parts(deformation: Deformation) -> Deformation:
    """The same map, without an inverse, in which each field has handed the matrix that it contains to a step."""
    result = Deformation()
    for step in deformation.steps:
        if isinstance(step, Dense | ThinPlate):
            linear = Affine(fitted_matrix(step))
            if isinstance(step, Dense):
                shape = tuple(step.field.shape[2:])
                rest: Dense | ThinPlate = Dense(Deformation((step, linear.inverse()), None).field(shape))
            else:
                rest = ThinPlate(step.sources, transform_points(linear.inverse().matrix, step.targets))
            result = result.then(Deformation((rest, linear), None))
        else:
            result = result.then(Deformation((step,), None))
    return result


def from_displacements(displacements: np.ndarray, grid: Grid) -> Deformation:
    """The map of world points that RAS displacements on ``grid`` describe. It has no inverse."""
    return Deformation.from_fields(voxel_field(displacements, grid)).in_world(grid)
