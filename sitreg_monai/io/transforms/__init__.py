"""A transform from wherever a registration tool left it."""

from pathlib import Path

from ...errors import InputError
from ...geometry import Deformation
from ...geometry.fields import from_displacements
from ..files import PathLike
from .fields import read_field
from .itk import read_itk_affine
from .npz import FILE_NAME, Transform, read_transform


def open_transform(path: PathLike) -> Transform:
    """From our file or result folder, an ITK field, a folder of ITK fields, or a folder of ANTs' output."""
    path = Path(path)
    if not path.is_dir():
        return read_transform(path) if path.suffix.lower() == ".npz" else _from_fields(path, None)
    if (path / FILE_NAME).exists():
        return read_transform(path / FILE_NAME)
    if forward := _only(path, "forward.*"):
        return _from_fields(forward, _only(path, "inverse.*"))
    if warp := _only(path, "*[0-9]Warp.nii*"):
        deformation, fixed, _ = _from_fields(warp, _only(path, "*[0-9]InverseWarp.nii*"))
        matrix = _only(path, "*GenericAffine.mat")
        # Both of ANTs' fields lie on the fixed grid.
        return Transform(deformation.then(read_itk_affine(matrix)) if matrix else deformation, fixed, None)
    raise InputError(f"{path}: holds no {FILE_NAME}, forward.nii.gz or ANTs *Warp.nii.gz")


def _from_fields(forward: Path, inverse: Path | None) -> Transform:
    displacements, fixed = read_field(forward)
    there = from_displacements(displacements, fixed)
    if inverse is None:
        return Transform(there, fixed, None)
    displacements, moving = read_field(inverse)
    return Transform(Deformation(there.steps, from_displacements(displacements, moving).steps), fixed, moving)


def _only(folder: Path, pattern: str) -> Path | None:
    found = sorted(folder.glob(pattern))
    if len(found) > 1:
        raise InputError(f"{folder}: holds both {found[0].name} and {found[1].name}; expected one registration")
    return found[0] if found else None
