"""AFNI's matrices, through nitransforms. They act on LPS points of each image's nearest axis-aligned grid."""

from pathlib import Path

import numpy as np

from ...geometry import Grid
from .matrices import stand_in, write_matrix


def from_afni(matrix: np.ndarray, fixed: Grid, moving: Grid) -> np.ndarray:
    from nitransforms.io.afni import AFNILinearTransform

    return AFNILinearTransform(matrix).to_ras(moving=stand_in(moving), reference=stand_in(fixed))


def write_afni(path: Path, matrix: np.ndarray, fixed: Grid, moving: Grid) -> None:
    from nitransforms.io.afni import AFNILinearTransform

    stored = AFNILinearTransform.from_ras(matrix, moving=stand_in(moving), reference=stand_in(fixed))["parameters"]
    write_matrix(path, stored[:3].reshape(1, 12), "# 3dAllineate matrices (DICOM-to-DICOM, row-by-row):\n")
