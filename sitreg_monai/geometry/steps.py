"""The links of a deformation. Each maps coordinates ``(1, n, *any)`` to coordinates."""

from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
import torch
from torch import Tensor

from ..ops.inversion import undisplace
from ..ops.sampling import apply_matrix, displace
from ..ops.splines import spline_upsample
from ..ops.tensors import converted_like

# Voxels. Float64 is what finite differences are taken in, and they need every digit.
TOLERANCE = MappingProxyType({torch.float32: 2e-3, torch.float64: 1e-12})


@dataclass(frozen=True, eq=False)
class Affine:
    """A homogeneous matrix."""

    matrix: np.ndarray

    def __call__(self, points: Tensor) -> Tensor:
        return apply_matrix(self.matrix, points)

    def inverse(self) -> "Affine":
        return Affine(np.linalg.inv(self.matrix))


@dataclass(frozen=True, eq=False)
class Spline:
    """The paper's ``u``, or its inverse: a cubic spline sampled on a grid of ``shape`` and interpolated linearly.

    Attributes:
        control_points: ``(1, n, *cells)`` in voxels, one for each cell of ``2**level`` voxels a side.
        sign: −1 for the spline of the negated control points, which then need not be stored again.
    """

    control_points: Tensor
    level: int
    shape: tuple[int, ...]
    sign: int = 1
    inverted: bool = False

    def __call__(self, points: Tensor) -> Tensor:
        field = self.field(points)
        return undisplace(field, points, TOLERANCE[points.dtype]) if self.inverted else displace(field, points)

    def field(self, like: Tensor) -> Tensor:
        """The spline's samples, whether or not this step inverts it."""
        control_points = converted_like(self.control_points, like)
        return spline_upsample(-control_points if self.sign < 0 else control_points, 2**self.level, list(self.shape))

    def inverse(self) -> "Spline":
        return replace(self, inverted=not self.inverted)


@dataclass(frozen=True, eq=False)
class Dense:
    """A displacement field ``(1, n, *spatial)`` in voxels, interpolated linearly."""

    field: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return displace(converted_like(self.field, points), points)


Step = Affine | Spline | Dense


def is_finite(step: Step) -> bool:
    if isinstance(step, Affine):
        return bool(np.isfinite(step.matrix).all())
    return bool((step.control_points if isinstance(step, Spline) else step.field).isfinite().all())
