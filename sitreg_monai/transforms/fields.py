"""Transforms that make one field from another."""

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import InvertibleTransform, MapTransform
from torch import Tensor

from ..networks import CubicSplineUpsample, InvertDeformation
from ..ops.separable import cell_coordinates, filter_axis
from ..ops.splines import cubic_bspline
from .meta import like, plain, recorded, undoing


class SplineUpsample(InvertibleTransform):
    """Evaluate the cubic B-spline of control points ``(C, *cells)``, ``factor`` times to a cell along each axis.

    The result covers the same part of the world. Values are not rescaled, so give displacements in fine voxels.

    Args:
        factor: voxels to a cell along each axis.

    Example:
        >>> SplineUpsample(factor=2)(MetaTensor(torch.zeros(3, 4, 4, 4))).pixdim[0].item()
        0.5
    """

    def __init__(self, factor: int) -> None:
        self.layer = CubicSplineUpsample(factor)

    def __call__(self, data: Any) -> Tensor:
        values = self.layer(plain(data)[None])[0]
        factor = self.layer.factor
        if not isinstance(data, MetaTensor):
            return values
        axes = range(values.dim() - 1)
        to_cells = torch.eye(len(data.affine), dtype=torch.float64)
        to_cells[axes, axes] = 1 / factor
        to_cells[axes, -1] = (1 / factor - 1) / 2
        return recorded(self, like(values, data, data.affine @ to_cells), data)

    def inverse(self, data: Any) -> Tensor:
        """The control points whose spline comes closest to ``data``."""
        data, record = undoing(self, data)
        values = plain(data)[None]
        for axis, cells in enumerate(record["shape_before"]):
            size = values.shape[axis + 2]
            knots = torch.arange(-2, cells + 2)
            basis = torch.zeros(size, cells, dtype=torch.float64)
            basis.index_add_(
                1, knots.clamp(0, cells - 1), cubic_bspline(cell_coordinates(size, self.layer.factor) - knots)
            )
            values = filter_axis(values, axis, torch.arange(size).repeat(cells, 1), basis.pinverse().contiguous())
        return like(values[0], data, record["affine_before"])


class InvertField(InvertibleTransform):
    """Invert a field ``(n, *spatial)`` in voxels.

    Args:
        tolerance: largest error left, in voxels.
        max_iterations: a field that has not converged by then causes a warning.
        solver: ``"voxel"`` iterates each voxel until it is done; ``"anderson"`` is the paper's solver.
    """

    def __init__(self, *, tolerance: float = 1e-3, max_iterations: int = 1000, solver: str = "voxel") -> None:
        self.layer = InvertDeformation(tolerance=tolerance, max_iterations=max_iterations, solver=solver)

    def __call__(self, data: Any) -> Tensor:
        return recorded(self, like(self.layer(plain(data)[None])[0], data), data)

    def inverse(self, data: Any) -> Tensor:
        """Invert the field ``data`` again."""
        return like(self.layer(plain(data)[None])[0], undoing(self, data)[0])


class _OnEachKey(MapTransform, InvertibleTransform):
    def __init__(self, keys: KeysCollection, transform: InvertibleTransform, allow_missing_keys: bool) -> None:
        super().__init__(keys, allow_missing_keys)
        self.transform = transform

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        return {**data, **{key: self.transform(data[key]) for key in self.key_iterator(data)}}

    def inverse(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Undo the transform for each key of ``data``."""
        return {**data, **{key: self.transform.inverse(data[key]) for key in self.key_iterator(data)}}


class SplineUpsampled(_OnEachKey):
    """:class:`SplineUpsample` for dictionaries.

    Args:
        keys: the control points to upsample.
        factor: voxels to a cell along each axis.
        allow_missing_keys: pass over keys that an item lacks.
    """

    def __init__(self, keys: KeysCollection, factor: int, *, allow_missing_keys: bool = False) -> None:
        super().__init__(keys, SplineUpsample(factor), allow_missing_keys)


class InvertFieldd(_OnEachKey):
    """:class:`InvertField` for dictionaries.

    Args:
        keys: the fields to invert.
        tolerance: largest error left, in voxels.
        max_iterations: a field that has not converged by then causes a warning.
        solver: ``"voxel"`` iterates each voxel until it is done; ``"anderson"`` is the paper's solver.
        allow_missing_keys: pass over keys that an item lacks.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        tolerance: float = 1e-3,
        max_iterations: int = 1000,
        solver: str = "voxel",
        allow_missing_keys: bool = False,
    ) -> None:
        transform = InvertField(tolerance=tolerance, max_iterations=max_iterations, solver=solver)
        super().__init__(keys, transform, allow_missing_keys)
