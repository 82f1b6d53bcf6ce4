"""Lists of pairs and of subjects: CSV, JSON, Decathlon and Learn2Reg, or a folder of scans."""

import difflib
import json
import os
import re
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..files import PathLike, folder_key, reading, split_choice
from ..subjects import PARTS, SIDES, Item, Pair, Subject, column_for
from ..text import blaming_code_page, check_code_page, read_text
from .csv_list import csv_rows
from .folder import folder_rows
from .json_list import json_rows
from .rows import COLUMNS, FILE_COLUMNS, Row, check_id, column_of, default_id


def find_list(datalist: PathLike | None, dataset_dir: PathLike | None) -> Path:
    """``datalist`` where it is typed or else inside ``dataset_dir``; without it, that folder."""
    typed = Path(str(datalist or dataset_dir))
    folder = Path(str(dataset_dir or "."))
    return folder / typed if datalist and not typed.exists() else typed


def read_pairs(path: PathLike) -> list[Pair]:
    path = Path(path) / "dataset.json" if Path(path).is_dir() else Path(path)
    rows = _read_rows(path, for_training=False)
    if "fixed" not in rows[0].cells:
        raise InputError(f"{path}: lists single scans; expected pairs, with the columns 'fixed' and 'moving'")
    return _pairs(rows, path.parent)


def read_training_list(path: PathLike) -> list[Pair] | list[Subject]:
    """What a list or a folder offers for training: listed pairs, or subjects to pair at random."""
    return _cases(*_training_rows(Path(path)))


def read_subjects(source: PathLike | Sequence[Any], name: str) -> dict[str, Subject]:
    """By their ids, from a list or a folder; or from the argument ``name``, with paths, tuples of an image and its
    labels, or dictionaries."""
    if isinstance(source, str | os.PathLike):
        rows, folder = _training_rows(Path(source))
    else:
        rows = _rows_of([as_item(given) for given in source], name)
        folder = Path()
    if not rows or "fixed" in rows[0].cells:
        raise InputError(f"{source if rows else name}: expected single scans, with the column 'image'")
    subjects = [_subject(row, folder, "image") for row in rows]
    names = [default_id(subject.files[0]) for subject in subjects]
    if len(set(map(folder_key, names))) < len(names):  # as in sub-01/T1.nii and sub-02/T1.nii
        names = [default_id(subject.files[0].absolute().parent, subject.files[0]) for subject in subjects]
    return dict(zip(_ids(rows, names), subjects, strict=True))


def cases_of(items: Sequence[Any], name: str) -> list[Pair] | list[Subject]:
    """From the dictionaries that a config holds under the id ``name``. Their paths count from the working directory."""
    if isinstance(items, str) or not isinstance(items, Sequence) or not all(isinstance(x, Mapping) for x in items):
        raise InputError(f"{name}: expected a list of dictionaries, with the keys 'fixed' and 'moving', or 'image'")
    rows = _rows_of(items, name)
    _refuse_near_misses(rows, name)
    return _cases(rows, Path()) if rows else []


def pairs_of(items: Sequence[Any], name: str) -> list[Pair]:
    """Like :func:`cases_of`, where single scans will not do."""
    cases = cases_of(items, name)
    if not all(isinstance(case, Pair) for case in cases):
        raise InputError(f"{name}: lists single scans; expected pairs, with the keys 'fixed' and 'moving'")
    return [case for case in cases if isinstance(case, Pair)]


def as_item(subject: Any) -> Item:
    """A subject as a dictionary. It may be given as one, as an image, or as a tuple of an image and its labels."""
    if isinstance(subject, Mapping):
        return dict(subject)
    if isinstance(subject, tuple | list):
        return dict(zip(("image", "label"), subject, strict=False))
    return {"image": subject}


def _rows_of(items: Sequence[Mapping[str, Any]], name: str) -> list[Row]:
    rows = [Row(f"{name}, entry {number}", dict(item)) for number, item in enumerate(items, start=1)]
    return [Row(row.where, _named(row)) for row in rows]


def _training_rows(path: Path) -> tuple[list[Row], Path]:
    """The rows, and the folder from which their paths count."""
    if path.is_dir() and (path / "dataset.json").is_file():
        path /= "dataset.json"
    return (folder_rows(path), path) if path.is_dir() else (_read_rows(path, for_training=True), path.parent)


def _cases(rows: list[Row], folder: Path) -> list[Pair] | list[Subject]:
    return _pairs(rows, folder) if "fixed" in rows[0].cells else [_subject(row, folder, "image") for row in rows]


def _read_rows(path: Path, for_training: bool) -> list[Row]:
    with reading(path, "a list"):
        text, code_page = read_text(path)
        suffix = path.suffix.lower()
        is_json = suffix == ".json" or (suffix != ".csv" and text.lstrip().startswith(("[", "{")))
        with blaming_code_page(code_page):
            rows = json_rows(json.loads(text), path, for_training) if is_json else csv_rows(text, path)
        rows = [Row(row.where, _named(row)) for row in rows]
    check_code_page(path, code_page, _missing_files(rows, path.parent))
    if not rows:
        raise InputError(f"{path}: lists nothing")
    _refuse_near_misses(rows, str(path))
    return rows


def _refuse_near_misses(rows: list[Row], source: str) -> None:
    """A mistyped column would drop its masks or labels. Beside the column that it is like, it is the user's own."""
    columns = set().union(*(row.cells for row in rows))
    for column in columns - set(COLUMNS):
        close = difflib.get_close_matches(column_of(str(column)), COLUMNS, 1, cutoff=0.85)
        if close and close[0] not in columns:
            raise InputError(
                f"{source}: has the unknown column {column!r}; did you mean {close[0]!r}? If not, rename it"
            )


def _named(row: Row) -> dict[str, Any]:
    cells = {name if (name := column_of(str(key))) in COLUMNS else key: value for key, value in row.cells.items()}
    for column in set(cells) & set(COLUMNS):
        value = cells[column]
        is_channels = isinstance(value, list | tuple) and column in ("image", *SIDES)
        for name in value if is_channels else [value]:
            if not isinstance(name, str | int | os.PathLike | None) or "\0" in str(name):
                raise InputError(f"{row.where}: expected text for {column!r}, got {reprlib.repr(value)}")
        cells[column] = list(map(str, value)) if is_channels else "" if value is None else str(value).strip()
    return cells


def _missing_files(rows: list[Row], folder: Path) -> Iterator[str]:
    cells = (row.cells.get(column) or [] for row in rows for column in FILE_COLUMNS)
    names = (name for cell in cells for name in _channel_names(cell, folder))
    return (name for name in names if not split_choice(_locate(name, folder))[0].exists())


def _locate(name: str, folder: Path) -> Path:
    slashed = os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111  (pathlib raises for an unknown user)
    spellings = [slashed, name, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    return folder / next((spelling for spelling in spellings if os.path.exists(folder / spelling)), slashed)


def _subject(row: Row, folder: Path, column: str) -> Subject:
    if not row.cells.get(column):
        raise InputError(f"{row.where}: has no {column!r}")
    channels = tuple(_locate(name, folder) for name in _channel_names(row.cells[column], folder))
    names = {part: row.cells.get(column_for(column, part)) for part in PARTS if (column, part) != ("image", "exclude")}
    parts = {part: _locate(name, folder) for part, name in names.items() if name}
    others = {key: _file_or_value(value, folder) for key, value in row.cells.items() if key not in COLUMNS}
    image = channels if len(channels) > 1 else channels[0]
    return Subject(image, **parts, points_space=row.cells.get("points_space") or None, others=others)


def _channel_names(cell: str | list[str], folder: Path) -> list[str]:
    """A cell lists the files of several channels with ``;`` or ``|`` between them, unless it names one file."""
    if isinstance(cell, list):
        return cell
    if os.path.exists(_locate(cell, folder)):
        return [cell]
    return [name.strip() for name in re.split("[;|]", cell) if name.strip()] or [cell]


def _file_or_value(value: Any, folder: Path) -> Any:
    names_a_file = isinstance(value, str) and "\0" not in value and os.path.isfile(_locate(value, folder))
    return str(_locate(value, folder)) if names_a_file else value


def _pairs(rows: list[Row], folder: Path) -> list[Pair]:
    sides = [[_subject(row, folder, side) for side in ("fixed", "moving")] for row in rows]
    ids = _ids(rows, [default_id(fixed.files[0], moving.files[0]) for fixed, moving in sides])
    return [Pair(name, *subjects) for name, subjects in zip(ids, sides, strict=True)]


def _ids(rows: list[Row], defaults: list[str]) -> Iterator[str]:
    names = [row.cells.get("id") or default for row, default in zip(rows, defaults, strict=True)]
    counts = Counter(map(folder_key, names))
    taken = dict[str, str]()
    for number, (row, name) in enumerate(zip(rows, names, strict=True), start=1):
        if not row.cells.get("id") and counts[folder_key(name)] > 1:
            name = f"{name}_{number}"
        check_id(name, row.where)
        if (earlier := taken.setdefault(folder_key(name), row.where)) != row.where:
            raise InputError(f"{row.where}: the id {name!r} collides with that of {earlier}")
        yield name
