"""Displacement fields in the formats of other tools."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import InputError
from ...geometry import Grid
from ...geometry.fields import from_displacements
from ...geometry.grid import flip_lps_ras
from ..files import reading
from ..images import itk, nifti, open_as_stored
from .npz import Transform

_VECTOR, _DISPLACEMENT = 1007, 1006


def write_field(path: Path, displacements: np.ndarray, grid: Grid, *, ras: bool = False) -> None:
    """Write RAS displacements ``(*shape, n)``: in LPS for ITK and ANTs, or in RAS for FreeSurfer and 3D Slicer."""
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
    nifti.write_in_parts(path, parts, shape, replace(grid, plane=None), _DISPLACEMENT if ras else _VECTOR)


def write_voxel_field(path: Path, field: Tensor, grid: Grid) -> None:
    """Write a tensor field as Learn2Reg takes it: ``(X, Y, Z, 3)`` in voxels."""
    vectors = field[0].movedim(0, -1).numpy().reshape(*grid.shape, *[1] * (3 - grid.ndim), grid.ndim)
    nifti.write_nifti(path, vectors, replace(grid, plane=None))


def read_field_transform(path: Path) -> Transform:
    displacements, grid = read_field(path)
    return Transform(from_displacements(displacements, grid), grid, None)


def read_field(path: Path) -> tuple[np.ndarray, Grid]:
    """RAS displacements ``(*shape, n)`` and their grid. Vectors are LPS, as in ITK, unless the file says otherwise."""
    with reading(path, "a displacement field"):
        header = open_as_stored(path)
        grid, to_ras, are_positions = header.grid, header.vectors_to_ras, False
        if path.name.lower().endswith((".nii", ".nii.gz")):
            with nifti.opened(path) as image:
                to_ras, are_positions = _nifti_convention(image.header)
        elif path.suffix.lower() not in itk.IMAGE_IO:
            raise ValueError("expected a NIfTI, MetaImage or NRRD file")
        vectors = header.load().reshape(*grid.shape, -1).astype(np.float32)
        if header.channels not in (grid.ndim, 3) or not np.isfinite(vectors).all():
            raise InputError(f"{path}: is not a displacement field: expected {grid.ndim} finite values for each voxel")
    n = header.channels
    vectors = (
        flip_lps_ras(vectors) if to_ras is None or len(to_ras) < n else vectors @ to_ras[:n, :n].T.astype(np.float32)
    )
    vectors = grid.into_plane(vectors)
    return vectors - grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1)) if are_positions else vectors, grid


def _nifti_convention(header: Any) -> tuple[np.ndarray | None, bool]:
    """The matrix to RAS unless the vectors are LPS, and whether they are positions and not displacements."""
    shape, intent, name = header.get_data_shape(), header["intent_code"], header["intent_name"].item()
    if name.startswith(b"NREG_TRANS"):  # NiftyReg
        if header["intent_p1"] not in (0, 1):
            raise ValueError("it holds NiftyReg's control points or velocities; convert it with reg_transform -disp")
        return np.eye(3), header["intent_p1"] == 0
    if len(shape) != 5 or shape[3] != 1:
        raise ValueError(
            f"it has shape {shape}, and an ITK field has (X, Y, Z, 1, 3). The fields of FSL and Learn2Reg have four "
            "axes, and are in coordinates of their own"
        )
    if name.startswith(b"Mapping"):  # SPM's y_ files
        return np.eye(3), True
    return np.eye(3) if intent == _DISPLACEMENT else None, False
