"""Linear transforms in the files of ITK and ANTs."""

from pathlib import Path

import numpy as np

from ...geometry import Deformation
from ...geometry.grid import homogeneous, ras_from_lps_transform
from ..files import reading
from ..images.itk import itk_errors


def read_itk_affine(path: Path) -> Deformation:
    import itk

    with reading(path, "an ITK affine transform"), itk_errors():
        (transform,) = itk.transformread(str(path))
    n = transform.GetInputSpaceDimension()
    origin, *ends = (np.array(transform.TransformPoint(point.tolist())) for point in np.eye(n + 1, n, -1))
    return Deformation.from_matrix(ras_from_lps_transform(homogeneous((np.array(ends) - origin).T, origin)))
