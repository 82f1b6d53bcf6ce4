"""Group normalisation in place. PyTorch's allocates a copy, and is slow on few channels stored last."""

import numpy as np
import torch
from torch import Tensor

from .runtime import in_parallel, kernel


@torch.no_grad()
def normalise_groups_(volume: Tensor, groups: int, weight: Tensor, bias: Tensor, epsilon: float) -> Tensor:
    """``F.group_norm`` for a float32 channels-last ``(B, C, X, Y, Z)``, without gradients."""
    channels, planes, rows, depth = volume.shape[1:]
    for item in volume.movedim(1, -1):
        lines = item.view(planes, rows, depth * channels)
        sums = np.zeros((2, planes, depth * channels), np.float32)
        in_parallel(_sum_rows, planes, lines.numel() // 8, lines.numpy(), sums)
        by_group = sums.sum(axis=1, dtype=np.float64).reshape(2, depth, groups, -1).mean(axis=(1, 3)) / (planes * rows)
        mean, square = torch.from_numpy(by_group).repeat_interleave(channels // groups, dim=1)
        scale = weight * ((square - mean**2).clamp(min=0) + epsilon).rsqrt()
        torch.addcmul((bias - mean * scale).float().repeat(depth), lines, scale.float().repeat(depth), out=lines)
    return volume


@kernel
def _sum_rows(start: int, stop: int, lines: np.ndarray, sums: np.ndarray) -> None:
    for plane in range(start, stop):
        values, squares = sums[0, plane], sums[1, plane]
        for line in lines[plane]:
            for i in range(len(line)):
                values[i] += line[i]
                squares[i] += line[i] * line[i]
