"""FLIRT's matrices and FNIRT's warps, through fslpy. They act on voxel indices times the voxel size."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import warn
from ...geometry import Deformation, Grid
from ...geometry.fields import DenseMap, from_displacements
from ...geometry.grid import homogeneous, transform_points
from ..images import nifti, open_as_stored
from .matrices import stand_in, write_matrix
from .transform import StoredTransform

FIELD = 2006  # NIfTI's intents
CUBIC_SPLINE = 2007
INTENTS = (FIELD, CUBIC_SPLINE, 2008, 2009)


def from_flirt(matrix: np.ndarray, fixed: Grid, moving: Grid) -> np.ndarray:
    return np.linalg.inv(matrix @ _to_fsl(moving)) @ _to_fsl(fixed)


def write_flirt(path: Path, matrix: np.ndarray, fixed: Grid, moving: Grid) -> None:
    write_matrix(path, _to_fsl(fixed) @ np.linalg.inv(_to_fsl(moving) @ matrix))


def read_fnirt(path: Path, fixed: Grid, moving: Grid) -> StoredTransform:
    """A field, relative or absolute, or a cubic spline."""
    from fsl.transform import fnirt, nonlinear

    with nifti.opened(path, verify=True) as image:
        intent = int(image.header["intent_code"])
        fitted_on = np.array([image.header[f"qoffset_{axis}"] for axis in "xyz"])
        sizes = np.array([image.header[f"intent_p{number}"] for number in "123"])
    if intent == CUBIC_SPLINE:
        if not np.allclose(fitted_on * sizes, fixed.extent, rtol=0.05):
            warn(str(path), "was fitted on an image of another size than --fixed")
        grid = _radiological(fixed)
        field = fnirt.readFnirt(str(path), _image(moving), _image(grid)).asDeformationField()
    elif intent in INTENTS[2:]:
        raise ValueError(
            "it holds FNIRT's quadratic spline or cosines; write it as a field with fnirtfileutils --withaff"
        )
    else:
        header = open_as_stored(path)
        grid = header.grid
        if not np.allclose(grid.extent, fixed.extent, rtol=0.05) or not np.allclose(
            _to_fsl(grid), _to_fsl(fixed), atol=fixed.spacing.max()
        ):
            raise ValueError("it does not lie on the grid of --fixed; are the two images swapped?")
        values = header.load().reshape(*grid.shape, 3)
        field = nonlinear.DeformationField(values, _image(moving), _image(grid), xform=grid.affine)
    places = field.data if field.absolute else nonlinear.convertDeformationType(field, "absolute")
    if not np.isfinite(places).all():
        raise ValueError("it has values that are not finite")
    in_world = transform_points(np.linalg.inv(_to_fsl(moving)), places)
    return StoredTransform(from_displacements(in_world - grid.positions(), grid), fixed, moving)


def write_fnirt(path: Path, deformation: Deformation, fixed: Grid, moving: Grid) -> None:
    """As a relative field, with the linear part in it."""
    fixed_in_fsl, moving_in_fsl = (Grid(grid.shape, _to_fsl(grid) @ grid.affine) for grid in (fixed, moving))
    into_world = Deformation.from_matrix(_to_fsl(fixed)).inverse()
    in_fsl = into_world.then(deformation).then(Deformation.from_matrix(_to_fsl(moving)))
    displacements = DenseMap(in_fsl, fixed_in_fsl, moving_in_fsl).displacements
    nifti.write_in_parts(path, np.moveaxis(displacements, -1, 0), displacements.shape, fixed, FIELD)


def _image(grid: Grid) -> Any:
    from fsl.data.image import Nifti

    return Nifti(stand_in(grid).header)


def _to_fsl(grid: Grid) -> np.ndarray:
    """From RAS."""
    return _image(grid).getAffine("world", "fsl")


def _radiological(grid: Grid) -> Grid:
    """FNIRT counts a spline's knots in this order, however the image is stored, and fslpy in the stored one."""
    if np.linalg.det(grid.affine) < 0:
        return grid
    return Grid(grid.shape, grid.affine @ homogeneous(np.diag([-1, 1, 1]), [grid.shape[0] - 1, 0, 0]))
