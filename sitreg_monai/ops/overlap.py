"""How much of each linearly warped label lands on its namesake."""

import torch
from torch import Tensor

from . import fused
from .sampling import identity_grid
from .tensors import full_precision


def warped_label_volumes(field: Tensor, moving: Tensor, fixed: Tensor, labels: int) -> Tensor:
    """``(labels, 2)``: the voxels of each warped label that lie on other labels of ``fixed``, and on the same one.

    Args:
        field: ``(1, n, *spatial)``, which resamples ``moving`` onto ``fixed``.
        moving: a map ``(*spatial)`` of whole numbers from 0 to ``labels − 1``.
        fixed: likewise, and negative where a voxel does not count.
    """
    field = full_precision(field)
    if fused.handles([field]):
        return fused.warped_label_volumes(field, moving, fixed, labels)
    points = (field + identity_grid(list(field.shape[2:]), field))[0].flatten(1)
    fixed = fixed.flatten()
    corners = moving.flatten()[_corner_indices(points.detach(), moving.shape)]

    # Only a voxel between unlike labels has a gradient; the rest are just counted.
    mixed = (corners != corners[0]).any(dim=0)
    counted = fixed >= 0
    between = (mixed & counted).nonzero()[:, 0]
    plain = (~mixed & counted).nonzero()[:, 0]
    totals = torch.bincount(_bin(corners[0, plain], fixed[plain]), minlength=2 * labels).to(points.dtype)
    shares = _corner_weights(points.index_select(1, between), moving.shape)
    return totals.index_add(0, _bin(corners[:, between], fixed[between]).flatten(), shares.flatten()).reshape(labels, 2)


def _bin(warped: Tensor, fixed: Tensor) -> Tensor:
    return 2 * warped + (warped == fixed)


def _corner_indices(points: Tensor, shape: torch.Size) -> Tensor:
    """Flat indices ``(2ⁿ, N)`` of the voxels around ``points`` ``(n, N)``."""
    index = torch.zeros_like(points[:1], dtype=torch.int32)
    for coordinate, size in zip(points, shape, strict=True):
        below = coordinate.nan_to_num().clamp(0, size - 1).int()
        index = (size * index.unsqueeze(1) + torch.stack([below, (below + 1).clamp(max=size - 1)])).flatten(0, 1)
    return index


def _corner_weights(points: Tensor, shape: torch.Size) -> Tensor:
    """The interpolation weights that go with :func:`_corner_indices`."""
    weights = torch.ones_like(points[:1])
    for coordinate, size in zip(points, shape, strict=True):
        fraction = coordinate.clamp(0, size - 1).frac()
        weights = (weights.unsqueeze(1) * torch.stack([1 - fraction, fraction])).flatten(0, 1)
    return weights
