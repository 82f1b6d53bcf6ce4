"""Local normalised cross-correlation."""

import torch
from torch import Tensor

from . import fused
from .separable import box_sums
from .tensors import full_precision

# A variance is a difference of sums. Its rounding error, which this share of the mean square
# exceeds, must not pass for texture.
ROUNDING_FLOOR = 2e-6
_WINDOW = 7
_SLAB = 2_000_000  # voxels


def local_correlation(
    first: Tensor, second: Tensor, mask: Tensor | None = None, window: int = 7, epsilon: float = 1e-5
) -> Tensor:
    """Mean squared correlation coefficient of two images in sliding windows: ``(B,)``, within [0, 1].

    Args:
        first: ``(B, C, *spatial)``. Channels are compared one by one.
        second: the same shape.
        mask: ``(B, 1, *spatial)``, weights in [0, 1]. Voxels count in windows and in the mean by their weight.
        window: odd width in voxels.
        epsilon: variance below which a window counts as flat, and so as uncorrelated.
    """
    if first.shape != second.shape:
        raise ValueError(f"Expected images of one shape, got {list(first.shape)} and {list(second.shape)}.")
    if window < 3 or window % 2 == 0:
        raise ValueError(f"Expected an odd window of at least 3, got {window}.")
    first = full_precision(first)
    batch = len(first)
    one_channel = (-1, 1, *first.shape[2:])
    weights = torch.ones_like(first) if mask is None else mask.detach().to(first.dtype).expand_as(first)
    first, second, weights = (x.to(first.dtype).reshape(one_channel) for x in (first, second, weights))
    correlation_sums = fused.correlation_sums if fused.handles([first, second]) else _correlation_sums
    sums = correlation_sums(first, second, weights, window, epsilon, ROUNDING_FLOOR)
    total_weight = weights.reshape(batch, -1).sum(dim=1)
    return (sums.reshape(batch, -1).sum(dim=1) / total_weight.clamp(min=1e-6)).clamp(max=1)


def sampled_correlation(first: Tensor, second: Tensor, mask: Tensor, step: int) -> float:
    """:func:`local_correlation` of one pair in every ``step``-th window, with both images scaled to unit variance.

    It takes a slab at a time, and its kernels are the quickest to compile.
    """
    spatial = tuple(range(2, first.dim()))
    scales = [image.std(spatial, keepdim=True).clamp(min=1e-20) for image in (first, second)]
    size = first.shape[2]
    planes = step * max(8, _SLAB // (step * first[0, :, 0].numel()))
    margin = step * -(-(_WINDOW // 2) // step)
    total = counted = 0.0
    for start in range(0, size, planes):
        before = min(start, margin)
        slab = slice(start - before, start + planes + margin)
        own = slice(before // step, (before + planes) // step)
        a, b = ((x[:, :, slab] / scale).transpose(0, 1) for x, scale in zip((first, second), scales, strict=True))
        weights = mask[:, :, slab].to(a.dtype).expand_as(a)
        centres = box_sums(weights, 1, step)[:, :, own]
        total += (centres * _correlations(a, b, weights, _WINDOW, 1e-5, ROUNDING_FLOOR, step)[:, :, own]).sum().item()
        counted += centres.sum().item()
    return min(total / max(counted, 1e-6), 1.0)


def _correlation_sums(a: Tensor, b: Tensor, weights: Tensor, window: int, epsilon: float, floor: float) -> Tensor:
    return (weights * _correlations(a, b, weights, window, epsilon, floor)).sum(tuple(range(1, a.dim())))


def _correlations(
    a: Tensor, b: Tensor, weights: Tensor, window: int, epsilon: float, floor: float, step: int = 1
) -> Tensor:
    spatial = tuple(range(2, a.dim()))
    a, b = (x - x.detach().mean(spatial, keepdim=True) for x in (a, b))
    count = box_sums(weights, window, step).clamp(min=1e-6)
    weighted_a = weights * a
    weighted_b = weights * b
    mean_a, mean_b = (box_sums(x, window, step) / count for x in (weighted_a, weighted_b))
    square_a, square_b, product = (
        box_sums(x * y, window, step) / count for x, y in ((weighted_a, a), (weighted_b, b), (weighted_a, b))
    )
    variance_a = (1 + floor) * square_a - mean_a**2 + epsilon
    variance_b = (1 + floor) * square_b - mean_b**2 + epsilon
    covariance = product - mean_a * mean_b
    return covariance**2 / (variance_a * variance_b)
