"""DICOM's rigid and deformable registration objects (PS3.3 C.20), which pydicom parses."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid

from ...geometry import Deformation, Grid
from ...geometry.fields import DenseMap, from_displacements
from ...geometry.grid import flip_lps_ras, ras_from_lps_transform
from ..images.dicom.derived import (
    code,
    decimals,
    derived_object,
    instance_references,
    item,
    refer_to,
    save,
    would_identify,
)
from ..images.dicom.files import kind_of, read_tags
from ..images.dicom.stack import Stack
from ..images.itk import first_axis_first
from .fields import without_holes
from .matrices import as_matrix
from .transform import StoredTransform, matrix_transform


def read_dicom_registration(path: Path) -> StoredTransform:
    """The fixed world is the object's own frame of reference."""
    tags = read_tags(path)
    own = tags.get("FrameOfReferenceUID")
    if "DeformableRegistrationSequence" in tags:
        entries = tags.DeformableRegistrationSequence
        deforming = [entry for entry in entries if entry.get("DeformableRegistrationGridSequence")]
        others = [entry for entry in entries if entry.SourceFrameOfReferenceUID != own]
        entry = _only(others or deforming or entries[-1:])
        return replace(_deformable(entry), frames=(own, entry.SourceFrameOfReferenceUID))
    if "RegistrationSequence" not in tags:
        raise ValueError(f"it is a DICOM file of the kind {kind_of(tags)}, and no registration")
    entries = list(tags.RegistrationSequence)
    # Two series of one frame of reference may be registered too. The fixed one is then that which stays.
    at_home = [entry for entry in entries if entry.get("FrameOfReferenceUID", own) == own]
    fixed = (
        min(at_home, key=lambda entry: np.abs(_product(entry) - np.eye(4)).max())
        if len(entries) > 1 and at_home
        else None
    )
    moving = _only([entry for entry in entries if entry is not fixed])
    matrix = np.linalg.solve(_product(moving), np.eye(4) if fixed is None else _product(fixed))
    return StoredTransform(matrix_transform(matrix), frames=(own, moving.get("FrameOfReferenceUID")))


def write_rigid_registration(path: Path, matrix: np.ndarray, fixed: Stack, moving: Stack) -> None:
    tags = _registration_object(uid.SpatialRegistrationStorage, fixed, moving)
    tags.RegistrationSequence = [
        item(
            FrameOfReferenceUID=scan.grid.frame_of_reference,
            ReferencedImageSequence=instance_references(scan),
            MatrixRegistrationSequence=[item(MatrixSequence=[_matrix_item(to_fixed)], **_how())],
        )
        for scan, to_fixed in ((fixed, np.eye(4)), (moving, np.linalg.inv(matrix)))
    ]
    save(path, tags)


def write_deformable_registration(path: Path, deformation: Deformation, fixed: Stack, moving: Stack) -> None:
    grid = fixed.grid.upright()
    vectors = flip_lps_ras(DenseMap(deformation, grid, moving.grid).displacements)
    field = item(
        ImagePositionPatient=decimals(flip_lps_ras(grid.affine[:3, 3])),
        ImageOrientationPatient=decimals(flip_lps_ras(grid.direction.T[:2])),
        GridDimensions=list(grid.shape),
        GridResolution=grid.spacing.tolist(),
        VectorGridData=vectors.transpose(2, 1, 0, 3).astype("<f4").tobytes(),
    )
    tags = _registration_object(uid.DeformableSpatialRegistrationStorage, fixed, moving)
    tags.DeformableRegistrationSequence = [
        item(
            SourceFrameOfReferenceUID=moving.grid.frame_of_reference,
            ReferencedImageSequence=instance_references(moving),
            DeformableRegistrationGridSequence=[field],
            **_how(),
        )
    ]
    save(path, tags)


def _only(entries: list[Any]) -> Any:
    if len(entries) != 1:
        raise ValueError(f"it registers {len(entries)} scans to its own; export the registration of one alone")
    return entries[0]


def _matrix(entry: Any) -> np.ndarray:
    return ras_from_lps_transform(
        as_matrix(np.reshape(np.array(entry.FrameOfReferenceTransformationMatrix, float), (4, 4)), None)
    )


def _product(entry: Any) -> np.ndarray:
    """From an entry's world to the object's. The first matrix is applied first."""
    matrices = map(_matrix, entry.MatrixRegistrationSequence[0].MatrixSequence)
    return functools.reduce(lambda done, matrix: matrix @ done, matrices)


def _deformable(entry: Any) -> StoredTransform:
    """``after · (before · x + D(x))``."""
    listed = (entry.get(f"{when}DeformationMatrixRegistrationSequence") for when in ("Pre", "Post"))
    before, after = (_matrix(matrices[0]) if matrices else np.eye(4) for matrices in listed)
    linear = matrix_transform(after @ before)
    if not entry.get("DeformableRegistrationGridSequence"):
        return StoredTransform(linear)
    field = entry.DeformableRegistrationGridSequence[0]
    row, column = np.reshape(np.array(field.ImageOrientationPatient, float), (2, 3))
    axes = np.column_stack([row, column, np.cross(row, column)]) * field.GridResolution
    grid = Grid.from_lps(list(field.GridDimensions), np.array(field.ImagePositionPatient, float), axes)
    if len(field.VectorGridData) != 12 * grid.voxels:
        raise ValueError("it is truncated or damaged")
    vectors = flip_lps_ras(first_axis_first(np.frombuffer(field.VectorGridData, "<f4"), grid.shape))
    vectors, holes = without_holes(vectors, grid)
    deformation = from_displacements(vectors @ np.linalg.inv(before[:3, :3]).T, grid).then(linear)
    return StoredTransform(deformation, grid, holes=holes)


def _registration_object(kind: str, fixed: Stack, moving: Stack) -> Any:
    tags = derived_object(kind, "REG", fixed)
    tags.update({"ContentLabel": "REGISTRATION", "ContentDescription": "", "ContentCreatorName": ""})
    tags.Laterality = fixed.tags.get("Laterality", "")
    refer_to(tags, [fixed, moving])
    if would_identify(moving.tags, fixed):  # by its references, which are what it is for
        tags.PatientIdentityRemoved = "NO"
    return tags


def _how() -> dict[str, Any]:
    return {"RegistrationTypeCodeSequence": [code("125024", "Image Content-based Alignment")]}


def _matrix_item(matrix: np.ndarray) -> Any:
    linear = matrix[:3, :3]
    is_rigid = np.allclose(linear.T @ linear, np.eye(3), atol=1e-5) and np.linalg.det(linear) > 0
    return item(
        FrameOfReferenceTransformationMatrixType="RIGID" if is_rigid else "AFFINE",
        FrameOfReferenceTransformationMatrix=decimals(ras_from_lps_transform(matrix)),
    )
