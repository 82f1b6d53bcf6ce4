"""A transform from wherever a registration tool left it."""

from dataclasses import replace
from pathlib import Path

from ...errors import InputError
from ..files import PathLike, is_litter, read_json_object
from ..images import image_files
from .ants import is_transform_file, read_ants_folder, stage_of
from .formats import read_file
from .npz import FILE_NAME, read_transform
from .per_volume import transforms_by_volume
from .transform import StoredTransform


def open_transform(path: PathLike) -> StoredTransform:
    """From a file that states its own coordinates, our result folder, or a folder of fields or of ANTs' output."""
    path = Path(path)
    if not path.is_dir():
        return _with_its_results_findings(path, read_file(path))
    if (path / FILE_NAME).exists():
        return read_transform(path / FILE_NAME)
    if by_volume := transforms_by_volume(path):
        raise InputError(f"{path}: holds a transform for each volume of a series; name one, such as {by_volume[0]}")
    files = [file for file in sorted(path.iterdir()) if file.is_file() and not is_litter(file)]
    if forward := _only(files, "forward."):
        if stages := [file.name for file in files if stage_of(file) and file.name != "affine.mat"]:
            raise InputError(f"{path}: holds both {forward.name} and {stages[0]}; name the file that is meant")
        inverse = _only(files, "inverse.")
        return read_file(forward).with_way_back(read_file(inverse) if inverse else None)
    return read_ants_folder(path, files)


def transform_files(path: PathLike) -> list[Path]:
    """The files that hold a transform. Its folder may have others, such as warped images."""
    path = Path(path)
    if not path.is_dir():
        return image_files(path)
    if by_volume := transforms_by_volume(path):
        return by_volume
    files = [file for file in path.iterdir() if file.is_file()]
    return [x for x in files if x.name.startswith((FILE_NAME, "forward.", "inverse.")) or is_transform_file(x)]


def _with_its_results_findings(file: Path, transform: StoredTransform) -> StoredTransform:
    """A field or a matrix in one of our result folders is no more certain than the exact transform beside it."""
    is_exported = file.name in read_json_object(file.with_name("metrics.json")).get("files", ())
    if not is_exported or file.name == FILE_NAME or not file.with_name(FILE_NAME).is_file():
        return transform
    exact = read_transform(file.with_name(FILE_NAME))
    return replace(transform, doubts=exact.doubts, coverage=exact.coverage if "forward" in file.name else None)


def _only(files: list[Path], start: str) -> Path | None:
    found = [file for file in files if file.name.startswith(start) and file.suffix not in (".raw", ".zraw")]
    if len(found) > 1:
        raise InputError(
            f"{found[0].parent}: holds both {found[0].name} and {found[1].name}; expected one registration"
        )
    return found[0] if found else None
