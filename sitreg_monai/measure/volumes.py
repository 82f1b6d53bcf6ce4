"""The volume that a transform gives to each label: the integral of its Jacobian determinant."""

from pathlib import Path
from typing import Any

import numpy as np

from ..apply.chain import Chain
from ..errors import InputError, warn
from ..geometry import Deformation, Grid
from ..geometry.deformation import linear_part
from ..geometry.fields import DenseMap, with_linear_parts
from ..geometry.volume import Volume
from ..io.files import read_json_object
from ..io.images import open_as_stored, patches_of, read_labels
from ..io.images.header import Header
from .cases import Case

COLUMNS = ("id", "label", "name", "fixed_ml", "moving_ml", "change_percent", "log_change")
_MOST_OUTSIDE = 0.01  # of a label


def measured(case: Case, inverse: bool, without_affine: bool) -> tuple[list[dict[str, Any]], Volume]:
    """A row for each label, and the logarithm of the Jacobian determinant on the fixed grid."""
    chain = Chain.opened(case.transforms)
    name = str(case.transforms[0])
    ends = chain.links[-1].fixed, chain.links[0].moving
    own, other = ends[::-1] if inverse else ends
    header = None if case.labels is None else open_as_stored(case.labels)
    grid = own or (header.grid if header and not header.structures else None)
    if grid is None:
        raise InputError(f"{name}: does not record its images' grids; give a label map on the fixed one as --labels")
    if header:
        _check_side(header, grid, other, chain.ndim, inverse)
    _warn_of_doubts(case)
    deformation = chain.deformation(backwards=inverse)
    affine = np.linalg.det(_affine_part(deformation))
    determinants = DenseMap(deformation, grid, grid).volume_change().values
    determinants /= np.float32(affine if without_affine else np.sign(affine))
    if folded := np.count_nonzero(~(determinants > 0)):
        warn(name, f"folds at {100 * folded / grid.voxels:.2g}% of its voxels, whose log Jacobian is NaN")
    log_jacobian = Volume(np.log(np.where(determinants > 0, determinants, np.float32("nan"))), grid)
    return _rows(header, Volume(determinants, grid, name)) if header else [], log_jacobian


def _affine_part(deformation: Deformation) -> np.ndarray:
    """A field that came without a matrix may hold one."""
    matrix = linear_part(deformation)
    return linear_part(with_linear_parts(deformation)) if np.allclose(matrix, np.eye(len(matrix))) else matrix


def _check_side(labels: Header, own: Grid, other: Grid | None, ndim: int, inverse: bool) -> None:
    if not labels.structures and labels.grid.ndim != ndim:
        raise InputError(f"{labels.name}: is {labels.grid.ndim}D, but the transform is {ndim}D")
    if other and labels.grid.matches(other) and not labels.grid.matches(own):
        side, remedy = ("fixed", "drop --inverse") if inverse else ("moving", "pass --inverse to measure from there")
        raise InputError(f"{labels.name}: lies on the grid of the {side} image; {remedy}")


def _warn_of_doubts(case: Case) -> None:
    for path in case.transforms:
        for doubt in read_json_object(Path(path, "metrics.json")).get("doubts", ()) if path.is_dir() else ():
            warn(str(path), f"its verdict is 'check': {doubt}")


def _rows(header: Header, determinants: Volume) -> list[dict[str, Any]]:
    if header.structures:
        rows = []
        for patch in patches_of(header, Header(determinants.name, determinants.grid, determinants.values.view)):
            local = determinants.values.reshape((*determinants.grid.stored_shape, 1)[:3])[patch.box][patch.mask]
            row = _row(patch.number, len(local) * _voxel_ml(determinants.grid), float(local.mean(dtype=float)))
            rows.append(row | {"name": header.structures.names[patch.number]})
        return rows

    labels = read_labels(header)
    is_labelled = labels.values != 0
    if not is_labelled.any():
        raise InputError(f"{labels.name}: is empty: every voxel is 0")
    values, indices = np.unique(labels.values[is_labelled], return_inverse=True)
    points = Deformation().between(labels.grid, determinants.grid).map_voxels(labels.grid.shape)
    local = determinants.at(points, fill=np.nan)[is_labelled]
    counts = np.bincount(indices)
    known = np.bincount(indices, np.isfinite(local))
    is_covered = known >= (1 - _MOST_OUTSIDE) * counts
    if not is_covered.any():
        raise InputError(f"{labels.name}: lies outside the fixed image of {determinants.name}")
    if not is_covered.all():
        listed = ", ".join(map(str, values[~is_covered]))
        warn(labels.name, f"these labels reach beyond the fixed image, and their change is left empty: {listed}")
    changes = np.where(is_covered, np.bincount(indices, np.nan_to_num(local)) / np.maximum(known, 1), np.nan)
    volumes = counts * _voxel_ml(labels.grid)
    return [_row(*parts) for parts in zip(values.tolist(), volumes.tolist(), changes.tolist(), strict=True)]


def _row(label: int, millilitres: float, ratio: float) -> dict[str, Any]:
    return {
        "label": label,
        "fixed_ml": millilitres,
        "moving_ml": millilitres * ratio,
        "change_percent": 100 * (ratio - 1),
        "log_change": float(np.log(ratio)) if ratio > 0 else np.nan,
    }


def _voxel_ml(grid: Grid) -> float:
    """A pixel of a 2D image is as deep as its slice."""
    return abs(float(np.linalg.det(grid.stored_affine))) / 1000
