"""Teaches features to tell a point's counterpart in the other scan from the points near it."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops import sample
from ..ops.sampling import within
from ..ops.tensors import constant

_MOST_POINTS = 2048
_RIVALS = 12  # of each counterpart
_SHARPNESS = 6.0
_PRIMES = (2, 3, 5, 7)


def contrastive_loss(features: Sequence[Tensor], origins: Tensor, shown: Tensor) -> Tensor:
    """``features`` are the moving scan's levels and then the fixed scan's. The others alternate between the scans."""
    shape = list(origins.shape[2:])
    n = len(shape)
    last = constant([size - 1 for size in shape], origins).reshape(n, *[1] * n)
    starts = (_evenly_spread(n, _MOST_POINTS, origins).reshape(n, *[1] * (n - 1), -1) * last).expand(
        len(origins) // 2, *[-1] * (n + 1)
    )
    ends, is_found = _counterparts(starts, origins[0::2], origins[1::2])
    weights = (is_found * within(ends, shape) * sample(shown[0::2], starts) * sample(shown[1::2], ends)).flatten(1)
    offsets = _offsets(n, origins)
    levels = len(features) // 2
    loss = origins.new_zeros(())
    for level, (moving, fixed) in enumerate(zip(features[:levels], features[levels:], strict=True)):
        cell = 2 ** round(math.log2(shape[-1] / moving.shape[-1]))
        count = _MOST_POINTS // 3**level
        own = sample(moving, (starts[..., :count] + 0.5) / cell - 0.5)
        candidates = sample(fixed, (ends[..., :count] + 0.5) / cell - 0.5 + offsets[..., :count])
        scores = 2 * _SHARPNESS * (F.normalize(own, dim=1) * F.normalize(candidates, dim=1)).sum(dim=1)
        mistakes = -scores.log_softmax(dim=-2)[..., 0, :].flatten(1)
        loss = loss + ((mistakes * weights[:, :count]).sum(dim=1) / (weights[:, :count].sum(dim=1) + 8)).mean()
    return loss / levels


def _counterparts(starts: Tensor, of_moving: Tensor, of_fixed: Tensor) -> tuple[Tensor, Tensor]:
    """The points of the fixed scan that show the same place in the anatomy, and whether each was found."""
    places = starts + sample(of_moving, starts)
    ends = places
    for _ in range(12):
        misses = places - ends - sample(of_fixed, ends)
        ends = ends + 0.7 * misses
    return ends, misses.square().sum(dim=1, keepdim=True) < 0.1


def _offsets(n: int, like: Tensor) -> Tensor:
    """In cells, from a counterpart to itself and to its negatives."""
    spread = _evenly_spread(n + 1, _RIVALS * _MOST_POINTS, like).reshape(n + 1, _MOST_POINTS, _RIVALS).transpose(1, 2)
    offsets = F.normalize(spread[:n] - 0.5, dim=0) * (0.6 + 2 * spread[n])
    return F.pad(offsets, (0, 0, 1, 0)).reshape(1, n, *[1] * (n - 2), _RIVALS + 1, _MOST_POINTS)


def _evenly_spread(n: int, count: int, like: Tensor) -> Tensor:
    """``(n, count)`` in the unit cube. They are not random, so that a resumed run repeats an unbroken one."""
    steps = constant([math.sqrt(prime) % 1 for prime in _PRIMES[:n]], like)
    return (steps[:, None] * torch.arange(1, count + 1, device=like.device)).frac()
