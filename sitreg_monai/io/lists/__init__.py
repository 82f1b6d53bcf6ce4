"""Lists of pairs and of subjects: CSV, JSON, Decathlon and Learn2Reg, or a folder of scans."""

import difflib
import json
import os
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

from ...errors import InputError, warn
from ..files import PathLike, reading
from ..text import parsed_decodings
from .cases import COLUMNS, FILE_COLUMNS, PARTS, Pair, Row, Subject, check_id, column_of, default_id, folder_key
from .csv_list import csv_rows
from .folder import folder_rows
from .json_list import json_rows


def find_list(datalist: PathLike | None, dataset_dir: PathLike | None) -> Path:
    """``datalist`` where it is typed or else inside ``dataset_dir``; without it, that folder."""
    typed, folder = Path(str(datalist or dataset_dir)), Path(str(dataset_dir or "."))
    return folder / typed if datalist and not typed.exists() else typed


def read_pairs(path: PathLike) -> list[Pair]:
    path = Path(path) / "dataset.json" if Path(path).is_dir() else Path(path)
    rows = _read_rows(path, for_training=False)
    if "fixed" not in rows[0].cells:
        raise InputError(f"{path}: lists single scans; expected pairs, with the columns 'fixed' and 'moving'")
    return _pairs(rows, path.parent)


def read_training_list(path: PathLike) -> list[Pair] | list[Subject]:
    """What a list or a folder offers for training: listed pairs, or subjects to pair at random."""
    path = Path(path)
    if path.is_dir() and (path / "dataset.json").is_file():
        path /= "dataset.json"
    rows, folder = (folder_rows(path), path) if path.is_dir() else (_read_rows(path, for_training=True), path.parent)
    if "fixed" in rows[0].cells:
        return _pairs(rows, folder)
    return [_subject(row, folder, "image", "") for row in rows]


def _read_rows(path: Path, for_training: bool) -> list[Row]:
    """Of the code pages that a legacy file may be in, the one under which most of its files exist is taken."""

    def parse(text: str) -> list[Row]:
        suffix = path.suffix.lower()
        is_json = suffix == ".json" or (suffix != ".csv" and text.lstrip().startswith(("[", "{")))
        rows = json_rows(json.loads(text), path, for_training) if is_json else csv_rows(text, path)
        return [Row(row.where, _named(row)) for row in rows]

    with reading(path, "a list"):
        rows, code_page = max(parsed_decodings(path, parse), key=lambda option: _files_found(option[0], path.parent))
    if code_page:
        warn(str(path), f"is not Unicode and was read as {code_page}; save it as UTF-8 if names look wrong")
    if not rows:
        raise InputError(f"{path}: lists nothing")
    for column in set().union(*(row.cells for row in rows)) - set(COLUMNS):
        if close := difflib.get_close_matches(column, COLUMNS, 1, cutoff=0.85):
            warn(str(path), f"the column '{column}' is ignored; did you mean '{close[0]}'?")
    return rows


def _named(row: Row) -> dict[str, Any]:
    cells = {column_of(key): value for key, value in row.cells.items()}
    for column in set(cells) & set(COLUMNS):
        value = cells[column]
        if not isinstance(value, str | int | None) or "\0" in str(value):
            raise InputError(f"{row.where}: expected text for '{column}', got {value!r}")
        cells[column] = "" if value is None else str(value).strip()
    return cells


def _files_found(rows: list[Row], folder: Path) -> int:
    names = (row.cells.get(column) for row in rows for column in FILE_COLUMNS)
    return sum(os.path.exists(_locate(name, folder)) for name in names if name and not name.isascii())  # noqa: PTH110


def _locate(name: str, folder: Path) -> Path:
    slashed = os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111  (pathlib raises for an unknown user)
    spellings = [slashed, name, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    return folder / next((spelling for spelling in spellings if os.path.exists(folder / spelling)), slashed)  # noqa: PTH110


def _subject(row: Row, folder: Path, column: str, prefix: str) -> Subject:
    if not row.cells.get(column):
        raise InputError(f"{row.where}: has no '{column}'")
    label, mask, points = (_locate(name, folder) if (name := row.cells.get(prefix + part)) else None for part in PARTS)
    return Subject(_locate(row.cells[column], folder), label, mask, points, row.cells.get("points_space") or None)


def _pairs(rows: list[Row], folder: Path) -> list[Pair]:
    sides = [[_subject(row, folder, side, f"{side}_") for side in ("fixed", "moving")] for row in rows]
    names = [row.cells.get("id") or default_id(f.image, m.image) for row, (f, m) in zip(rows, sides, strict=True)]
    counts = Counter(map(folder_key, names))
    pairs: list[Pair] = []
    taken: dict[str, str] = {}
    for number, (row, name, (fixed, moving)) in enumerate(zip(rows, names, sides, strict=True), start=1):
        if not row.cells.get("id") and counts[folder_key(name)] > 1:
            name = f"{name}_{number}"
        check_id(name, row.where)
        if (earlier := taken.setdefault(folder_key(name), row.where)) != row.where:
            raise InputError(f"{row.where}: the id {name!r} collides with that of {earlier}")
        pairs.append(Pair(name, fixed, moving))
    return pairs
