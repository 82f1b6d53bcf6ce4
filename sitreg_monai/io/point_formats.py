"""The text of point files: 3D Slicer, elastix, and plain tables such as Learn2Reg's and DIR-Lab's."""

import csv
import io
import json
import re
from dataclasses import dataclass

import numpy as np

from .files import as_text
from .text import DELIMITERS, column_name, table_rows

_SLICER_SPACES = {"0": "ras", "ras": "ras", "1": "lps", "lps": "lps", "2": "voxel", "ijk": "voxel"}
_SLICER_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.0.json#"
)
_HEADED_SPACES = {"xyz": None, "ijk": None, "ras": "ras", "lps": "lps"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class PointTable:
    """A file's own numbers ``(N, 2 or 3)``, their space if it is stated, and the points' names if it has any."""

    values: np.ndarray
    space: str | None
    layout: str  # fcsv, json, elastix, headed or bare
    names: list[str] | None = None


def parse_points(text: str) -> PointTable:
    start = text.lstrip().lower()
    if start.startswith("{"):
        table = _parse_markups(text)
    elif re.search(r'(?im)^\s*"?#\s*(markups fiducial|fiducial list|columns\s*=|coordinatesystem\s*=)', text):
        table = _parse_fcsv(text)
    elif re.match(r"(point|index)[ \t,;]*\n", start):
        table = _parse_elastix(text)
    else:
        table = _parse_table(text)
    if not len(table.values):
        raise ValueError("it has no points")
    if table.values.ndim != 2 or table.values.shape[1] not in (2, 3) or not np.isfinite(table.values).all():
        raise ValueError("expected two or three finite coordinates for each point")
    return table


def format_points(table: PointTable, delimiter: str) -> str:
    rows = np.round(table.values, 6).tolist()
    names = table.names or [f"P-{number}" for number in range(1, len(rows) + 1)]
    space = str(table.space)
    if table.layout == "json":
        points = [{"label": name, "position": row} for name, row in zip(names, rows, strict=True)]
        markup = {"type": "Fiducial", "coordinateSystem": space.upper(), "controlPoints": points}
        return json.dumps({"@schema": _SLICER_SCHEMA, "markups": [markup]}, indent=2) + "\n"
    text = io.StringIO()
    if table.layout == "fcsv":
        text.write(f"# Markups fiducial file version = 4.11\n# CoordinateSystem = {space.upper()}\n")
        text.write("# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n")
        rows = [
            [i, *row, 0, 0, 0, 1, 1, 1, 0, name, "", ""]
            for i, (name, row) in enumerate(zip(names, rows, strict=True), 1)
        ]
        delimiter = ","
    elif table.layout == "elastix":
        text.write(f"{'point' if space == 'lps' else 'index'}\n{len(rows)}\n")
        delimiter = " "
    elif table.layout == "headed":
        axes = (space if space in _HEADED_SPACES else "ijk")[: table.values.shape[1]]
        rows = [["label", *axes], *([as_text(name), *row] for name, row in zip(names, rows, strict=True))]
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _parse_markups(text: str) -> PointTable:
    markups = [markup for markup in json.loads(text)["markups"] if markup.get("controlPoints")]
    spaces = {_slicer_space(markup.get("coordinateSystem")) for markup in markups}
    if len(spaces) > 1:
        raise ValueError("its markups are in different coordinate systems")
    positions, names = [], []
    for markup in markups:
        unit = markup.get("coordinateUnits", "mm")
        unit = unit if isinstance(unit, str) else unit[0]
        if unit not in ("mm", "um"):
            raise ValueError(f"its unit {unit!r} is neither mm nor um")
        for point in markup["controlPoints"]:
            names.append(str(point.get("label", "")))
            if str(point.get("positionStatus")).strip().lower() in ("undefined", "preview", "missing"):
                raise ValueError(f"its point {names[-1]!r} has not been placed")
            positions.append(np.array(point["position"], dtype=float) * (1e-3 if unit == "um" else 1))
    return PointTable(np.array(positions), spaces.pop() if spaces else None, "json", names)


def _parse_fcsv(text: str) -> PointTable:
    def setting(name: str) -> str | None:
        found = re.search(rf'(?im)^\s*"?#\s*{name}\s*=(.*)', text)
        return found[1].strip('",;\t| ') if found else None

    # Slicer 3, whose files begin so, knew only RAS.
    old = re.search(r"(?i)#\s*fiducial list file", text) is not None
    layout = setting("columns") or ("label,x,y,z" if old else "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label")
    columns = [column_name(name.strip('" ')) for name in re.split(f"[{DELIMITERS}]", layout)]
    if not {"x", "y", "z"} <= set(columns):
        raise ValueError("its columns do not include x, y and z")
    body = re.sub(r'(?m)^[ \t]*"?#.*', "", text)
    delimiter = max(DELIMITERS, key=lambda mark: min((len(cells) for _, cells in table_rows(body, mark)), default=0))
    values, names = _columns(table_rows(body, delimiter), columns, "xyz")
    return PointTable(values, _slicer_space(setting("CoordinateSystem") or ("ras" if old else None)), "fcsv", names)


def _parse_elastix(text: str) -> PointTable:
    (_, kind), *rows = [(line, row.split()) for line, row in enumerate(text.splitlines(), 1) if row.strip()]
    values = _numbers(rows[1:])
    if not rows or _numbers(rows[:1]).tolist() != [[len(values)]]:
        raise ValueError(f"its second line does not give the number of its points, which is {len(values)}")
    return PointTable(values, "lps" if kind[0].lower().startswith("point") else "voxel", "elastix")


def _parse_table(text: str) -> PointTable:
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
                values, names = _columns(rows[index + 1 :], columns, axes if axes[2] in columns else axes[:2])
                return PointTable(values, space, "headed", names)
    # Leading lines without a number are titles. One with a number may be a damaged point, and must not be lost.
    while rows and not any(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in rows[0][1]):
        rows.pop(0)
    filled = sorted({column for _, cells in rows for column, cell in enumerate(cells) if cell})
    return PointTable(_numbers([(line, _pick(cells, filled)) for line, cells in rows]), None, "bare")


def _columns(rows: list[tuple[int, list[str]]], columns: list[str], axes: str) -> tuple[np.ndarray, list[str] | None]:
    values = _numbers([(line, _pick(cells, [columns.index(axis) for axis in axes])) for line, cells in rows])
    if "label" not in columns:
        return values, None
    return values, [_pick(cells, [columns.index("label")])[0] for _, cells in rows]


def _pick(cells: list[str], columns: list[int]) -> list[str]:
    return [cells[column] if column < len(cells) else "" for column in columns]


def _numbers(rows: list[tuple[int, list[str]]]) -> np.ndarray:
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


def _slicer_space(flag: object) -> str | None:
    if flag is not None and str(flag).lower() not in _SLICER_SPACES:
        raise ValueError(f"its coordinate system {flag!r} is neither RAS nor LPS")
    return _SLICER_SPACES.get(str(flag).lower())
