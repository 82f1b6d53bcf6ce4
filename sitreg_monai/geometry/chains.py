"""Taking points through steps. On the CPU, float32 points go through all of them in one pass."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..ops import fused
from ..ops.inversion import MOST_POINT_ITERATIONS, report_unsolved
from ..ops.sampling import identity_grid
from ..ops.tensors import converted_like
from .steps import TOLERANCE, Affine, Dense, Spline, Step

_FIELDS = WeakIdKeyDictionary()


def through(
    steps: Sequence[Step], points: Tensor | tuple[int, ...], like: Tensor, less: np.ndarray | None = None
) -> Tensor:
    """Map ``points`` ``(1, n, *any)``, or the indices of an array of that shape, in the dtype of ``like``.

    What the matrix ``less`` makes of each point's index is then subtracted.
    """
    if has_kernels(steps, like) and (isinstance(points, tuple) or len(points) == 1):
        links = list(_links(steps, like))
        points = points if isinstance(points, tuple) else points.detach()
        mapped, unsolved = fused.chains.through_chain(links, points, less, TOLERANCE[like.dtype], MOST_POINT_ITERATIONS)
        report_unsolved(unsolved, MOST_POINT_ITERATIONS)
        return mapped
    mapped = identity_grid(list(points), like) if isinstance(points, tuple) else points
    for step in steps:
        mapped = step(mapped)
    return mapped if less is None else mapped - Affine(less)(identity_grid(list(mapped.shape[2:]), like))


def has_kernels(steps: Sequence[Step], like: Tensor) -> bool:
    are_known = all(isinstance(step, Affine | Spline | Dense) for step in steps)
    fields = [step.field for step in steps if isinstance(step, Dense) and step.field.device == like.device]
    return are_known and like.dtype == torch.float32 and fused.handles([like, *fields])


def fused_determinants(steps: Sequence[Step], points: Tensor) -> np.ndarray:
    """The Jacobian determinant at each of ``points``, for steps that :func:`has_kernels` accepts."""
    links = list(_links(steps, points))
    return fused.chains.determinants_along(links, points, TOLERANCE[points.dtype], MOST_POINT_ITERATIONS)


def _links(steps: Sequence[Step], like: Tensor) -> Iterator[tuple[int, np.ndarray, int]]:
    chains = fused.chains
    remaining = list(steps)
    while remaining:
        step = remaining.pop(0)
        if isinstance(step, Affine):
            yield chains.AFFINE, step.matrix, 1
        elif isinstance(step, Dense):
            yield chains.FORWARD, chains.lifted_field(converted_like(step.field.detach(), like)), 1
        elif not isinstance(step, Spline):
            raise TypeError(f"There is no kernel for {type(step).__name__}.")
        elif step.inverted and remaining and _is_opposite(step, remaining[0]):
            remaining.pop(0)
            yield chains.REFLECTED, _field_of(step, like), -step.sign
        else:
            yield chains.INVERSE if step.inverted else chains.FORWARD, _field_of(step, like), step.sign


def _field_of(step: Spline, like: Tensor) -> np.ndarray:
    """Without its sign. A result goes through a spline many times, so its field lives as long as its control points."""
    fields = _FIELDS.setdefault(step.control_points, {})
    key = (step.level, step.shape)
    if key not in fields:
        fields[key] = fused.chains.lifted_field(replace(step, sign=1).field(like).detach())
    return fields[key]


def _is_opposite(first: Spline, second: Step) -> bool:
    """``u(c) ∘ u(−c)⁻¹`` needs no second lookup, since the inversion ends where ``u(c)`` is read."""
    return (
        isinstance(second, Spline)
        and second.control_points is first.control_points
        and (second.level, second.shape, second.sign, second.inverted) == (first.level, first.shape, -first.sign, False)
    )
