"""FLIRT's matrices and FNIRT's warps. They act on voxel indices times the voxel sizes that the header states."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import Deformation, Grid
from ...geometry.directions import fsl_steps
from ...geometry.fields import DenseMap, from_displacements
from ...geometry.grid import homogeneous, least_squares_matrix, transform_points
from ..images import nifti, open_as_stored
from .matrices import stand_in, write_matrix
from .transform import StoredTransform

FIELD = 2006  # NIfTI's intents
CUBIC_SPLINE = 2007
INTENTS = (FIELD, CUBIC_SPLINE, 2008, 2009)
RELATIVE, ABSOLUTE = "fsl-relative", "fsl-absolute"
_COLLAPSED = 0.3  # no registration presses an axis to less of its length
_SAME_SIZE = 1.3  # times; two scales that are closer than this may be one


def from_flirt(matrix: np.ndarray, fixed: Grid, moving: Grid) -> np.ndarray:
    return np.linalg.inv(matrix @ _to_fsl(moving)) @ _to_fsl(fixed)


def write_flirt(path: Path, matrix: np.ndarray, fixed: Grid, moving: Grid) -> None:
    write_matrix(path, _to_fsl(fixed) @ np.linalg.inv(_to_fsl(moving) @ matrix))


def read_fnirt(path: Path, fixed: Grid, moving: Grid, tool: str) -> StoredTransform:
    """A field or a cubic spline. ``tool`` may say whether a field without an intent is relative or absolute."""
    with nifti.opened(path, verify=True) as image:
        header = image.header
    intent = int(header["intent_code"])
    if intent in INTENTS[2:]:
        raise ValueError(
            "it holds FNIRT's quadratic spline or cosines; write it as a field with fnirtfileutils --withaff"
        )
    if intent in INTENTS and tool == ABSOLUTE:
        raise ValueError(f"its header says that it is relative, so --from {tool} cannot apply")
    if intent == CUBIC_SPLINE:
        grid, places = _spline(path, header, fixed, moving)
    else:
        grid, places = _field(path, fixed, moving, RELATIVE if intent == FIELD else tool)
    if not np.isfinite(places).all():
        raise ValueError("it has values that are not finite")
    grid = Grid(grid.shape, np.linalg.inv(_to_fsl(fixed)) @ grid.affine)
    in_world = transform_points(np.linalg.inv(_to_fsl(moving)), places)
    return StoredTransform(from_displacements(in_world - grid.positions(), grid), fixed, moving)


def write_fnirt(path: Path, deformation: Deformation, fixed: Grid, moving: Grid) -> None:
    """As a relative field, with the linear part in it."""
    into_world = Deformation.from_matrix(_to_fsl(fixed)).inverse()
    in_fsl = into_world.then(deformation).then(Deformation.from_matrix(_to_fsl(moving)))
    displacements = DenseMap(in_fsl, _in_fsl(fixed), _in_fsl(moving)).displacements
    if np.isnan(displacements).any():
        raise InputError(f"{path}: the transform is not defined everywhere, which FSL cannot say; write it --to itk")
    # The warp's own header has to give FSL the voxel sizes and the handedness of the fixed image's.
    grid = _with_steps(fixed) if fixed.fsl_steps else fixed
    nifti.write_in_parts(path, np.moveaxis(displacements, -1, 0), displacements.shape, grid, FIELD)


def _spline(path: Path, header: Any, fixed: Grid, moving: Grid) -> tuple[Grid, np.ndarray]:
    """A grid, and where each of its voxels goes, both in FSL's coordinates. fslpy evaluates the spline."""
    from fsl.data.image import Nifti
    from fsl.transform import fnirt, nonlinear

    fitted_on = np.array([header[f"qoffset_{axis}"] * header[f"intent_p{n}"] for n, axis in enumerate("xyz", 1)])
    if not np.allclose(fitted_on, _in_fsl(fixed).extent, rtol=0.05):
        raise ValueError("it was fitted on an image of another size than --fixed; are the two images swapped?")
    # FNIRT counts a spline's knots in left-handed order, however the image is stored, and fslpy in the stored one.
    grid, source = (Grid(x.shape, np.diag([*np.abs(fsl_steps(x)), 1])) for x in (fixed, moving))
    reference, image = (
        Nifti(stand_in(Grid(x.shape, np.diag([-1, 1, 1, 1]) @ x.affine)).header) for x in (grid, source)
    )
    field = fnirt.readFnirt(str(path), image, reference).asDeformationField()
    return grid, field.data if field.absolute else nonlinear.convertDeformationType(field, "absolute")


def _field(path: Path, fixed: Grid, moving: Grid, tool: str) -> tuple[Grid, np.ndarray]:
    """As :func:`_spline`."""
    header = open_as_stored(path)
    grid, own = _in_fsl(header.grid), _in_fsl(fixed)
    is_placed = fixed.fsl_steps or np.allclose(_to_fsl(header.grid), _to_fsl(fixed), atol=fixed.spacing.max())
    if not is_placed or not np.allclose(grid.extent, own.extent, rtol=0.05):
        raise ValueError("it does not lie on the grid of --fixed; are the two images swapped?")
    values = header.load().reshape(*grid.shape, 3)
    is_relative = _is_relative(values, grid, _in_fsl(moving)) if tool == "fsl" else tool == RELATIVE
    return grid, values + grid.positions() if is_relative else values


def _is_relative(values: np.ndarray, fixed: Grid, moving: Grid) -> bool:
    """One reading has to scale the anatomy plausibly: not at all, or as much as the two grids differ in size."""
    voxels = fixed.some_voxels()
    as_absolute = least_squares_matrix(fixed.to_world(voxels), np.nan_to_num(values[tuple(voxels.T)]))[:3, :3]
    readings = {False: as_absolute, True: as_absolute + np.eye(3)}
    scales = {key: np.linalg.svd(x, compute_uv=False) for key, x in readings.items() if np.linalg.det(x) > 0}
    possible = [key for key, scale in scales.items() if scale.min() > _COLLAPSED]
    if len(possible) > 1:
        usual = np.log([1, np.cbrt(moving.extent.prod() / fixed.extent.prod())])
        possible = [key for key in possible if np.abs(np.log(scales[key]).mean() - usual).min() < np.log(_SAME_SIZE)]
    if len(possible) != 1:
        raise ValueError(f"it does not say whether it is relative or absolute; pass --from {RELATIVE} or {ABSOLUTE}")
    return possible[0]


def _in_fsl(grid: Grid) -> Grid:
    """The same voxels in FSL's coordinates."""
    steps = fsl_steps(grid)
    return Grid(grid.shape, homogeneous(np.diag(steps), -steps.clip(max=0) * np.subtract(grid.shape, 1)))


def _to_fsl(grid: Grid) -> np.ndarray:
    """From RAS."""
    return _in_fsl(grid).affine @ np.linalg.inv(grid.affine)


def _with_steps(grid: Grid) -> Grid:
    """A grid whose affine alone gives FSL the steps of this one."""
    return Grid(grid.shape, np.diag([*fsl_steps(grid) * [-1, 1, 1], 1]))
