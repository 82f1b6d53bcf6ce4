"""FreeSurfer's linear transforms. nitransforms writes them with the two geometries swapped."""

import re
from pathlib import Path

import numpy as np

from ...geometry import Grid
from ..files import write_text
from ..freesurfer import format_geometry, parse_geometry
from .matrices import as_matrix
from .transform import StoredTransform, matrix_transform

_IN_VOXELS = 0
_IN_RAS = 1


def is_lta(text: str) -> bool:
    return bool(re.search(r"(?m)^type[ \t]*=[ \t]*\d+.*\n+nxforms", text))


def parse_lta(text: str) -> StoredTransform:
    """It maps ``src`` to ``dst``, so ``src`` is the moving image."""
    kind, count = (int(re.findall(rf"(?m)^{key}\s*=\s*(\d+)", text)[0]) for key in ("type", "nxforms"))
    if kind not in (_IN_VOXELS, _IN_RAS) or count != 1:
        raise ValueError(f"it holds {count} of FreeSurfer's transforms of type {kind}; expected one of type 0 or 1")
    start, *geometries = re.split(r"(?m)^(?:src|dst) volume info", text)
    numbers = re.split(r"(?m)^1 4 4", start)[-1].split()[:16]
    if len(numbers) < 16 or len(geometries) == 1:
        raise ValueError("it is truncated")
    matrix = as_matrix(np.array(numbers, float).reshape(4, 4), None)
    moving, fixed = map(parse_geometry, geometries or ["", ""])
    if kind == _IN_VOXELS:
        if fixed is None or moving is None:
            raise ValueError("it is in voxels, but lacks the geometry of its two images")
        matrix = fixed.affine @ matrix @ np.linalg.inv(moving.affine)
    return StoredTransform(matrix_transform(matrix).inverse(), fixed, moving)


def write_lta(path: Path, matrix: np.ndarray, fixed: Grid, moving: Grid) -> None:
    start = f"type      = {_IN_RAS} # LINEAR_RAS_TO_RAS\nnxforms   = 1\nmean      = 0 0 0\nsigma     = 1\n1 4 4\n"
    rows = "".join(" ".join(f"{x:.15e}" for x in row) + "\n" for row in np.linalg.inv(matrix))
    write_text(
        path, f"{start}{rows}src volume info\n{format_geometry(moving)}dst volume info\n{format_geometry(fixed)}"
    )
