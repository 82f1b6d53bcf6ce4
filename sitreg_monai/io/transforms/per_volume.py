"""A transform for each volume of a series: our motion correction's, fMRIPrep's, AFNI's or MCFLIRT's."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...geometry import Grid
from ..files import PathLike, read_json_object, reading
from .formats import placed_matrix, read_placed, text_of
from .itk import read_itk_series
from .matrices import as_matrix, bare_numbers
from .npz import read_transform
from .transform import StoredTransform

RECORD = "motion.json"
FORMAT = "sitreg-motion"
VERSION = 1

Reader = Callable[[Grid | None, Grid | None], StoredTransform]


class ByVolume(NamedTuple):
    """Each of the ``readers`` takes the fixed and the moving grid. They need those if a ``tool`` is named."""

    readers: Sequence[Reader]
    tool: str | None = None
    doubts: Sequence[str] = ()


def transform_name(index: int, ending: str = ".npz") -> str:
    return f"transforms/{index:04}{ending}"


def mcflirt_name(index: int) -> str:
    return f"MAT_{index:04}"


def transforms_by_volume(path: PathLike) -> list[Path]:
    """The files in the folder of a motion correction, ours or MCFLIRT's. There are none for any other path."""
    if not Path(path, RECORD).is_file() or not Path(path, "transforms").is_dir():
        return _of_mcflirt(Path(path))
    record = read_json_object(Path(path, RECORD))
    if record.get("format") != FORMAT:
        raise InputError(f"{path}: is unfinished or damaged; correct the series again")
    if record["version"] > VERSION:
        raise InputError(f"{path}: has format version {record['version']}; this release reads up to {VERSION}")
    return [Path(path, transform_name(index)) for index in range(record["volumes"])]


def open_by_volume(path: Path) -> ByVolume | None:
    """``None`` for a single transform."""
    files = transforms_by_volume(path)
    if files and files[0].suffix == ".npz":
        return ByVolume([partial(_ours, file) for file in files], doubts=motion_doubts(path))
    if files:
        return ByVolume([partial(read_placed, file, "fsl") for file in files], "fsl")
    if not path.is_file():
        return None
    if matrices := read_itk_series(path):
        return ByVolume([matrix.between for matrix in matrices])
    with reading(path, "a transform"):
        rows = bare_numbers(text_of(path))
    if rows is None or rows.shape[1] != 12 or len(rows) == 1:
        return None
    return ByVolume([partial(_of_afni, path, row) for row in rows], "afni")


def motion_doubts(folder: Path) -> list[str]:
    """What our motion correction says against the transforms of single volumes."""
    doubts = read_json_object(folder / RECORD).get("doubts", {})
    return [f"volume {index}: {doubt}" for index, doubt in doubts.items()]


def _of_mcflirt(folder: Path) -> list[Path]:
    names = {file.name for file in folder.glob("MAT_*") if re.fullmatch(r"MAT_\d{4,}", file.name)}
    expected = [mcflirt_name(index) for index in range(len(names))]
    if missing := sorted(set(expected) - names):
        raise InputError(f"{folder}: lacks {missing[0]}, the matrix of one of its volumes")
    return [folder / name for name in expected]


def _ours(file: Path, *_: Grid | None) -> StoredTransform:
    return read_transform(file)


def _of_afni(path: Path, row: np.ndarray, fixed: Grid | None, moving: Grid | None) -> StoredTransform:
    with reading(path, "a transform"):
        return placed_matrix(path, as_matrix(row[None], "afni"), "afni", fixed, moving)
