"""Displacement fields in the formats of other tools."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...errors import InputError
from ...geometry import Grid
from ...geometry.deformation import with_inverse
from ...geometry.fields import from_displacements
from ...geometry.grid import flip_lps_ras, least_squares_matrix
from ...geometry.volume import Volume
from ..files import reading
from ..images import itk, metaimage, nifti, nrrd, open_as_stored
from .transform import StoredTransform

_VECTOR = 1007
_DISPLACEMENT = 1006
_SPM = ("y_", "iy_")


class _Field(NamedTuple):
    """``leads_to_fixed`` says that the file marks it as going from the moving image to the fixed one."""

    displacements: np.ndarray
    grid: Grid
    is_in_itk: bool
    leads_to_fixed: bool


def write_field(path: Path, displacements: np.ndarray, grid: Grid, *, ras: bool = False) -> None:
    """Write RAS displacements ``(*shape, n)``: in LPS for ITK and ANTs, or in RAS for FreeSurfer and 3D Slicer."""
    grid = replace(grid, plane=None, in_itk=None)
    if path.suffix.lower() in itk.IMAGE_IO:
        write = metaimage.write_metaimage if path.suffix.lower() == ".mha" else nrrd.write_nrrd
        write(path, Volume(flip_lps_ras(displacements), grid))
        return
    signs = np.ones(3) if ras else flip_lps_ras(np.ones(grid.ndim))
    # One component at a time, which spares a large field two copies. ITK takes RAS vectors only with three.
    parts = (
        (
            np.multiply(displacements[..., axis], sign, dtype=np.float32)
            if axis < grid.ndim
            else np.zeros(grid.shape, "f4")
        )
        for axis, sign in enumerate(signs)
    )
    shape = (*grid.shape, *[1] * (4 - grid.ndim), len(signs))
    nifti.write_in_parts(path, parts, shape, grid, _DISPLACEMENT if ras else _VECTOR)


def write_voxel_field(path: Path, field: Tensor, grid: Grid) -> None:
    """Write a tensor field as Learn2Reg takes it: ``(X, Y, Z, 3)`` in voxels."""
    vectors = field[0].movedim(0, -1).numpy().reshape(*grid.shape, *[1] * (3 - grid.ndim), grid.ndim)
    nifti.write_nifti(path, vectors, replace(grid, plane=None))


def read_field_transform(path: Path) -> StoredTransform:
    field = _read(path)
    displacements, holes = without_holes(field.displacements, field.grid)
    deformation = from_displacements(displacements, field.grid)
    if field.leads_to_fixed:
        return StoredTransform(with_inverse(deformation, str(path)), field.grid, is_in_itk=True).inverse()
    return StoredTransform(deformation, field.grid, is_in_itk=field.is_in_itk, holes=holes)


def without_holes(vectors: np.ndarray, grid: Grid) -> tuple[np.ndarray, Volume | None]:
    """A field has NaN where it is not defined. Gives it the nearest vectors there, and says where that is."""
    is_hole = np.isnan(vectors).any(axis=-1)
    if is_hole.all():
        raise ValueError("it has no finite vector")
    if not is_hole.any():
        return vectors, None
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(is_hole, return_distances=False, return_indices=True)
    return vectors[tuple(nearest)], Volume(is_hole, grid)


def _read(path: Path) -> _Field:
    with reading(path, "a displacement field"):
        header = open_as_stored(path)
        grid = header.grid
        if path.name.lower().endswith(nifti.SUFFIXES):
            with nifti.opened(path) as image:
                to_ras, are_positions = _nifti_convention(image.header, path)
        elif path.suffix.lower() in itk.IMAGE_IO:
            to_ras = header.vectors_to_ras
            are_positions = False
        else:
            raise ValueError("expected a NIfTI, MetaImage or NRRD file")
        refusal = InputError(f"{path}: is not a displacement field: expected {grid.ndim} finite values for each voxel")
        if header.channels not in (grid.ndim, 3):
            raise refusal
        stored = header.load().reshape(*grid.shape, -1).astype(np.float32)
        if are_positions is None:
            are_positions = _follow_their_voxels(stored, grid)
            to_ras = np.eye(3) if are_positions else None
        n = header.channels
        is_lps = to_ras is None or len(to_ras) < n
        vectors = grid.into_plane(flip_lps_ras(stored) if is_lps else stored @ to_ras[:n, :n].T.astype(np.float32))  # type: ignore[index]
        if are_positions:
            vectors = vectors - grid.positions()
        if np.isinf(vectors).any():
            raise refusal
        is_modeling = path.suffix.lower() in nrrd.SUFFIXES and nrrd.is_modeling_field(path)
        return _Field(vectors, grid, to_ras is None or not nifti.is_nifti(path), is_modeling)


def _nifti_convention(header: Any, path: Path) -> tuple[np.ndarray | None, bool | None]:
    """The matrix to RAS unless the vectors are LPS, and whether they are positions, or ``None`` if it does not say."""
    shape = header.get_data_shape()
    intent = header["intent_code"]
    name = header["intent_name"].item()
    if name.startswith(b"NREG_TRANS"):  # NiftyReg
        if header["intent_p1"] not in (0, 1):
            raise ValueError("it holds NiftyReg's control points or velocities; convert it with reg_transform -disp")
        return np.eye(3), header["intent_p1"] == 0
    if len(shape) != 5 or shape[3] != 1:
        raise ValueError(f"it is an image of shape {shape}, and an ITK field has (X, Y, Z, 1, 3)")
    description = header["descrip"].item().lower()
    if description.startswith((b"flow field", b"velocity")):
        raise ValueError("it holds the velocities of SPM's DARTEL or Shoot; export a y_ file with SPM's Deformations")
    is_spm = description in (b"deformation", b"inverse deformation", b"deformation field") and path.name.startswith(
        _SPM
    )
    if name.startswith(b"Mapping") or (is_spm and not intent):
        return np.eye(3), True
    return (np.eye(3), False) if intent == _DISPLACEMENT else (None, None)


def _follow_their_voxels(vectors: np.ndarray, grid: Grid) -> bool:
    """Whether they are RAS positions. Read as LPS displacements, those would press the whole image onto a line."""
    if grid.ndim != 3:
        return False
    voxels = grid.some_voxels()
    ends = vectors[tuple(voxels.T)]
    is_known = np.isfinite(ends).all(axis=-1)
    if not is_known.any():
        return False
    slopes = least_squares_matrix(grid.to_world(voxels[is_known]), ends[is_known])[:3, :3]
    return bool(np.linalg.det(slopes) > 0.2 and np.linalg.norm(slopes - np.eye(3), 2) < 0.7)
