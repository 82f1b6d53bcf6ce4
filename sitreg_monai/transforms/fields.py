"""Transforms that make one field from another."""

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform, Transform
from torch import Tensor

from ..networks import CubicSplineUpsample, InvertDeformation
from .meta import like, plain


class SplineUpsample(Transform):
    """Evaluate the cubic B-spline of control points ``(C, *cells)``, ``factor`` times to a cell along each axis.

    The result covers the same part of the world. Values are not rescaled, so give displacements in fine voxels.

    Example:
        >>> SplineUpsample(factor=2)(MetaTensor(torch.zeros(3, 4, 4, 4))).pixdim[0].item()
        0.5
    """

    def __init__(self, factor: int) -> None:
        self.layer = CubicSplineUpsample(factor)

    def __call__(self, data: Any) -> Tensor:
        values, factor = self.layer(plain(data)[None])[0], self.layer.factor
        if not isinstance(data, MetaTensor):
            return values
        axes, to_cells = range(values.dim() - 1), torch.eye(len(data.affine), dtype=torch.float64)
        to_cells[axes, axes], to_cells[axes, -1] = 1 / factor, (1 / factor - 1) / 2
        return like(values, data, data.affine @ to_cells)


class InvertField(Transform):
    """Invert a field. The arguments are those of :class:`sitreg_monai.networks.InvertDeformation`."""

    def __init__(self, *, tolerance: float = 1e-3, max_iterations: int = 1000, solver: str = "voxel") -> None:
        self.layer = InvertDeformation(tolerance=tolerance, max_iterations=max_iterations, solver=solver)

    def __call__(self, data: Any) -> Tensor:
        return like(self.layer(plain(data)[None])[0], data)


class _OnEachKey(MapTransform):
    def __init__(self, keys: KeysCollection, transform: Transform, allow_missing_keys: bool) -> None:
        super().__init__(keys, allow_missing_keys)
        self.transform = transform

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        return {**data, **{key: self.transform(data[key]) for key in self.key_iterator(data)}}


class SplineUpsampled(_OnEachKey):
    """:class:`SplineUpsample` for dictionaries."""

    def __init__(self, keys: KeysCollection, factor: int, *, allow_missing_keys: bool = False) -> None:
        super().__init__(keys, SplineUpsample(factor), allow_missing_keys)


class InvertFieldd(_OnEachKey):
    """:class:`InvertField` for dictionaries."""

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
