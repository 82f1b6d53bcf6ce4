"""Points as a file has them, and plain tables of them, such as Learn2Reg's and DIR-Lab's."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType

import numpy as np

from ..files import as_text
from ..images.header import millimetres_in
from ..text import DELIMITERS, column_name, table_rows

Rows = list[tuple[int, list[str]]]
_HEADED_SPACES = MappingProxyType({"xyz": None, "ijk": None, "ras": "ras", "lps": "lps"})
_NUMBER = re.compile(r"[+-]?(\d+(?:\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_AXIS = re.compile(
    r"(?:(?:position|pos|coord|point)_?)?([xyzijkraslp])(?:_?[\[(]?(mm|cm|um|µm|μm|px|pixels?|voxels?)[\])]?)?"
)
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(total|sum|mean|average|median|min|max|sd|std|stdev|count|summe|gesamt|mittelwert)s?:?"
)
_NAME_COLUMNS = ("name", "landmark", "label", "point", "marker", "fiducial", "id")


@dataclass(frozen=True)
class PointTable:
    """A file's points ``(N, 2 or 3)`` in its own space, NaN where one was not placed.

    Attributes:
        space: if the file states it.
        rewritten: gives the file's text with other coordinates, and in a table perhaps with another delimiter.
        notes: what a reader should be warned of.
        is_in_itk: they come from 3D Slicer or elastix, and so lie where ITK places their image.
    """

    values: np.ndarray
    space: str | None
    layout: str  # fcsv, json, elastix or table
    names: list[str] | None = None
    rewritten: Callable[[np.ndarray, str | None], str] | None = None
    notes: list[str] = field(default_factory=list)
    is_in_itk: bool = False

    def named_rows(self) -> list[tuple[str, list[float]]]:
        """The points that are placed."""
        names = self.names or [f"P-{number}" for number in range(1, len(self.values) + 1)]
        return [
            (name, row.tolist())
            for name, row in zip(names, self.values.round(6), strict=True)
            if np.isfinite(row).all()
        ]


def parse_table(text: str, ndim: int) -> PointTable:
    """``ndim``, that of the image, tells a running index from a coordinate."""
    # A spreadsheet's error, such as #DIV/0! or #N/A, is a damaged point and no comment.
    body = re.sub(r"(?im)^[ \t]*(#(?![\w/]+[!?]|N/A)|sep=).*", "", text)
    last_line = re.sub(r'"[^"]*"', "text", body).strip().rpartition("\n")[2]
    delimiter = next((mark for mark in ";\t|" if mark in last_line), " ")
    if delimiter == " " and "," in last_line and not re.search(r"\d +[+-]?\d", last_line):
        delimiter = ","
    notes: list[str] = []
    every_row = table_rows(body, delimiter)
    every_row = sorted(every_row + _named_with_a_hash(text, every_row, delimiter, notes))
    rows = [row for row in every_row if not _is_summary(row[1], every_row[0][1])]
    dropped = [row for row in every_row if _is_summary(row[1], every_row[0][1])]
    notes += [f"line {line}, {next(filter(None, cells))!r}, is no point and is left out" for line, cells in dropped]
    space = None
    unit = 1.0
    columns = list[str]()
    for index, (_, cells) in enumerate(rows):
        named = [_AXIS.fullmatch(column_name(cell)) for cell in cells]
        columns = [found[1] if found else column_name(cell) for found, cell in zip(named, cells, strict=True)]
        if axes := next((axes for axes in _HEADED_SPACES if set(axes[:2]) <= set(columns)), None):
            places = [columns.index(x) for x in axes if x in columns]
            space = _HEADED_SPACES[axes]
            rows = rows[index + 1 :]
            stated = named[places[0]][2] or ""  # type: ignore[index]
            unit = millimetres_in(stated) if stated.endswith("m") else 1.0
            break
    else:
        # Leading lines without a number are titles. One with a number may be a damaged point, and must not be lost.
        rows = list(itertools.dropwhile(lambda row: not any(map(is_number, row[1])), rows))
        columns, places = _bare_columns(rows, ndim, notes)
    values, names = named_columns(rows, columns, places)

    def rewritten(new: np.ndarray, other: str | None) -> str:
        changed = with_coordinates(rows, places, new / unit, (other or delimiter) != ",")
        return with_rows(text, dict(every_row) | changed | {line: None for line, _ in dropped}, other or delimiter)

    return PointTable(values * unit, space, "table", names, rewritten, notes)


def _named_with_a_hash(text: str, rows: Rows, delimiter: str, notes: list[str]) -> Rows:
    """The lines like ``#14,3,4,10``, in a table that starts its rows with a name. Otherwise they are comments."""
    if not rows or all(is_number(cells[0]) for _, cells in rows[-2:]) or _AXIS.fullmatch(column_name(rows[0][1][0])):
        return []
    width = len(rows[-1][1])
    taken = {line for line, _ in rows}
    found = []
    for line, content in enumerate(text.split("\n"), 1):
        if line in taken or not content.lstrip().startswith("#"):
            continue
        ((_, cells),) = table_rows(content, delimiter)
        if len(cells) != width or sum(map(is_number, cells[1:])) < 2:
            continue
        if re.match(r"#[^\s#]", cells[0]):
            found.append((line, cells))
        else:
            notes.append(f"line {line} looks like a point, but is taken as a comment; quote its name if it is one")
    if found:
        notes.append(f"{len(found)} of its lines start with #, such as {found[0][1][0]!r}, and are taken as points")
    return found


def _is_summary(cells: list[str], header: list[str]) -> bool:
    return cells is not header and bool(_SUMMARY.fullmatch(next(filter(None, cells))))


def _bare_columns(rows: Rows, ndim: int, notes: list[str]) -> tuple[list[str], list[int]]:
    """Names for the columns of a table without a header, and which of them are coordinates."""
    filled = sorted({column for _, cells in rows for column, cell in enumerate(cells) if cell})
    columns = [""] * (max(filled, default=0) + 1)
    for end in filled[-1:] + filled[:1] if len(filled) > 2 else ():
        if all(
            re.match(r"#|[^\W\d]", _pick(cells, [end])[0]) and cells[end].lower() not in ("nan", "inf")
            for _, cells in rows
        ):
            columns[end] = "name" if "name" not in columns else ""
            filled.remove(end)
    first = [_pick(cells, filled[:1]) for _, cells in rows]
    if any(first == [[str(start + i)] for i in range(len(rows))] for start in (0, 1)) and len(rows) > 1:
        if len(filled) == 4 or (len(filled) == 3 and ndim == 2 and len({_pick(x, filled[2:])[0] for _, x in rows}) > 1):
            filled.pop(0)
        elif len(rows) > 3:
            notes.append("its first column counts the rows, but is taken as a coordinate, since it has no more")
    return columns, filled


def named_columns(rows: Rows, columns: list[str], places: list[int]) -> tuple[np.ndarray, list[str] | None]:
    """The coordinates in the columns at ``places``, and the points' names."""

    def cell(cells: list[str], column: str) -> str:
        return _pick(cells, [columns.index(column)])[0] if column in columns else ""

    def is_placed(cells: list[str]) -> bool:
        return (
            any(_pick(cells, places))
            and cell(cells, "defined") != "0"
            and cell(cells, "position_status") not in ("0", "1", "3")
        )

    placed = np.array([is_placed(cells) for _, cells in rows], bool)
    values = np.full((len(rows), len(places)), np.nan)
    if placed.any():
        values[placed] = numbers(
            [(line, _pick(cells, places)) for (line, cells), x in zip(rows, placed, strict=True) if x]
        )
    return values, _names(rows, columns, places)


def _names(rows: Rows, columns: list[str], places: list[int]) -> list[str] | None:
    """From a column with a title for names, or else from one of words. One that tells all points apart goes first."""
    texts = {column: [_pick(cells, [column])[0] for _, cells in rows] for column in range(len(columns))}
    titled = [texts[columns.index(title)] for title in _NAME_COLUMNS if title in columns]
    if "ow" in columns:  # the id in 3D Slicer's files is its own count, and says nothing of the anatomy
        return titled[0] if titled else None
    worded = [own for column, own in texts.items() if column not in places and not any(map(is_number, own))]
    distinct = (names for names in titled + worded if all(names) and len(set(names)) == len(names))
    return next(distinct, titled[0] if titled else None)


def with_coordinates(rows: Rows, places: list[int], values: np.ndarray, commas: bool) -> dict[int, list[str]]:
    """By line, the cells of the placed points. Decimal ``commas`` are kept where they may be."""
    mark = "," if commas and any("," in cell for _, cells in rows for cell in _pick(cells, places)) else "."
    changed = {}
    for (line, cells), point in zip(rows, np.round(values, 6) + 0.0, strict=True):
        if np.isfinite(point).all():
            new = dict(zip(places, (str(x).replace(".", mark) for x in point.tolist()), strict=True))
            changed[line] = [new.get(column, cell) for column, cell in enumerate(cells)]
    return changed


def with_rows(text: str, rows: Mapping[int, list[str] | None], other: str, guarded: bool = True) -> str:
    """``text`` with the rows that end at these lines replaced, or removed, and with the ``other`` delimiter.

    ``guarded`` text is not run by a spreadsheet.
    """
    lines = [
        f"{line}\n" for line in re.sub(r"(?im)^sep=.", lambda _: f"sep={other}", text).removesuffix("\n").split("\n")
    ]
    lines = [line if line.strip(f"{DELIMITERS} \n") else "\n" for line in lines]
    for line, cells in rows.items():
        for earlier in range(line - 1 - sum(cell.count("\n") for cell in cells or ()), line):
            lines[earlier] = ""
        if cells is not None:
            lines[line - 1] = delimited(
                [[cell if is_number(cell) or cell == "-" or not guarded else as_text(cell) for cell in cells]], other
            )
    return "".join(lines)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".").replace("−", "-")))


def _pick(cells: list[str], columns: list[int]) -> list[str]:
    return [cells[column] if column < len(cells) else "" for column in columns]


def numbers(rows: Rows) -> np.ndarray:
    values = []
    decimal_points = any("." in cell for _, cells in rows for cell in cells)
    for line, cells in rows:
        spelt = [(cell if decimal_points else cell.replace(",", ".")).replace("−", "-") for cell in cells]
        for cell, number in zip(cells, spelt, strict=True):
            if not _NUMBER.fullmatch(number):
                raise ValueError(f"line {line}: expected a number, got {cell!r}")
        if len(cells) != len(rows[0][1]):
            raise ValueError(f"line {line}: expected {len(rows[0][1])} coordinates, got {len(cells)}")
        values.append([float(number) for number in spelt])
    return np.array(values)


def format_table(table: PointTable, delimiter: str) -> str:
    axes = (table.space if table.space and table.space in _HEADED_SPACES else "ijk")[: table.values.shape[1]]
    return delimited([["label", *axes], *([as_text(name), *row] for name, row in table.named_rows())], delimiter)


def delimited(rows: Sequence[Sequence], delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()
