"""Displacement fields in the formats of other tools."""

from pathlib import Path

import numpy as np
from torch import Tensor

from ...errors import InputError
from ...geometry import Grid
from ...geometry.grid import flip_lps_ras
from ..files import reading
from ..images import itk, nifti, open_as_stored

_VECTOR, _DISPLACEMENT = 1007, 1006


def write_field(path: Path, displacements: np.ndarray, grid: Grid, *, ras: bool = False) -> None:
    """Write RAS displacements ``(*shape, n)``: in LPS for ITK and ANTs, or in RAS for FreeSurfer and 3D Slicer."""
    vectors = displacements if ras else flip_lps_ras(displacements)
    vectors = vectors.astype(np.float32, copy=False).reshape(*grid.shape, *[1] * (4 - grid.ndim), grid.ndim)
    nifti.write_nifti(path, vectors, Grid(grid.shape, grid.affine).stored_affine, _DISPLACEMENT if ras else _VECTOR)


def write_voxel_field(path: Path, field: Tensor, grid: Grid) -> None:
    """Write a tensor field as Learn2Reg takes it: ``(X, Y, Z, 3)`` in voxels."""
    vectors = field[0].movedim(0, -1).numpy().reshape(*grid.shape, *[1] * (3 - grid.ndim), grid.ndim)
    nifti.write_nifti(path, vectors, Grid(grid.shape, grid.affine).stored_affine)


def read_field(path: Path) -> tuple[np.ndarray, Grid]:
    """RAS displacements ``(*shape, n)`` and their grid, from an ITK field or a NIfTI one with intent 1006."""
    with reading(path, "a displacement field"):
        if path.suffix.lower() in itk.IMAGE_IO:
            header = open_as_stored(path)
            grid, is_ras, vectors = header.grid, False, header.load()
        else:
            with nifti.opened(path, verify=True) as image:
                if len(image.shape) != 5 or image.shape[3] != 1:
                    raise InputError(f"{path}: has shape {image.shape}; an ITK field has (X, Y, Z, 1, 3)")
                grid = nifti.grid_of(image, image.shape[:3], str(path))
                is_ras = image.header["intent_code"] == _DISPLACEMENT
                vectors = np.asanyarray(image.dataobj)
    if vectors.shape[-1] not in (grid.ndim, 3) or not np.isfinite(vectors).all():
        raise InputError(f"{path}: is not a displacement field: expected {grid.ndim} finite values for each voxel")
    vectors = vectors.reshape(*grid.shape, -1).astype(np.float32)
    return grid.into_plane(vectors if is_ras else flip_lps_ras(vectors)), grid
