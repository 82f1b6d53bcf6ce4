"""The points that a map takes to given ones, by Newton's method.

Unlike the fixed-point iteration of :mod:`sitreg_monai.ops.inversion`, it follows any rotation, scale or mirroring.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..ops.matrices import solve

Map = Callable[[Tensor], Tensor]
_TOLERANCE = 1e-5  # in the map's units: voxels or millimetres
_DIFFERENCE = 1e-3
_MOST_STEPS = 60
_CHUNK = 1 << 18  # points


def preimages(forward: Map, targets: Tensor, guesses: Tensor) -> tuple[Tensor, Tensor]:
    """For float64 points ``(1, n, *any)``: the best that were found, and which of those miss their ``targets``."""
    n = targets.shape[1]
    rows = (points.reshape(1, n, *[1] * (n - 1), -1).split(_CHUNK, dim=-1) for points in (targets, guesses))
    found, unsolved = zip(*(_solved(forward, *chunks) for chunks in zip(*rows, strict=True)), strict=True)
    return torch.cat(found, dim=-1).reshape(targets.shape), torch.cat(unsolved, dim=-1).reshape(targets[:, :1].shape)


def derivatives(forward: Map, points: Tensor, values: Tensor) -> list[Tensor]:
    """The columns of the Jacobian at ``points``, where ``forward`` has the given ``values``."""
    n = points.shape[1]
    offsets = _DIFFERENCE * torch.eye(n, dtype=points.dtype, device=points.device).reshape(n, n, *[1] * n)
    return [(forward(points + offset) - values) / _DIFFERENCE for offset in offsets]


def _solved(forward: Map, targets: Tensor, guesses: Tensor) -> tuple[Tensor, Tensor]:
    """Each point halves its step while that brings it no nearer, and leaves the work once it has arrived."""
    points = guesses.clone()
    found = points.clone()
    places = torch.arange(points.shape[-1], device=points.device)
    values = forward(points)
    damping = torch.ones_like(points[:, :1])
    for _ in range(_MOST_STEPS):
        misses = _length(values - targets)
        is_open = (misses > _TOLERANCE).flatten()
        places, points, values, targets, damping, misses = (
            x[..., is_open] for x in (places, points, values, targets, damping, misses)
        )
        if not len(places):
            break
        tried = points + damping * solve(derivatives(forward, points, values), targets - values).nan_to_num(0, 0, 0)
        reached = forward(tried)
        is_nearer = _length(reached - targets) < misses
        points = torch.where(is_nearer, tried, points)
        values = torch.where(is_nearer, reached, values)
        damping = torch.where(is_nearer, (2 * damping).clamp(max=1), damping / 2)
        found[..., places] = points
    is_unsolved = torch.zeros_like(found[:, :1], dtype=torch.bool)
    is_unsolved[..., places] = _length(values - targets) > 1000 * _TOLERANCE
    return found, is_unsolved


def _length(vectors: Tensor) -> Tensor:
    return vectors.square().sum(dim=1, keepdim=True).sqrt()
