"""Matrices as bare numbers, which FSL, AFNI and greedy each mean in their own way."""

import re
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...geometry import Grid
from ...geometry.grid import homogeneous
from ..files import write_text

TOOLS = ("fsl", "afni", "greedy")


def bare_numbers(text: str) -> np.ndarray | None:
    """The rows of a text that holds only a table of numbers, and comments."""
    rows = [line.split() for line in re.sub(r"#.*", "", text).replace(",", " ").splitlines() if line.strip()]
    try:
        numbers = [[float.fromhex(x) if "0x" in x else float(x) for x in row] for row in rows]  # FLIRT may write hex
    except ValueError:
        return None
    if len({len(row) for row in numbers}) > 1:
        raise ValueError("it is truncated, since its rows of numbers differ in length")
    return np.array(numbers) if rows else None


def as_matrix(numbers: np.ndarray, tool: str | None) -> np.ndarray:
    if numbers.shape[1] == 12 and len(numbers) > 1:
        raise ValueError(f"it holds {len(numbers)} of AFNI's matrices, as for a time series; expected one")
    if numbers.shape == (1, 12) or (numbers.shape == (3, 4) and tool in (None, "afni")):
        return np.vstack([numbers.reshape(3, 4), [0, 0, 0, 1]])
    if numbers.shape not in ((3, 3), (4, 4)) or not np.allclose(numbers[-1], np.eye(len(numbers))[-1], atol=1e-4):
        raise ValueError(f"its {len(numbers)}×{numbers.shape[1]} numbers are not a homogeneous matrix")
    return homogeneous(numbers[:-1, :-1], numbers[:-1, -1])


def write_matrix(path: Path, rows: np.ndarray, comment: str = "") -> None:
    write_text(path, comment + "".join(" ".join(f"{x + 0.0:.12g}" for x in row) + "\n" for row in rows))


def stand_in(grid: Grid) -> Any:
    """An empty nibabel image on ``grid``, for libraries that take the geometry only from one."""
    return nib.Nifti1Image(np.broadcast_to(np.uint8(0), grid.shape), grid.affine)
