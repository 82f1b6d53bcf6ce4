"""What a Gauss–Newton step needs to know about two images that are pulled apart.

Volumes here are ``(C, X, Y, Z)`` without a batch axis, and a 2D image has ``Y = 1``. The two images are the first
and the second half of the channels. A *cell* is two voxels a side. *Terms* are ``(9, *cells)``: for each cell, the
gradient of the dissimilarity (x, y, z) and its Gauss–Newton Hessian (xx, yy, zz, xy, xz, yz), summed over its voxels.
They are taken with respect to ``v``, where the first image is read at ``x + 2v`` and the second at ``x − 2v``.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import fused
from .sampling import warp
from .self_similarity import FLOOR, self_similarity
from .splines import spline_upsample

MARGIN = 4  # voxels at each border that must have no weight
DEPTH_STEP = 16  # the last axis must be a multiple of this
ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_LEAST_CURVATURE = 0.05  # what counts as the squared correlation where there is none, so that steps stay short


class Matcher:
    """Compares images within ``weights`` ``(X, Y, Z)``. A result may be overwritten by the same method's next call."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self.kernels = fused.Matcher(weights) if fused.handles([weights]) else None

    def warp_apart(self, images: Tensor, control_points: Tensor) -> Tensor:
        """The first image at ``x + u`` and the second at ``x − u``, for the spline ``u`` with a point in each cell."""
        if self.kernels:
            return self.kernels.warp_apart(images, control_points)
        field = spline_upsample(control_points[None], 2, list(images.shape[1:]))
        first, second = images[None].chunk(2, dim=1)
        return torch.cat([warp(first, field)[0], warp(second, -field)[0]])

    def correlation_terms(self, images: Tensor, sides: Sequence[float], epsilon: float) -> tuple[Tensor, float, float]:
        """For the negative squared correlation in windows of cells, which :meth:`smoothed` makes with ``sides``.

        Also returns the weighted sums of the squares where the correlation is positive, and where it is negative.
        """
        if self.kernels:
            return self.kernels.correlation_terms(images, sides, epsilon, _LEAST_CURVATURE)
        (a, b), weight = images.chunk(2), _cell_sums(self.weights[None])
        count = self.smoothed(weight, sides) + 1e-6
        mean_a, mean_b, square_a, square_b, product = (
            self.smoothed(_cell_sums(self.weights * x), sides) / count for x in (a, b, a * a, b * b, a * b)
        )
        variance_a, variance_b = square_a - mean_a**2 + epsilon, square_b - mean_b**2 + epsilon
        covariance = product - mean_a * mean_b
        square = covariance**2 / (variance_a * variance_b)

        def at_voxels(of_windows: Tensor) -> Tensor:
            return on_voxels(self.smoothed(2 * weight / count * of_windows, sides), a.shape[1:])

        cross = -covariance / (variance_a * variance_b)
        slopes = [
            at_voxels(cross) * y + at_voxels(own) * x - at_voxels(own * mean_x + cross * mean_y)
            for x, y, mean_x, mean_y, own in (
                (a, b, mean_a, mean_b, square / variance_a),
                (b, a, mean_b, mean_a, square / variance_b),
            )
        ]
        alpha, beta = (at_voxels((square + _LEAST_CURVATURE) / x).sqrt() for x in (variance_a, variance_b))
        terms = self.terms(a, b, slopes, (alpha, torch.where(at_voxels(cross) > 0, -beta, beta)))
        return terms, (weight * square)[covariance > 0].sum().item(), (weight * square)[covariance < 0].sum().item()

    def self_similarity_terms(self, images: Tensor) -> tuple[Tensor, float]:
        """For the summed squared difference of the images' merged :func:`self_similarity`. Also returns that sum."""
        if self.kernels:
            return self.kernels.self_similarity_terms(images, FLOOR)
        a, b = self_similarity(images[None], merged=True)[0].chunk(2)
        root = torch.full_like(a[:1, :1, :1, :1], 2**0.5)
        return self.terms(a, b, (2 * (a - b), 2 * (b - a)), (root, root)), (
            (a - b).square() * self.weights
        ).sum().item()

    def terms(self, a: Tensor, b: Tensor, slopes: Sequence[Tensor], roots: Sequence[Tensor]) -> Tensor:
        """From a dissimilarity's derivatives by the values of ``a`` and ``b``, and the roots of its curvatures."""
        of_a, of_b = ([x.roll(-1, dim) - x.roll(1, dim) for dim in (1, 2, 3)] for x in (a, b))
        gradient = [slopes[0] * p - slopes[1] * q for p, q in zip(of_a, of_b, strict=True)]
        rows = [roots[0] * p + roots[1] * q for p, q in zip(of_a, of_b, strict=True)]
        parts = [part.sum(dim=0) for part in gradient] + [(rows[i] * rows[j]).sum(dim=0) for i, j in ENTRIES]
        return _cell_sums(torch.stack(parts) * self.weights)

    def smoothed(self, fields: Tensor, sides: Sequence[float]) -> Tensor:
        """Values on cells, filtered by ``[side, 1, side]`` along each axis that is longer than 1."""
        if self.kernels:
            return self.kernels.smoothed(fields, sides)
        return smoothed_cells(fields, sides)


def smoothed_cells(fields: Tensor, sides: Sequence[float]) -> Tensor:
    """As :meth:`Matcher.smoothed`, whose kernel passes over cells that are far from any weight."""
    for dim, side in enumerate(sides, start=1):
        if fields.shape[dim] > 1:
            fields = fields + side * (fields.roll(1, dim) + fields.roll(-1, dim))
    return fields


def on_voxels(cells: Tensor, shape: Sequence[int]) -> Tensor:
    """Each cell's value at all its voxels."""
    for dim, size in enumerate(shape, start=cells.dim() - 3):
        cells = cells.repeat_interleave(min(size, 2), dim)
    return cells


def _cell_sums(volume: Tensor) -> Tensor:
    channels, planes, rows, depth = volume.shape
    return volume.reshape(channels, planes // 2, 2, -(-rows // 2), -1, depth // 2, 2).sum((2, 4, 6))
