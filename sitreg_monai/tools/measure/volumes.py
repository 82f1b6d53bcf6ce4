"""The volume that a transform gives to each label: the integral of its Jacobian determinant."""

from typing import Any

import numpy as np
import torch

from ...errors import InputError, warn
from ...geometry import Deformation, Grid
from ...geometry.deformation import linear_part
from ...geometry.fields import DenseMap, with_linear_parts
from ...geometry.grid import least_squares_matrix
from ...geometry.segments import Slices
from ...geometry.steps import Spline
from ...geometry.volume import Volume
from ...io.files import read_json_object, reading
from ...io.images import check_same_world, open_as_stored, read_labels
from ...io.images.header import Header
from ...io.images.structures import structures_in
from ...ops.sampling import within
from ...runs.memory import check_fits
from ..chain import Chain
from .cases import Case
from .coverage import coverage_of

COLUMNS = ("id", "label", "name", "fixed_ml", "moving_ml", "change_percent", "log_change", "verdict")
_MOST_UNSEEN = 0.01  # of a label
_BYTES_PER_VOXEL = 95  # at the peak, as benchmarks/large_apply.py finds

Row = dict[str, Any]


def measured(case: Case, inverse: bool, without_affine: bool, max_memory: float | None) -> tuple[list[Row], Volume]:
    """A row for each label, and the logarithm of the Jacobian determinant on the fixed grid."""
    name = str(case.transforms[0])
    header = None if case.labels is None else open_as_stored(case.labels)
    labelled = header.grid if header and not structures_in(header) else None
    images = [None if image is None else open_as_stored(image).grid for image in case.images]
    images[inverse] = images[inverse] or labelled
    chain = Chain.opened(case.transforms, images[0], images[1])
    ends = [chain.links[-1].fixed or images[0], chain.links[0].moving or images[1]]
    grid, other = ends[::-1] if inverse else ends
    if grid is None:
        raise InputError(f"{name}: does not record its images' grids; give a label map on the fixed one as --labels")
    if header:
        _check_side(header, grid, other, chain.ndim, inverse)
    needed = max(grid.voxels, (labelled or grid).voxels) * _BYTES_PER_VOXEL
    check_fits(name, "measuring it", needed, max_memory, "crop or downsample the scans")
    is_doubted = _is_an_outlier(case) or any(link.doubts for link in chain.links)

    mapping = DenseMap(chain.deformation(backwards=inverse), grid, grid)
    seen, anatomy = coverage_of(chain, inverse, mapping, other)
    determinants = mapping.volume_change().values
    if without_affine:
        determinants /= np.float32(np.linalg.det(_overall_affine(mapping, anatomy, name)))
    else:
        determinants /= np.float32(np.sign(np.linalg.det(_linear(mapping.deformation))))
    determinants[~seen] = np.nan
    if folded := np.count_nonzero(determinants <= 0):
        warn(name, f"folds at {100 * folded / grid.voxels:.2g}% of its voxels, whose log Jacobian is NaN")
    log_jacobian = Volume(np.log(np.where(determinants > 0, determinants, np.float32("nan"))), grid)
    rows = _rows(header, Volume(determinants, grid, name)) if header else []
    return [row | {"verdict": "check"} for row in rows] if is_doubted else rows, log_jacobian


def _overall_affine(mapping: DenseMap, anatomy: np.ndarray | None, name: str) -> np.ndarray:
    """The affine map that is nearest to the whole transform in the anatomy, whichever start that was built on.

    Another tool does not say where the anatomy is, so its own matrix is taken.
    """
    if anatomy is not None and anatomy.any():
        voxels = np.argwhere(anatomy)[:: 1 + np.count_nonzero(anatomy) // 100_000]
        return least_squares_matrix(voxels.astype(float), mapping.points[0].movedim(0, -1).numpy()[tuple(voxels.T)])
    matrix = _linear(mapping.deformation)
    if _is_rigid(matrix) and any(isinstance(step, Spline) for step in mapping.deformation.steps):
        raise InputError(
            f"{name}: has no change of size in its affine part, and does not record where the anatomy is, which "
            "--without-affine needs to find that change; register the pair again"
        )
    return matrix


def _linear(deformation: Deformation) -> np.ndarray:
    """A field that came without a matrix, or with only a rigid one, may hold the rest."""
    matrix = linear_part(deformation)
    return linear_part(with_linear_parts(deformation)) if _is_rigid(matrix) else matrix


def _is_rigid(matrix: np.ndarray) -> bool:
    return np.allclose(matrix[:-1, :-1].T @ matrix[:-1, :-1], np.eye(len(matrix) - 1), atol=1e-5)


def _check_side(labels: Header, own: Grid, other: Grid | None, ndim: int, inverse: bool) -> None:
    if not structures_in(labels) and labels.grid.ndim != ndim:
        raise InputError(f"{labels.name}: is {labels.grid.ndim}D, but the transform is {ndim}D")
    if other and labels.grid.matches(other) and not labels.grid.matches(own):
        side, remedy = ("fixed", "drop --inverse") if inverse else ("moving", "pass --inverse to measure from there")
        raise InputError(f"{labels.name}: lies on the grid of the {side} image; {remedy}")


def _is_an_outlier(case: Case) -> bool:
    """Of the template or the motion correction that it belongs to, which is then said."""
    path = case.transforms[0]
    reason = read_json_object(path.parent / "template.json").get("outliers", {}).get(path.name)
    if path.parent.name == "transforms" and path.stem.isdecimal():
        reason = read_json_object(path.parent.with_name("motion.json")).get("doubts", {}).get(str(int(path.stem)))
    if reason:
        warn(str(path), f"its verdict is 'check': {reason}")
    return bool(reason)


def _rows(header: Header, determinants: Volume) -> list[Row]:
    """``determinants`` are NaN where the scans were not both seen."""
    if structures_in(header) or header.segments:
        rows = _of_structures(header, determinants)
    else:
        rows = _of_label_map(read_labels(header), determinants)
    if unseen := [str(row.get("name") or row["label"]) for row in rows if np.isnan(row["moving_ml"])]:
        warn(
            header.name,
            f"these labels reach beyond what both scans show, and their change is left empty: {', '.join(unseen)}",
        )
    return rows


def _of_structures(header: Header, determinants: Volume) -> list[Row]:
    """Each is measured on a grid of its own, which no scan cuts."""
    grid = determinants.grid
    check_same_world(header.name, header.grid, Header(determinants.name, grid, determinants.values.view))
    in_3d = Volume(determinants.values.reshape(Slices.of(grid).grid.shape), Slices.of(grid).grid)
    rows = []
    is_reached = False
    for segment in structures.segments if (structures := structures_in(header)) else header.segments:
        with reading(header.name, "structures"):
            shares = segment.shares(grid)
        if shares is None:
            continue
        voxels = np.argwhere(shares.values)
        weights = shares.values[tuple(voxels.T)].astype(float)
        points = shares.grid.to_world(voxels)
        is_reached = is_reached or bool(in_3d.grid.holds(points).any())
        (ratio,) = _means(_at(in_3d, points), np.zeros(len(weights), int), weights)
        rows.append(_row(segment.number, weights.sum() * _voxel_ml(shares.grid), ratio) | {"name": segment.name})
    if not is_reached:
        raise InputError(f"{header.name}: lies outside the fixed image of {determinants.name}")
    return rows


def _of_label_map(labels: Volume, determinants: Volume) -> list[Row]:
    is_labelled = labels.values != 0
    if not is_labelled.any():
        raise InputError(f"{labels.name}: is empty: every voxel is 0")
    values, indices = np.unique(labels.values[is_labelled], return_inverse=True)
    points = Deformation().between(labels.grid, determinants.grid).map_voxels(labels.grid.shape)
    if not within(points, list(determinants.grid.shape))[0, 0].numpy()[is_labelled].any():
        raise InputError(f"{labels.name}: lies outside the fixed image of {determinants.name}")
    ratios = _means(determinants.at(points, fill=np.nan)[is_labelled], indices, np.ones(len(indices)))
    volumes = np.bincount(indices) * _voxel_ml(labels.grid)
    return [_row(*parts) for parts in zip(values.tolist(), volumes.tolist(), ratios, strict=True)]


def _at(volume: Volume, points: np.ndarray) -> np.ndarray:
    voxels = torch.from_numpy(volume.grid.to_voxels(points).T).float()
    return volume.at(voxels.reshape(1, 3, 1, 1, -1), fill=np.nan).ravel()


def _means(values: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> list[float]:
    """For each group; NaN for one in which too many values are."""
    known = np.bincount(groups, weights * np.isfinite(values))
    is_seen = known >= (1 - _MOST_UNSEEN) * np.bincount(groups, weights)
    return (np.bincount(groups, weights * np.nan_to_num(values)) / np.where(is_seen, known, np.nan)).tolist()


def _row(label: int, millilitres: float, ratio: float) -> Row:
    return {
        "label": label,
        "fixed_ml": float(millilitres),
        "moving_ml": float(millilitres * ratio),
        "change_percent": 100 * (ratio - 1),
        "log_change": float(np.log(ratio)) if ratio > 0 else np.nan,
    }


def _voxel_ml(grid: Grid) -> float:
    """A pixel of a 2D image is as deep as its slice."""
    return abs(float(np.linalg.det(grid.stored_affine))) / 1000
