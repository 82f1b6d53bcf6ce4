"""The links of a deformation. Each maps coordinates ``(1, n, *any)`` to coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..ops.inversion import undisplace
from ..ops.jacobian import jacobian_determinant
from ..ops.matrices import determinant
from ..ops.sampling import apply_matrix, displace, sample_nearest
from ..ops.splines import spline_upsample
from ..ops.tensors import converted_like
from .grid import least_squares_matrix
from .newton import derivatives, preimages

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

    def samples(self) -> Tensor:
        """Some of its voxels, spread over all of it."""
        axes = [torch.linspace(0, size - 1, min(size, 16), dtype=torch.float64) for size in self.field.shape[2:]]
        return torch.stack(torch.meshgrid(axes, indexing="ij"))[None]


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """The spline with the kernel ``r`` that takes ``sources`` to ``targets``, both ``(N, n)``, as in ITK and Slicer."""

    sources: np.ndarray
    targets: np.ndarray

    def __call__(self, points: Tensor) -> Tensor:
        sources = torch.from_numpy(self.sources).to(points.device)
        weights = torch.from_numpy(self._weights).to(points.device)
        mapped = []
        for rows in points[0].flatten(1).T.double().split(1 + (1 << 22) // len(sources)):
            distances = torch.cdist(rows, sources, compute_mode="donot_use_mm_for_euclid_dist")
            mapped.append(rows + torch.cat([distances, rows, torch.ones_like(rows[:, :1])], dim=1) @ weights)
        return torch.cat(mapped).T.reshape(points.shape).to(points.dtype)

    def samples(self) -> Tensor:
        """Points in the box around the sources, which is given some depth if they lie in a plane."""
        ends = zip(self.sources.min(axis=0) - 1, self.sources.max(axis=0) + 1, strict=True)
        axes = [torch.linspace(low, high, 16, dtype=torch.float64) for low, high in ends]
        return torch.stack(torch.meshgrid(axes, indexing="ij"))[None]

    @cached_property
    def _weights(self) -> np.ndarray:
        count, n = self.sources.shape
        linear = np.column_stack([self.sources, np.ones(count)])
        distances = np.linalg.norm(self.sources[:, None] - self.sources, axis=-1)
        system = np.block([[distances, linear], [linear.T, np.zeros((n + 1, n + 1))]])
        return np.linalg.lstsq(system, np.pad(self.targets - self.sources, ((0, n + 1), (0, 0))))[0]


@dataclass(frozen=True, eq=False)
class Solved:
    """The inverse of a ``step`` that came without one, found for each point. Warnings call it ``name``.

    A point without a solution becomes NaN if it ``marks``. Otherwise it goes to the nearest that was found, which
    is good enough to start a registration from.
    """

    step: Dense | ThinPlate
    name: str
    marks: bool = False

    def __call__(self, points: Tensor) -> Tensor:
        step = Dense(self.step.field.to(points.device, torch.float64)) if isinstance(self.step, Dense) else self.step
        targets = points.double()
        found, is_unsolved = preimages(step, targets, self._guess(targets))
        if count := int(is_unsolved.sum()):
            warn(self.name, f"has no inverse at {count} of {is_unsolved.numel()} points, since it folds or tears there")
        if self.marks:
            found = found.masked_fill(is_unsolved, torch.nan)
        return found.to(points.dtype)

    @cached_property
    def _guess(self) -> Affine:
        matrix = fitted_matrix(self.step)
        if isinstance(self.step, Dense):
            # Without the rim, where ITK's splines drop to 0.
            inner = tuple(slice(1, -1) if size > 4 else slice(None) for size in self.step.field.shape[2:])
            determinants = jacobian_determinant(self.step.field)[0][inner]
        else:
            samples = self.step.samples()
            determinants = determinant(derivatives(self.step, samples, self.step(samples)))
        if folded := (determinants * np.linalg.det(matrix) <= 0).double().mean().item():
            warn(self.name, f"folds in {100 * folded:.2g}% of its volume, where it has no single inverse")
        return Affine(np.linalg.pinv(matrix))


@dataclass(frozen=True, eq=False)
class Holes:
    """Makes NaN of the points whose nearest voxel is set in ``mask`` ``(1, 1, *spatial)``, and keeps the others."""

    mask: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return points.masked_fill(sample_nearest(self.mask.to(points.device), points), torch.nan)


Step = Affine | Spline | Dense | ThinPlate | Solved | Holes


def fitted_matrix(step: Dense | ThinPlate) -> np.ndarray:
    """The affine map that is nearest to ``step``."""
    samples = step.samples().to(step.field.device) if isinstance(step, Dense) else step.samples()
    return least_squares_matrix(*(points[0].flatten(1).T.cpu().numpy() for points in (samples, step(samples))))


def is_finite(step: Step) -> bool:
    if isinstance(step, Holes):
        return False
    if isinstance(step, Solved):
        return is_finite(step.step)
    if isinstance(step, Affine | ThinPlate):
        return bool(np.isfinite(step.matrix if isinstance(step, Affine) else step.sources + step.targets).all())
    values = step.control_points if isinstance(step, Spline) else step.field
    return bool(values.sum(dtype=torch.float32).isfinite())  # several times faster than looking at each
