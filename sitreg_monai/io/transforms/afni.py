"""AFNI's matrices, through nitransforms. They act on LPS points of each image's nearest axis-aligned grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...geometry import Grid
from .matrices import stand_in, write_matrix


def from_afni(matrix: np.ndarray, fixed: Grid, moving: Grid) -> np.ndarray:
    from nitransforms.io.afni import AFNILinearTransform

    return AFNILinearTransform(matrix).to_ras(moving=stand_in(moving), reference=stand_in(fixed))


def write_afni(path: Path, matrices: Sequence[np.ndarray], fixed: Grid, moving: Grid) -> None:
    """A row for each of the RAS ``matrices``."""
    from nitransforms.io.afni import AFNILinearTransform

    images = {"moving": stand_in(moving), "reference": stand_in(fixed)}
    rows = [AFNILinearTransform.from_ras(matrix, **images)["parameters"][:3].ravel() for matrix in matrices]
    write_matrix(path, np.array(rows), "# 3dAllineate matrices (DICOM-to-DICOM, row-by-row):\n")
