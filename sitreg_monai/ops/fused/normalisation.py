"""Group normalisation in place. PyTorch's allocates a copy, and is slow on few channels stored last."""

import numpy as np
import torch
from torch import Tensor

from .runtime import kernel

_PLANES = 4  # that are turned into float32 at a time


@torch.no_grad()
def normalise_groups_(volume: Tensor, groups: int, weight: Tensor, bias: Tensor, epsilon: float) -> Tensor:
    """``F.group_norm`` for a channels-last ``(B, C, X, Y, Z)``, without gradients."""
    channels, planes, rows, depth = volume.shape[1:]
    for item in volume.movedim(1, -1):
        lines = item.view(planes, rows, depth * channels)
        sums = np.zeros((2, planes, depth * channels), np.float32)
        for start in range(0, planes, _PLANES):
            slab = lines[start : start + _PLANES].float()
            _sum_rows(slab.numpy(), sums[0, start:], sums[1, start:])
        by_group = sums.sum(axis=1, dtype=np.float64).reshape(2, depth, groups, -1).mean(axis=(1, 3)) / (planes * rows)
        mean, square = torch.from_numpy(by_group).repeat_interleave(channels // groups, dim=1)
        scale = weight * ((square - mean**2).clamp(min=0) + epsilon).rsqrt()
        shift, scale = (bias - mean * scale).float().repeat(depth), scale.float().repeat(depth)
        for slab in lines.split(_PLANES):
            torch.addcmul(shift, slab, scale, out=slab)
    return volume


@kernel
def _sum_rows(lines: np.ndarray, sums: np.ndarray, of_squares: np.ndarray) -> None:
    for plane in range(len(lines)):
        values, squares = sums[plane], of_squares[plane]
        for line in lines[plane]:
            for i in range(len(line)):
                values[i] += line[i]
                squares[i] += line[i] * line[i]
