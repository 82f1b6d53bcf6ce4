"""Linear transforms in the files of ITK and ANTs."""

from pathlib import Path

import numpy as np

from ...geometry import Deformation
from ...geometry.grid import homogeneous, ras_from_lps_transform
from ..files import reading
from ..images.itk import complaints


def read_itk_affine(path: Path) -> Deformation:
    import SimpleITK as sitk

    with reading(path, "an ITK affine transform"), complaints():
        transform = sitk.ReadTransform(str(path))
    n = transform.GetDimension()
    origin, *ends = (np.array(transform.TransformPoint(point.tolist())) for point in np.eye(n + 1, n, -1))
    return Deformation.from_matrix(ras_from_lps_transform(homogeneous((np.array(ends) - origin).T, origin)))
