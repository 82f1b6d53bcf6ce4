"""What a file of any tool says about a registration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...geometry import Deformation, Grid
from ...geometry.deformation import marking, with_inverse
from ...geometry.steps import Holes
from ...geometry.volume import Volume


@dataclass(frozen=True)
class StoredTransform:
    """``deformation`` takes RAS points of the fixed image to the moving one. Other tools may not record the grids.

    Attributes:
        frames: DICOM's names for the fixed and the moving world, from a file that has no grids to carry them.
        is_in_itk: its points lie where ITK places the two images.
        holes: the voxels of the fixed world in which it is not defined.
        signal: if it undoes the distortion of an EPI, the brightness of that scan.
        doubts: what its own verdict says against it.
        coverage: in the fixed world, 0 where the scans were not compared, 2 in their anatomy, and 1 around that.
    """

    deformation: Deformation
    fixed: Grid | None = None
    moving: Grid | None = None
    frames: tuple[str | None, str | None] = (None, None)
    is_in_itk: bool = False
    holes: Volume | None = None
    signal: float | None = None
    doubts: Sequence[str] = ()
    coverage: Volume | None = None

    @property
    def fixed_frame(self) -> str | None:
        return self.frames[0] or (self.fixed.frame_of_reference if self.fixed else None)

    @property
    def moving_frame(self) -> str | None:
        return self.frames[1] or (self.moving.frame_of_reference if self.moving else None)

    def inverse(self) -> "StoredTransform":
        frames = self.frames[1], self.frames[0]
        return StoredTransform(self.deformation.inverse(), self.moving, self.fixed, frames, self.is_in_itk)

    def with_way_back(self, inverse: "StoredTransform | None") -> "StoredTransform":
        if inverse is None:
            return self
        return replace(
            self, deformation=Deformation(self.deformation.steps, inverse.deformation.steps), moving=inverse.fixed
        )

    def between(self, fixed: Grid | None, moving: Grid | None) -> "StoredTransform":
        """For these two images, as they are placed here."""
        if not self.is_in_itk:
            return self
        deformation = _to_itk(fixed).then(self.deformation).then(_to_itk(moving).inverse())
        return replace(
            self,
            deformation=deformation,
            fixed=_from_itk(self.fixed, fixed),
            moving=_from_itk(self.moving, moving),
            holes=self.holes and replace(self.holes, grid=_from_itk(self.holes.grid, fixed) or self.holes.grid),
            is_in_itk=False,
        )

    def one_way(self, backwards: bool, name: str) -> Deformation:
        """A point becomes NaN where the transform is not defined, or has no inverse. Warnings call it ``name``."""
        way = marking(with_inverse(self.deformation, name).inverse() if backwards else self.deformation)
        if self.holes is None:
            return way
        holes = Deformation((Holes(torch.from_numpy(self.holes.values)[None, None]),), None).in_world(self.holes.grid)
        return way.then(holes) if backwards else holes.then(way)


def for_itk(deformation: Deformation, fixed: Grid | None, moving: Grid | None) -> Deformation:
    """The same map of the two images' voxels, between the places that ITK gives them."""
    return _to_itk(fixed).inverse().then(deformation).then(_to_itk(moving))


def itk_field_grid(grid: Grid) -> Grid:
    """Where a field for ITK has to lie, to serve the image on ``grid``. ITK reads no sheared NIfTI file rightly."""
    return (grid.in_itk or grid).upright()


def _to_itk(grid: Grid | None) -> Deformation:
    return Deformation.from_matrix(grid.to_itk()) if grid and grid.in_itk else Deformation()


def _from_itk(own: Grid | None, image: Grid | None) -> Grid | None:
    """A field's ``own`` grid, in the world of the ``image`` that it was made for."""
    if own is None or image is None or image.in_itk is None:
        return own
    if own.matches(image.in_itk):
        return image
    return Grid(own.shape, np.linalg.inv(image.to_itk()) @ own.affine)


def matrix_transform(matrix: np.ndarray) -> Deformation:
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:-1, :-1]) < len(matrix) - 1:
        raise ValueError("its matrix is singular or not finite")
    return Deformation.from_matrix(matrix)
