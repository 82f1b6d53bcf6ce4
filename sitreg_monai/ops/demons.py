"""Which way two images should move to meet, by Thirion's demons: the similarity's gradient, scaled to a length."""

import torch
from torch import Tensor

from . import fused
from .separable import cell_means, filter_neighbours, gaussian_filter, softened, values_on_voxels
from .tensors import channels_last, full_precision


def demons_force(first: Tensor, second: Tensor, floor: float, cell: int = 1) -> Tensor:
    """About the displacement, in voxels, with which ``first`` would be read to match ``second``, up to half a voxel.

    The images are ``(B, C, *spatial)``, and the result is ``(B, n, *cells)``. Swapping them negates it.
    Squared gradients well below ``floor`` give no force.
    """
    difference = full_precision(first - second)
    total = full_precision(first + second)
    if not torch.jit.is_scripting() and fused.handles([difference]):
        terms = fused.demons_terms(difference, total)
    else:
        difference = difference.contiguous()
        total = total.contiguous()
        gradients = [filter_neighbours(total, axis, [-0.25, 0.0, 0.25]) for axis in range(first.dim() - 2)]
        squares = difference * difference
        for gradient in gradients:
            squares = torch.addcmul(squares, gradient, gradient)
        terms = torch.stack(
            [x.sum(dim=1) for x in [difference * gradient for gradient in gradients] + [squares]], dim=1
        )
    terms = softened(cell_means(terms, cell))
    return -terms[:, :-1] / (terms[:, -1:] + floor)


def local_contrast(image: Tensor, flat: float = 1e-3, weights: Tensor | None = None) -> Tensor:
    """Each voxel of ``(B, C, *spatial)`` in standard deviations from the mean of those within a few voxels.

    A variance well below ``flat`` counts as no contrast. The default suits intensities in [0, 1]. Voxels count by
    their ``weights`` ``(B, 1, *spatial)``, and have no contrast where those are 0.
    """
    shape = list(image.shape[2:])
    if weights is None:
        mean, square = _local_means(torch.cat([image, image.square()], dim=1)).chunk(2, dim=1)
    else:
        sums = _local_means(torch.cat([weights * image, weights * image.square(), weights], dim=1))
        mean, square = (sums[:, :-1] / (sums[:, -1:] + 1e-4)).chunk(2, dim=1)
    scale = ((square - mean.square()).clamp(min=0) + flat).rsqrt()
    contrast = (image - values_on_voxels(mean, 2, shape)) * values_on_voxels(scale, 2, shape)
    return contrast if weights is None else weights * contrast


def _local_means(volume: Tensor) -> Tensor:
    return gaussian_filter(cell_means(channels_last(volume), 2), [1.0] * (volume.dim() - 2))
