"""Point files as RAS millimetres, whichever space they are written in."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, warn
from ...geometry import Grid
from ...geometry.grid import flip_lps_ras, transform_points
from ..files import PathLike, reading, write_text
from ..text import blaming_code_page, read_text
from .elastix import format_elastix, parse_elastix
from .slicer import format_fcsv, format_markups, parse_fcsv, parse_markups
from .table import PointTable, format_table, parse_table

SPACES = ("ras", "lps", "voxel", "voxel1")
SUFFIXES = (".fcsv", ".json", ".csv", ".tsv", ".txt", ".pts")
_FROM_A_REPORT = "# Placed in a report of sitreg-monai"
_WRITERS = MappingProxyType({"json": format_markups, "fcsv": format_fcsv, "elastix": format_elastix})


@dataclass(frozen=True)
class PointFile:
    """``positions`` are ``(N, n)`` in a grid's RAS world, or NaN if not placed. The rest is how the file had them."""

    positions: np.ndarray
    table: PointTable
    suffix: str
    code_page: str | None


class Landmarks(NamedTuple):
    """The RAS ``positions`` of the points that messages call ``source``, and their ``names`` if they have any."""

    source: str
    positions: np.ndarray
    names: Sequence[str] | None = None


def read_points(path: PathLike, grid: Grid, space: str | None = None, placed: bool = True) -> PointFile:
    """``grid`` is that of the points' image, and ``space`` serves a file that does not state its own.

    Points outside the grid cause a warning, unless the grid is only a stand-in and not ``placed``.
    """
    with reading(path, "points"):
        text, code_page = read_text(Path(path))
        with blaming_code_page(code_page):
            table = _parse(text, grid.ndim)
    names = table.names or [""] * len(table.values)
    unplaced = [name or f"number {i + 1}" for i, name in enumerate(names) if np.isnan(table.values[i]).any()]
    for note in table.notes:
        warn(str(path), note)
    if unplaced:
        warn(str(path), f"has points that were not placed, which are passed over: {', '.join(unplaced)}")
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
        if table.is_in_itk:
            positions = transform_points(np.linalg.inv(grid.to_itk()), positions)
    else:
        axes = [axis for axis, size in enumerate(grid.stored_shape) if size > 1]
        indices = values if values.shape[1] == grid.ndim else values[:, axes]
        positions = grid.to_world(indices - (space == "voxel1"))
    outside = ~grid.holds(positions) & np.isfinite(positions).all(axis=1)
    if placed and outside.any():
        warn(str(path), f"{outside.sum()} of its {len(outside)} points, read as {space}, lie outside the image")
    return PointFile(positions, replace(table, space=space), Path(path).suffix.lower(), code_page)


def as_landmarks(
    points: Landmarks | PathLike | ArrayLike, grid: Grid, other: Grid, space: str | None, name: str
) -> Landmarks:
    """Those of the image on ``grid``, from a file or from RAS points ``(N, n)``. ``other`` is the pair's other grid."""
    if isinstance(points, Landmarks):
        return points
    if isinstance(points, str | os.PathLike):
        read = read_points(points, grid, space)
        check_placed(str(points), read.positions, grid, other)
        if not grid.holds(read.positions).any():
            raise InputError(f"{points}: none of its points, read as {read.table.space}, lies in its image")
        return Landmarks(str(points), read.positions, read.table.names)
    positions = np.array(points, dtype=np.float64)
    if positions.ndim != 2 or positions.shape[1] != grid.ndim:
        raise InputError(f"{name}: expected shape (N, {grid.ndim}), got {positions.shape}")
    return Landmarks(name, positions)


def check_placed(name: str, positions: np.ndarray, grid: Grid, other: Grid | None) -> None:
    """Refuse points that mostly miss the image on ``grid``, but fit it in the other space, or fit the ``other`` one."""
    positions = positions[np.isfinite(positions).all(axis=1)]
    if grid.holds(positions).mean() >= 0.5:
        return
    if grid.holds(flip_lps_ras(positions)).mean() > 0.9:
        raise InputError(
            f"{name}: most of its points lie outside its image; are LPS and RAS mixed up (--points-space)?"
        )
    if other and other.holds(positions).mean() > 0.9:
        raise InputError(f"{name}: most of its points lie outside its image, and inside the other; is it that one's?")


def write_points(path: PathLike, points: PointFile, grid: Grid) -> None:
    """In the space that the points came in. A file of their own kind keeps all that theirs had besides coordinates."""
    suffix = Path(path).suffix.lower()
    table = points.table
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: cannot write this type of point file; use one of {', '.join(SUFFIXES)}")
    is_slicer = suffix in (".fcsv", ".json")
    layout = (
        suffix[1:] if is_slicer else "elastix" if table.layout == "elastix" and suffix in (".txt", ".pts") else "table"
    )
    if layout != table.layout or (is_slicer and table.space not in ("ras", "lps")):
        space = "lps" if is_slicer and table.space != "ras" else table.space
        table = replace(table, rewritten=None, space=space, is_in_itk=layout != "table")
    if table.space in ("ras", "lps"):
        values = transform_points(grid.to_itk(), points.positions) if table.is_in_itk else points.positions
        if table.values.shape[1] == 3 or is_slicer:
            values = grid.out_of_plane(values)
        values = flip_lps_ras(values) if table.space == "lps" else values
    else:
        values = grid.to_voxels(points.positions)
        if table.values.shape[1] > grid.ndim:
            values = np.insert(values, [*grid.stored_shape, 1].index(1), 0, axis=1)
        values = values + (table.space == "voxel1")
    delimiter = "," if suffix == ".csv" else "\t"
    if table.rewritten:
        text = table.rewritten(values, None if suffix == points.suffix else delimiter)
        # The code page is a guess, but names come back as the bytes that they were.
        write_text(path, text, points.code_page or ("utf-8" if is_slicer or text.isascii() else "utf-8-sig"))
        return
    if points.code_page and not "".join(table.names or ()).isascii():
        warn(str(path), f"the points' names were not in Unicode, and are read as {points.code_page}; check them")
    table = replace(table, values=values)
    write_text(path, _WRITERS[layout](table) if layout in _WRITERS else format_table(table, delimiter))


def _parse(text: str, ndim: int) -> PointTable:
    start = text.lstrip().lower()
    if start.startswith("{"):
        table = parse_markups(text)
    elif re.search(r'(?im)^[ \t]*"?#[ \t]*(markups fiducial|fiducial list|columns\s*=|coordinatesystem\s*=)', text):
        table = parse_fcsv(text)
    elif re.match(r"(point|index)[ \t,;]*\n", start):
        table = parse_elastix(text)
    else:
        table = parse_table(text, ndim)
    if np.isnan(table.values).all():
        raise ValueError("it has no points")
    if table.values.ndim != 2 or table.values.shape[1] not in (2, 3) or np.isinf(table.values).any():
        raise ValueError("expected two or three finite coordinates for each point")
    return replace(table, is_in_itk=table.layout != "table" and _FROM_A_REPORT not in text)
