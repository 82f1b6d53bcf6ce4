"""FreeSurfer's record of a volume's geometry, which its transforms and surfaces carry."""

import re

import numpy as np

from ..geometry import Grid
from ..geometry.grid import homogeneous

_AXES = ("xras", "yras", "zras")
_CONFORMED = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])  # surfaces count as if their volume's axes were these


def parse_geometry(text: str) -> Grid | None:
    """``None`` if the record is missing, or says that it is not valid."""
    fields = dict(re.findall(r"(?m)^\s*(\w+)\s*=([^#\n]*)", text))
    if int(fields.get("valid", 0)) != 1:
        return None
    shape, spacing, centre, *axes = (
        np.array(fields[x].split(), float) for x in ("volume", "voxelsize", "cras", *_AXES)
    )
    steps = np.transpose(axes) * spacing
    return Grid(tuple(shape.astype(int)), homogeneous(steps, centre - steps @ shape / 2))


def format_geometry(grid: Grid) -> str:
    rows = {"voxelsize": grid.spacing, **dict(zip(_AXES, grid.direction.T, strict=True)), "cras": _centre(grid)}
    lines = ["valid = 1  # volume info valid", "filename = unknown", f"volume = {' '.join(map(str, grid.shape))}"]
    lines += [f"{name:6} = {' '.join(f'{x:.15e}' for x in row)}" for name, row in rows.items()]
    return "".join(f"{line}\n" for line in lines)


def surface_to_scanner(direction: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """From surface RAS to scanner RAS, for a volume with the axes ``direction`` as columns."""
    return homogeneous(direction @ _CONFORMED.T, centre)


def surface_matrix(grid: Grid) -> np.ndarray:
    """:func:`surface_to_scanner` for the volume on ``grid``."""
    return surface_to_scanner(grid.direction, _centre(grid))


def _centre(grid: Grid) -> np.ndarray:
    return grid.to_world(np.array(grid.shape) / 2)
