"""A transform from wherever a registration tool left it."""

from pathlib import Path

from ...errors import InputError, warn
from ..files import PathLike, is_litter
from .ants import read_ants_folder, stage_of
from .fields import read_field_transform
from .itk import is_itk_transform, read_itk_transform
from .npz import FILE_NAME, Transform, both_ways, read_transform


def open_transform(path: PathLike) -> Transform:
    """From our file or result folder, a field, a transform of ITK's, or a folder of fields or of ANTs' output."""
    path = Path(path)
    if not path.is_dir():
        return _from_file(path)
    if (path / FILE_NAME).exists():
        return read_transform(path / FILE_NAME)
    files = [file for file in sorted(path.iterdir()) if file.is_file() and not is_litter(file)]
    if forward := _only(files, "forward."):
        if stages := [file.name for file in files if stage_of(file) and file.name != "affine.mat"]:
            warn(str(path), f"{forward.name} is taken as the whole transform, without {', '.join(stages)}")
        inverse = _only(files, "inverse.")
        return both_ways(_from_file(forward), inverse and _from_file(inverse))
    return read_ants_folder(path, files)


def _from_file(path: Path) -> Transform:
    if path.suffix.lower() == ".npz":
        return read_transform(path)
    return (
        read_itk_transform(path)
        if is_itk_transform(path) or path.suffix.lower() == ".txt"
        else read_field_transform(path)
    )


def _only(files: list[Path], start: str) -> Path | None:
    found = [file for file in files if file.name.startswith(start) and file.suffix not in (".raw", ".zraw")]
    if len(found) > 1:
        raise InputError(
            f"{found[0].parent}: holds both {found[0].name} and {found[1].name}; expected one registration"
        )
    return found[0] if found else None
