"""3D Slicer's point files: markups JSON and ``.fcsv``."""

import json
import re
from types import MappingProxyType

import numpy as np

from ..images.header import millimetres_in
from ..text import DELIMITERS, column_name, table_rows
from .table import PointTable, delimited, named_columns, with_coordinates, with_rows

_SLICER_SPACES = MappingProxyType({"0": "ras", "ras": "ras", "1": "lps", "lps": "lps", "2": "voxel", "ijk": "voxel"})
_SLICER_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.0.json#"
)


def parse_markups(text: str) -> PointTable:
    content = json.loads(text)
    markups = [markup for markup in content["markups"] if markup.get("controlPoints")]
    spaces = {_slicer_space(markup.get("coordinateSystem")) for markup in markups}
    if len(spaces) > 1:
        raise ValueError("its markups are in different coordinate systems")
    points = [(point, _unit(markup)) for markup in markups for point in markup["controlPoints"]]
    positions = [np.array(x["position"], float) * unit if _is_placed(x) else np.full(3, np.nan) for x, unit in points]

    def rewritten(values: np.ndarray, _: str | None) -> str:
        for (point, unit), row in zip(points, values, strict=True):
            point |= {"position": np.round(row / unit, 6).tolist()} if _is_placed(point) else {}
        return json.dumps(content, indent=2) + "\n"

    names = [str(point.get("label", "")) for point, _ in points]
    # A box or a plane also has a centre and axes, which would be left behind.
    keeps_layout = not any({"center", "normal", "size"} & markup.keys() for markup in markups)
    return PointTable(
        np.array(positions), spaces.pop() if spaces else None, "json", names, rewritten if keeps_layout else None
    )


def _unit(markup: dict) -> float:
    unit = markup.get("coordinateUnits", "mm")
    return millimetres_in(unit if isinstance(unit, str) else unit[0])


def _is_placed(point: dict) -> bool:
    return str(point.get("positionStatus")).strip().lower() not in ("undefined", "preview", "missing")


def parse_fcsv(text: str) -> PointTable:
    def setting(name: str) -> str | None:
        found = re.search(rf'(?im)^[ \t]*"?#[ \t]*{name}\s*=(.*)', text)
        return found[1].strip('",;\t| ') if found else None

    # Slicer 3, whose files begin so, knew only RAS.
    old = re.search(r"(?i)#\s*fiducial list file", text) is not None
    layout = setting("columns") or ("label,x,y,z" if old else "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label")
    columns = [column_name(name.strip('" ')) for name in re.split(f"[{DELIMITERS}]", layout)]
    if not {"x", "y", "z"} <= set(columns):
        raise ValueError("its columns do not include x, y and z")
    body = re.sub(r'(?m)^[ \t]*"?#.*', "", text)
    delimiter = max(DELIMITERS, key=lambda mark: min((len(cells) for _, cells in table_rows(body, mark)), default=0))
    rows = table_rows(body, delimiter)
    places = [columns.index(axis) for axis in "xyz"]
    # Slicer 5 adds this column without naming it.
    values, names = named_columns(rows, [*columns, "position_status"] if len(columns) == 14 else columns, places)
    space = _slicer_space(setting("CoordinateSystem") or ("ras" if old else None))

    def rewritten(new: np.ndarray, _: str | None) -> str:
        return with_rows(text, with_coordinates(rows, places, new, commas=False), delimiter, guarded=False)

    return PointTable(values, space, "fcsv", names, rewritten)


def _slicer_space(flag: object) -> str | None:
    if flag is not None and str(flag).lower() not in _SLICER_SPACES:
        raise ValueError(f"its coordinate system {flag!r} is neither RAS nor LPS")
    return _SLICER_SPACES.get(str(flag).lower())


def format_markups(table: PointTable) -> str:
    points = [{"label": name, "position": row} for name, row in table.named_rows()]
    markup = {"type": "Fiducial", "coordinateSystem": str(table.space).upper(), "controlPoints": points}
    return json.dumps({"@schema": _SLICER_SCHEMA, "markups": [markup]}, indent=2) + "\n"


def format_fcsv(table: PointTable) -> str:
    rows = [[i, *row, 0, 0, 0, 1, 1, 1, 0, name, "", ""] for i, (name, row) in enumerate(table.named_rows(), 1)]
    return (
        f"# Markups fiducial file version = 4.11\n# CoordinateSystem = {str(table.space).upper()}\n"
        "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n" + delimited(rows, ",")
    )
