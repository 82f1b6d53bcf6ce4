"""Plain tables of points, such as Learn2Reg's and DIR-Lab's."""

import csv
import io
import re
from dataclasses import dataclass

import numpy as np

from ..files import as_text
from ..text import column_name, table_rows

_HEADED_SPACES = {"xyz": None, "ijk": None, "ras": "ras", "lps": "lps"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class PointTable:
    """A file's own numbers ``(N, 2 or 3)``, their space if it is stated, and the points' names if it has any."""

    values: np.ndarray
    space: str | None
    layout: str  # fcsv, json, elastix, headed or bare
    names: list[str] | None = None

    def named_rows(self) -> list[tuple[str, list[float]]]:
        names = self.names or [f"P-{number}" for number in range(1, len(self.values) + 1)]
        return list(zip(names, np.round(self.values, 6).tolist(), strict=True))


def parse_table(text: str) -> PointTable:
    # A spreadsheet's error, such as #DIV/0! or #N/A, is a damaged point and no comment.
    text = re.sub(r"(?im)^[ \t]*(#(?![\w/]+[!?]|N/A)|sep=).*", "", text)
    last_line = text.strip().rpartition("\n")[2]
    delimiter = next((mark for mark in ";\t|" if mark in last_line), " ")
    if delimiter == " " and "," in last_line and not re.search(r"\d +[+-]?\d", last_line):
        delimiter = ","
    rows = table_rows(text, delimiter)
    for index, (_, cells) in enumerate(rows):
        columns = [column_name(cell) for cell in cells]
        for axes, space in _HEADED_SPACES.items():
            if set(axes[:2]) <= set(columns):
                values, names = named_columns(rows[index + 1 :], columns, axes if axes[2] in columns else axes[:2])
                return PointTable(values, space, "headed", names)
    # Leading lines without a number are titles. One with a number may be a damaged point, and must not be lost.
    while rows and not any(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in rows[0][1]):
        rows.pop(0)
    filled = sorted({column for _, cells in rows for column, cell in enumerate(cells) if cell})
    return PointTable(numbers([(line, _pick(cells, filled)) for line, cells in rows]), None, "bare")


def named_columns(
    rows: list[tuple[int, list[str]]], columns: list[str], axes: str
) -> tuple[np.ndarray, list[str] | None]:
    values = numbers([(line, _pick(cells, [columns.index(axis) for axis in axes])) for line, cells in rows])
    if "label" not in columns:
        return values, None
    return values, [_pick(cells, [columns.index("label")])[0] for _, cells in rows]


def _pick(cells: list[str], columns: list[int]) -> list[str]:
    return [cells[column] if column < len(cells) else "" for column in columns]


def numbers(rows: list[tuple[int, list[str]]]) -> np.ndarray:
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
    if table.layout != "headed":
        return delimited([row for _, row in table.named_rows()], delimiter)
    axes = (table.space if table.space in _HEADED_SPACES else "ijk")[: table.values.shape[1]]
    return delimited([["label", *axes], *([as_text(name), *row] for name, row in table.named_rows())], delimiter)


def delimited(rows: list[list], delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()
