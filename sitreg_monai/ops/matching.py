"""What a Gauss–Newton step needs to know about two images that are pulled apart.

Volumes here are ``(C, X, Y, Z)`` without a batch axis, and a 2D image has ``Y = 1``. The two images are the first
and the second half of the channels. A *cell* is two voxels a side. *Terms* are ``(9, *cells)``: for each cell, the
gradient of the dissimilarity (x, y, z) and its Gauss–Newton Hessian (xx, yy, zz, xy, xz, yz), summed over its voxels.
They are taken with respect to ``v``, where the first image is read at ``x + 2v`` and the second at ``x − 2v``.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from . import fused
from .mind import FLOOR, mind_descriptors
from .sampling import warp
from .separable import filter_axis
from .splines import spline_upsample
from .tensors import constant

Sum = float | Tensor  # it stays on a GPU until someone needs it

MARGIN = 4  # voxels at each border that must have no weight
DEPTH_STEP = 16  # the last axis must be a multiple of this
ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_LEAST_CURVATURE = 0.05  # what counts as the squared correlation where there is none, so that steps stay short


class Matcher:
    """Compares images within ``weights`` ``(X, Y, Z)``. A result may be overwritten by the same method's next call."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self.kernels = fused.FusedMatcher(weights) if fused.handles([weights]) else None

    def warp_apart(self, images: Tensor, control_points: Tensor) -> Tensor:
        """The first image at ``x + u`` and the second at ``x − u``, for the spline ``u`` with a point in each cell."""
        if self.kernels:
            return self.kernels.warp_apart(images, control_points)
        field = spline_upsample(control_points[None], 2, list(images.shape[1:]))
        return warp(images.unflatten(0, (2, -1)), torch.cat([field, -field])).flatten(0, 1)

    def correlation_terms(self, images: Tensor, sides: Sequence[float], epsilon: float) -> tuple[Tensor, Sum, Sum]:
        """For the negative squared correlation in windows of cells, which :meth:`smoothed` makes with ``sides``.

        Also returns the weighted sums of the squares where the correlation is positive, and where it is negative.
        """
        if self.kernels:
            return self.kernels.correlation_terms(images, sides, epsilon, _LEAST_CURVATURE)
        both = images.unflatten(0, (2, -1))
        weight = self._cell_weights
        count = smoothed_cells(weight, sides) + 1e-6
        moments = _cell_sums(torch.cat([images, images * images, both[0] * both[1]]) * self.weights)
        means, squares, product = (smoothed_cells(moments, sides) / count).unflatten(0, (5, -1)).split(2)
        variances = torch.addcmul(squares + epsilon, means, means, value=-1)
        covariance = torch.addcmul(product, means[:1], means[1:], value=-1)
        cross = covariance / variances.prod(dim=0)
        square = covariance * cross
        own = square / variances
        offsets = torch.addcmul(own * means, cross, means.flip(0), value=-1)
        of_windows = torch.cat([cross, own, offsets, (square + _LEAST_CURVATURE) / variances]) * (2 * weight / count)
        cross, own, offsets, curvatures = smoothed_cells(of_windows, sides).split([1, 2, 2, 2])
        roots = curvatures.sqrt_()
        roots[1:].copysign_(cross)
        shape = images.shape[1:]
        cross, own, offsets, roots = on_voxels(torch.cat([cross, own, offsets, roots]), shape).split([1, 2, 2, 2])
        by_intensity = (own * both).addcmul_(cross, both.flip(0), value=-1).sub_(offsets)
        signed = (weight * square).copysign_(covariance)
        return self.terms(both, by_intensity, roots), signed.relu().sum(), -signed.clamp_(max=0).sum()

    def mind_terms(self, images: Tensor) -> tuple[Tensor, Sum]:
        """For the summed squared difference of the images' merged :func:`mind_descriptors`. Also returns that sum."""
        if self.kernels:
            return self.kernels.mind_terms(images, FLOOR)
        both = mind_descriptors(images[None], merged=True)[0].unflatten(0, (2, -1))
        differences = both - both.flip(0)
        roots = constant([2**0.5] * 2, both).reshape(2, 1, 1, 1, 1)
        return self.terms(both, 2 * differences, roots), (differences[0].square() * self.weights).sum()

    def terms(self, both: Tensor, by_intensity: Tensor, roots: Tensor) -> Tensor:
        """From a dissimilarity's derivatives by the values of ``both`` images, and the roots of its curvatures.

        All three are ``(2, C, X, Y, Z)``, or broadcast to that.
        """
        first, second = torch.stack([_around(both, axis, [-1.0, 0.0, 1.0]) for axis in range(3)], dim=1)
        gradient = (by_intensity[0] * first).addcmul_(by_intensity[1], second, value=-1)
        rows = (roots[0] * first).addcmul_(roots[1], second)
        parts = [gradient, rows * rows, rows[:1] * rows[1:], rows[1:2] * rows[2:]]
        return _cell_sums(torch.cat(parts).sum(dim=1).mul_(self.weights))

    def smoothed(self, fields: Tensor, sides: Sequence[float]) -> Tensor:
        """Values on cells, filtered by ``[side, 1, side]`` along each axis that is longer than 1."""
        if self.kernels:
            return self.kernels.smoothed(fields, sides)
        return smoothed_cells(fields, sides)

    @cached_property
    def _cell_weights(self) -> Tensor:
        return _cell_sums(self.weights[None])


def smoothed_cells(fields: Tensor, sides: Sequence[float]) -> Tensor:
    """As :meth:`Matcher.smoothed`, whose kernel passes over cells that are far from any weight."""
    volume = fields.reshape(1, -1, *fields.shape[-3:])
    for axis, side in enumerate(sides):
        if volume.shape[axis + 2] > 1:
            volume = _around(volume, axis, [side, 1.0, side])
    return volume.reshape(fields.shape).contiguous()


def _around(volume: Tensor, axis: int, weights: list[float]) -> Tensor:
    """A filter of three voxels, for which the ends of the axis are neighbours."""
    size = volume.shape[axis + 2]
    taps = (np.arange(size)[:, None] + [-1, 0, 1]) % size
    return filter_axis(volume, axis, torch.from_numpy(taps), torch.tensor(weights))


def on_voxels(cells: Tensor, shape: Sequence[int]) -> Tensor:
    """Each cell's value at all its voxels."""
    leading = cells.shape[:-3]
    repeated = [count for own, size in zip(cells.shape[-3:], shape, strict=True) for count in (own, min(size, 2))]
    return cells[..., :, None, :, None, :, None].expand(*leading, *repeated).reshape(*leading, *shape)


def _cell_sums(volume: Tensor) -> Tensor:
    """One axis at a time, which is several times faster than a sum over three."""
    for axis in (1, 2, 3):
        if volume.shape[axis] > 1:
            volume = torch.add(*volume.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return volume
