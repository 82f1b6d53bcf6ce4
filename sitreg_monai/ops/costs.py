"""A local cost volume: how alike two feature maps are under each of a few displacements."""

import torch
import torch.nn.functional as F
from torch import Tensor

from . import fused
from .sampling import identity_grid


def cost_volume(first: Tensor, second: Tensor, radius: int) -> Tensor:
    """The mean of ``first[x + d]·second[x]`` and ``first[x]·second[x − d]``, for maps ``(B, C, *spatial)``.

    The result has a channel for each ``d`` within ``radius`` along every axis. Swapping the maps reverses them.
    """
    return (_products(first, second, radius) + _products(second, first, radius).flip(1)) / 2


def expected_displacement(scores: Tensor, radius: int) -> Tensor:
    """The mean ``d`` under the softmax of ``scores``, which are laid out like a cost volume: ``(B, n, *spatial)``.

    Each channel is paired with its opposite, so that reversing them negates the result to the last digit.
    """
    n = scores.dim() - 2
    odds = (scores - scores.detach().amax(dim=1, keepdim=True)).exp()
    opposite = odds.flip(1)
    displacements = identity_grid([2 * radius + 1] * n, scores).reshape([1, n, -1] + [1] * n) - radius
    return ((odds - opposite).unsqueeze(1) * displacements).sum(dim=2) / (odds + opposite).sum(dim=1, keepdim=True)


def _products(shifted: Tensor, still: Tensor, radius: int) -> Tensor:
    n = still.dim() - 2
    windows = F.pad(shifted.contiguous(), [radius] * (2 * n))
    if not torch.jit.is_scripting() and fused.handles([still]):
        return fused.shifted_products(windows, still)
    for dim in range(2, still.dim()):
        windows = windows.unfold(dim, still.shape[dim], 1)
    centres = still.contiguous().reshape(list(still.shape[:2]) + [1] * n + list(still.shape[2:]))
    return (windows * centres).sum(dim=1).flatten(1, n)
