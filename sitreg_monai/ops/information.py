"""The mutual information of two images, from their joint histogram."""

import torch
from torch import Tensor

from . import fused
from .separable import gaussian_filter

BINS = 24


def negative_information(first: Tensor, second: Tensor, weights: Tensor, bins: int = BINS) -> Tensor:
    """In nats, of two images ``(*spatial)``. The bins span each image's range among the voxels with any weight."""
    # In an order that the images decide, so that swapping them does not change even the rounding.
    darker, brighter = sorted((first, second), key=lambda image: image.sum().item())
    return _of_counts(_joint_counts(darker, brighter, weights, bins))


def information_derivatives(first: Tensor, second: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """:func:`negative_information`, and ``(2, *spatial)``: its derivatives by the intensities, per unit of weight."""
    with torch.enable_grad():
        if fused.handles([first]):
            histogram = fused.JointHistogram(first, second, weights, BINS)
            counts = histogram.counts().requires_grad_()
            value = _of_counts(counts)
            return value.detach(), histogram.derivatives(*torch.autograd.grad(value, counts))
        both = torch.stack([first, second]).requires_grad_()
        value = negative_information(both[0], both[1], weights)
        return value.detach(), torch.autograd.grad(value, both)[0] / weights.clamp(min=1e-6)


def _of_counts(counts: Tensor) -> Tensor:
    smoothed = gaussian_filter(counts[None, None], [0.7, 0.7])[0, 0]
    joint = smoothed / smoothed.sum().clamp(min=1e-6)
    return _entropy(joint) - _entropy(joint.sum(dim=0)) - _entropy(joint.sum(dim=1))


def _joint_counts(first: Tensor, second: Tensor, weights: Tensor, bins: int) -> Tensor:
    """Each voxel is shared linearly among four bins. Planes are counted apart, which float32 can do exactly."""
    row, column = (_in_bins(image, weights > 0, bins).flatten(1) for image in (first, second))
    corner = row.detach().nan_to_num().long() * bins + column.detach().nan_to_num().long()
    upper = weights.flatten(1) * row.frac()
    right = column.frac()
    counts = first.new_zeros(len(first), bins**2)
    for offset, share in ((0, weights.flatten(1) - upper), (bins, upper)):
        far = share * right
        counts = counts.scatter_add(1, corner + offset, share - far).scatter_add(1, corner + (offset + 1), far)
    return counts.sum(dim=0).reshape(bins, bins)


def _in_bins(image: Tensor, is_counted: Tensor, bins: int) -> Tensor:
    least, most = image.detach().aminmax()
    low = image.detach().where(is_counted, most).min()
    high = image.detach().where(is_counted, least).max()
    return ((image - low) * ((bins - 1.001) / (high - low).clamp(min=1e-20))).where(is_counted, 0)


def _entropy(probabilities: Tensor) -> Tensor:
    return -(probabilities * (probabilities + 1e-6).log()).sum()
