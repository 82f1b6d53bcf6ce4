"""3D Slicer's point files: markups JSON and ``.fcsv``."""

import json
import re

import numpy as np

from ..text import DELIMITERS, column_name, table_rows
from .table import PointTable, delimited, named_columns

_SLICER_SPACES = {"0": "ras", "ras": "ras", "1": "lps", "lps": "lps", "2": "voxel", "ijk": "voxel"}
_SLICER_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.0.json#"
)


def parse_markups(text: str) -> PointTable:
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


def parse_fcsv(text: str) -> PointTable:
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
    values, names = named_columns(table_rows(body, delimiter), columns, "xyz")
    return PointTable(values, _slicer_space(setting("CoordinateSystem") or ("ras" if old else None)), "fcsv", names)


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
