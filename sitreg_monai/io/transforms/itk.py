"""ITK's transform files, which ANTs and 3D Slicer write too."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ...geometry import Deformation, Grid
from ...geometry.deformation import with_inverse
from ...geometry.fields import from_displacements
from ...geometry.grid import flip_lps_ras, homogeneous, ras_from_lps_transform
from ...geometry.steps import ThinPlate
from ...ops import spline_upsample
from ..files import reading
from ..images.itk import first_axis_first
from .itk_linear import counted, linear_matrix
from .itk_records import HDF5_SUFFIXES, TEXT_MARK, TEXT_SUFFIXES, Record, read_records, write_record, write_text_records
from .transform import StoredTransform, matrix_transform

SUFFIXES = (".mat", ".tfm", ".txt", *HDF5_SUFFIXES)
_FIELDS = ("DisplacementFieldTransform", "GaussianSmoothingOnUpdateDisplacementFieldTransform")
_OLD_SPLINE = "BSplineDeformableTransform"
_SPLINE_SAMPLES = 2e7  # at most, in all


def is_itk_transform(path: Path) -> bool:
    if path.suffix.lower() == ".txt" and path.is_file():
        with path.open("rb") as file:
            return TEXT_MARK.encode() in file.read(64)
    return path.suffix.lower() in SUFFIXES


def read_itk_transform(path: Path) -> StoredTransform:
    """Its fixed grid is that of the field which a point meets first, if there is one."""
    with reading(path, "an ITK transform"):
        records = read_records(path)
        is_composite = bool(records) and records[0].kind == "CompositeTransform"
        records = [record for record in records if record.kind != "CompositeTransform"]
        _check_whole(records)
        if not is_composite and len(records) == 2 and records[0].kind.endswith(_OLD_SPLINE):
            return replace(_step(records[0], path, bulk=linear_matrix(records[1])), is_in_itk=True)
        if not is_composite and len(records) > 1:
            raise ValueError(f"it holds {len(records)} separate transforms, as for a time series; expected one")
        links = [_step(record, path) for record in records]
    deformation = Deformation()
    for link in links:  # the last is applied first
        deformation = link.deformation.then(deformation)
    fixed = next((link.fixed for link in reversed(links) if link.fixed), None)
    return StoredTransform(deformation, fixed, links[0].moving, is_in_itk=True)


def read_itk_series(path: Path) -> list[StoredTransform]:
    """The matrices of a text file that has one for each volume, as fMRIPrep writes it. Any other file gives none."""
    if path.suffix.lower() not in TEXT_SUFFIXES or not is_itk_transform(path):
        return []
    with reading(path, "an ITK transform"):
        records = read_records(path)
        if len(records) < 2 or records[0].kind in ("CompositeTransform", _OLD_SPLINE, f"Inverse{_OLD_SPLINE}"):
            return []
        _check_whole(records)
        return [replace(_step(record, path), is_in_itk=True) for record in records]


def write_itk_affine(path: Path, matrix: np.ndarray) -> None:
    """A RAS ``matrix``, in the form that the ending of ``path`` stands for. ANTs writes ``.mat``."""
    write_record(path, _affine_record(matrix))


def write_itk_series(path: Path, matrices: Sequence[np.ndarray]) -> None:
    """A RAS matrix for each volume, as text."""
    write_text_records(path, list(map(_affine_record, matrices)))


def _affine_record(matrix: np.ndarray) -> Record:
    n = len(matrix) - 1
    lps = ras_from_lps_transform(matrix)
    return Record("AffineTransform", n, np.append(lps[:n, :n], lps[:n, n]), np.zeros(n))


def write_itk_field(path: Path, displacements: np.ndarray, grid: Grid) -> None:
    """RAS ``displacements`` as a transform, where :func:`~.fields.write_field` writes an image."""
    origin = flip_lps_ras(grid.affine[:-1, -1])
    fixed = np.concatenate([grid.shape, origin, grid.spacing, flip_lps_ras(grid.direction.T).T.ravel()])
    write_record(path, Record(_FIELDS[0], grid.ndim, np.moveaxis(flip_lps_ras(displacements), -1, 0).T.ravel(), fixed))


def _check_whole(records: list[Record]) -> None:
    """ITK takes a transform without fixed parameters for the identity."""
    if not records:
        raise ValueError("it is truncated, or holds no transform")
    for record in records:
        if record.parameters is None or record.fixed is None:
            raise ValueError(f"it is truncated: its {record.kind} lacks its parameters or fixed parameters")
        if not (np.isfinite(record.parameters).all() and np.isfinite(record.fixed).all()):
            raise ValueError(f"its {record.kind} has parameters that are not finite")


def _step(record: Record, path: Path, bulk: np.ndarray | None = None) -> StoredTransform:
    """Before ITK 4, a spline's displacements were added to what a ``bulk`` matrix gave."""
    kind, n, parameters, fixed = record
    assert parameters is not None and fixed is not None  # noqa: PT018
    if kind.startswith("Inverse"):  # 3D Slicer stores a transform's opposite, and inverts that when it is used
        opposite = _step(record._replace(kind=kind.removeprefix("Inverse")), path, bulk)
        return StoredTransform(with_inverse(opposite.deformation, str(path)), opposite.fixed).inverse()
    if kind == "ThinPlateSplineKernelTransform":
        sources, targets = (flip_lps_ras(x.reshape(-1, n)) for x in (parameters, counted(fixed, len(parameters))))
        still = Deformation.from_matrix(np.eye(n + 1))
        return StoredTransform(still.then(Deformation((ThinPlate(sources, targets),), None)).then(still))
    if kind not in (*_FIELDS, "BSplineTransform", _OLD_SPLINE):
        return StoredTransform(matrix_transform(ras_from_lps_transform(linear_matrix(record))))
    if kind == _OLD_SPLINE and len(fixed) == 3 * n:
        fixed = np.append(fixed, np.eye(n))
    size, origin, spacing, direction = np.split(counted(fixed, 3 * n + n * n), [n, 2 * n, 3 * n])
    grid = Grid.from_lps(size.astype(int).tolist(), origin, direction.reshape(n, n) * spacing)
    counted(parameters, n * grid.voxels)
    if kind in _FIELDS:
        return StoredTransform(from_displacements(flip_lps_ras(first_axis_first(parameters, grid.shape)), grid), grid)
    bulk = np.eye(n + 1) if bulk is None else bulk
    coefficients = parameters.reshape(n, *grid.shape[::-1]).T @ np.linalg.inv(bulk[:n, :n]).T
    return StoredTransform(_sampled_spline(coefficients, grid).then(matrix_transform(ras_from_lps_transform(bulk))))


def _sampled_spline(coefficients: np.ndarray, knots: Grid) -> Deformation:
    """A B-spline as a field that is so fine that interpolating it adds nothing. It is 0 outside, as in ITK."""
    n = knots.ndim
    factor = int(np.clip((_SPLINE_SAMPLES / knots.voxels) ** (1 / knots.ndim), 2, 32))
    vectors = spline_upsample(torch.from_numpy(flip_lps_ras(coefficients)).float().movedim(-1, 0)[None], factor)
    margin = 3 * factor // 2 - 1  # ITK's domain starts at the second knot
    inner = vectors[0].movedim(0, -1).numpy()[(slice(margin, -margin),) * n]
    affine = knots.affine @ homogeneous(np.eye(n) / factor, np.full(n, (margin - 0.5) / factor - 0.5))
    padded = np.pad(inner, [(1, 1)] * n + [(0, 0)])
    return from_displacements(padded, Grid(padded.shape[:-1], affine))
