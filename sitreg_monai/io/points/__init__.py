"""Point files as RAS millimetres, whichever space they are written in."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import InputError, warn
from ...geometry import Grid
from ...geometry.grid import flip_lps_ras
from ..files import PathLike, reading, write_text
from ..text import parsed_decodings
from .elastix import format_elastix, parse_elastix
from .slicer import format_fcsv, format_markups, parse_fcsv, parse_markups
from .table import PointTable, format_table, parse_table

SPACES = ("ras", "lps", "voxel", "voxel1")
SUFFIXES = (".fcsv", ".json", ".csv", ".tsv", ".txt")
_WRITERS = {"json": format_markups, "fcsv": format_fcsv, "elastix": format_elastix}


@dataclass(frozen=True)
class Points:
    """``positions`` are ``(N, n)`` in a grid's RAS world; ``table`` is how the file had them."""

    positions: np.ndarray
    table: PointTable


def read_points(path: PathLike, grid: Grid, space: str | None = None, placed: bool = True) -> Points:
    """``grid`` is that of the points' image, and ``space`` serves a file that does not state its own.

    Points outside the grid cause a warning, unless the grid is only a stand-in and not ``placed``.
    """
    with reading(path, "points"):
        table = next(parsed_decodings(Path(path), _parse))[0]
    space = table.space or (space and space.lower())
    if space not in SPACES:
        problem = f"has the unknown space {space!r}" if space else "does not state its space"
        raise InputError(
            f"{path}: {problem}; give --points-space: ras or lps for millimetres, voxel for indices from 0 "
            "(Learn2Reg), voxel1 for indices from 1 (DIR-Lab)"
        )
    values = table.values
    if values.shape[1] < grid.ndim:
        raise InputError(f"{path}: has 2D points, but its image is 3D")
    if space in ("ras", "lps"):
        positions = grid.into_plane(flip_lps_ras(values) if space == "lps" else values)
    else:
        axes = [axis for axis, size in enumerate(grid.stored_shape) if size > 1]
        indices = values if values.shape[1] == grid.ndim else values[:, axes]
        positions = grid.to_world(indices - (space == "voxel1"))
    outside = (np.abs(grid.to_voxels(positions) - grid.to_voxels(grid.centre)) > np.array(grid.shape) / 2).any(axis=1)
    if placed and outside.any():
        warn(str(path), f"{outside.sum()} of its {len(outside)} points, read as {space}, lie outside the image")
    return Points(positions, replace(table, space=space))


def write_points(path: PathLike, points: Points, grid: Grid) -> None:
    """Slicer's formats go by the extension. Other files keep the layout and space that the points came in."""
    suffix, table = Path(path).suffix.lower(), points.table
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: cannot write this type of point file; use one of {', '.join(SUFFIXES)}")
    if suffix in (".fcsv", ".json"):
        table = replace(table, layout=suffix[1:], space=table.space if table.space == "ras" else "lps")
    elif table.layout in ("fcsv", "json") or (table.layout == "elastix" and suffix != ".txt"):
        table = replace(table, layout="headed")
    if table.space in ("ras", "lps"):
        flat = table.values.shape[1] == 2 and table.layout not in ("fcsv", "json")
        values = points.positions if flat else grid.out_of_plane(points.positions)
        values = flip_lps_ras(values) if table.space == "lps" else values
    else:
        values = grid.to_voxels(points.positions)
        if table.values.shape[1] > grid.ndim:
            values = np.insert(values, [*grid.stored_shape, 1].index(1), 0, axis=1)
        values = values + (table.space == "voxel1")
    table, special = replace(table, values=values), _WRITERS.get(table.layout)
    write_text(path, special(table) if special else format_table(table, "," if suffix == ".csv" else "\t"))


def _parse(text: str) -> PointTable:
    start = text.lstrip().lower()
    if start.startswith("{"):
        table = parse_markups(text)
    elif re.search(r'(?im)^\s*"?#\s*(markups fiducial|fiducial list|columns\s*=|coordinatesystem\s*=)', text):
        table = parse_fcsv(text)
    elif re.match(r"(point|index)[ \t,;]*\n", start):
        table = parse_elastix(text)
    else:
        table = parse_table(text)
    if not len(table.values):
        raise ValueError("it has no points")
    if table.values.ndim != 2 or table.values.shape[1] not in (2, 3) or not np.isfinite(table.values).all():
        raise ValueError("expected two or three finite coordinates for each point")
    return table
