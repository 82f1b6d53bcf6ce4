"""The files of a series, however a user names them."""

import os
from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from ..files import PathLike, is_litter, reading
from ..images import dicom, is_image, is_scan
from ..images.series import Series, in_natural_order
from ..text import check_code_page, read_text
from . import read_subjects


def open_series(source: PathLike | Sequence[PathLike]) -> Series:
    """From one file, several files, a folder of them, or a list."""
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else [Path(path) for path in source]
    if not paths:
        raise InputError("series: expected at least one file")
    if len(paths) > 1:
        return Series.of(f"{paths[0]} to {paths[-1]}", paths)
    return Series.of(str(paths[0]), _files_in(paths[0]))


def _files_in(path: Path) -> list[Path]:
    if path.is_dir():
        scans = [file for file in path.iterdir() if not is_litter(file) and is_scan(file)]
        return in_natural_order(scans) if scans and not any(map(dicom.is_dicom, scans)) else [path]
    if path.suffix.lower() in (".csv", ".json"):
        return [file for subject in read_subjects(path, "series").values() for file in subject.files]
    if path.suffix.lower() == ".txt" and not is_image(path):
        with reading(path, "a list of files"):
            text, code_page = read_text(path)
            lines = text.splitlines()
            if not any(map(str.strip, lines)):
                raise ValueError("it lists nothing")
        names = [line.strip() for line in lines if line.strip()]
        check_code_page(path, code_page, [name for name in names if not (path.parent / name).exists()])
        return [path.parent / name for name in names]
    return [path]
