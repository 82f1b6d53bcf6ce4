"""ITK's transform files, which ANTs and 3D Slicer write too."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...geometry import Deformation, Grid
from ...geometry.fields import from_displacements
from ...geometry.grid import flip_lps_ras, homogeneous, ras_from_lps_transform
from ...ops import spline_upsample
from ..files import reading, replacing
from ..images.itk import first_axis_first, itk_errors
from .npz import Transform

_TEXT_MARK = b"#Insight Transform File"
_SPLINE_SAMPLES = 2e7  # at most, in all


def is_itk_transform(path: Path) -> bool:
    if path.suffix.lower() == ".txt" and path.is_file():
        return _start_of(path).startswith(_TEXT_MARK)
    return path.suffix.lower() in (".mat", ".tfm", ".h5", ".hdf5")


def read_itk_transform(path: Path) -> Transform:
    """Its fixed grid is that of the field which a point meets first, if there is one."""
    with reading(path, "an ITK transform"), itk_errors():
        if _start_of(path).isascii() and b"\0" not in _start_of(path) and not _start_of(path).startswith(_TEXT_MARK):
            raise ValueError(
                "it is a bare matrix or another tool's text, which does not say its coordinate system; convert it to "
                "ITK's form, as c3d_affine_tool does for FSL and greedy"
            )
        import itk

        listed = itk.transformread(str(path))
        if len(listed) != 1:
            raise ValueError(f"it holds {len(listed)} separate transforms, as for a time series; expected one")
        deformation, grid = Deformation(), None
        for part in _parts(listed[0]):  # the last is applied first
            step, lattice = _converted(part)
            deformation, grid = step.then(deformation), lattice or grid
    return Transform(deformation, grid, None)


def write_itk_affine(path: Path, matrix: np.ndarray) -> None:
    """A RAS ``matrix`` in the form that ANTs writes, which is MATLAB's. SciPy spares the time of loading ITK."""
    from scipy.io import savemat

    n, lps = len(matrix) - 1, ras_from_lps_transform(matrix)
    content = {f"AffineTransform_double_{n}_{n}": np.append(lps[:n, :n], lps[:n, n]), "fixed": np.zeros(n)}
    with replacing(path) as scratch, scratch.open("wb") as file:
        savemat(file, content, format="4", oned_as="column")


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64).removeprefix(b"\xef\xbb\xbf").lstrip()


def _parts(transform: Any) -> Iterator[Any]:
    import itk

    if transform.GetNameOfClass() != "CompositeTransform":
        yield transform
        return
    composite = itk.down_cast(transform)
    for index in range(composite.GetNumberOfTransforms()):
        yield from _parts(composite.GetNthTransform(index))


def _converted(transform: Any) -> tuple[Deformation, Grid | None]:
    import itk

    n, kind = transform.GetInputSpaceDimension(), transform.GetNameOfClass()
    if transform.IsLinear():
        origin, *ends = (np.array(transform.TransformPoint(point.tolist())) for point in np.eye(n + 1, n, -1))
        return Deformation.from_matrix(ras_from_lps_transform(homogeneous((np.array(ends) - origin).T, origin))), None
    if kind not in ("DisplacementFieldTransform", "BSplineTransform"):
        raise ValueError(f"it holds a {kind}; export that as a displacement field")
    size, origin, spacing, direction = np.split(np.array(list(transform.GetFixedParameters())), [n, 2 * n, 3 * n])
    grid = Grid.from_lps(size.astype(int).tolist(), origin, direction.reshape(n, n) * spacing)
    if kind == "DisplacementFieldTransform":
        vectors = itk.array_from_image(itk.down_cast(transform).GetDisplacementField())
        return from_displacements(flip_lps_ras(first_axis_first(vectors, grid.shape)), grid), grid
    return _sampled_spline(np.array(list(transform.GetParameters())).reshape(n, *grid.shape[::-1]).T, grid), None


def _sampled_spline(coefficients: np.ndarray, knots: Grid) -> Deformation:
    """A B-spline as a field that is so fine that interpolating it adds nothing. It is 0 outside, as in ITK."""
    n, factor = knots.ndim, int(np.clip((_SPLINE_SAMPLES / knots.voxels) ** (1 / knots.ndim), 2, 32))
    vectors = spline_upsample(torch.from_numpy(flip_lps_ras(coefficients)).float().movedim(-1, 0)[None], factor)
    margin = 3 * factor // 2 - 1  # ITK's domain starts at the second knot
    inner = vectors[0].movedim(0, -1).numpy()[(slice(margin, -margin),) * n]
    affine = knots.affine @ homogeneous(np.eye(n) / factor, np.full(n, (margin - 0.5) / factor - 0.5))
    padded = np.pad(inner, [(1, 1)] * n + [(0, 0)])
    return from_displacements(padded, Grid(padded.shape[:-1], affine))
