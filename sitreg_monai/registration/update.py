"""One update's control points, by Gauss–Newton steps against springs between neighbouring cells."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..ops.matching import ENTRIES
from ..ops.springs import solve_springs
from .mismatch import Mismatch
from .pyramid import usual
from .schedule import Aim

_CURVATURE = 1.3  # below about 1, steps with momentum overshoot
_MOMENTUM = 0.6
_DAMPING = 0.003
_HARDENING = 0.5


def fit_update(mismatch: Mismatch, aim: Aim, apart: Tensor, limit: float, iterations: int, tick: Callable) -> Tensor:
    """Control points ``c`` ``(3, *cells)`` in voxels, within ``±limit``, for the update ``u(c) ∘ u(−c)⁻¹``.

    ``2·u(c)`` stands in for the update, which spares inversions. Each scan moves by it, so ``c`` adds ``4·c`` to
    ``apart``, the displacement between the scans that the springs resist.
    """
    spacing = mismatch.spacing
    millimetres = torch.tensor(spacing, dtype=apart.dtype).to(apart).reshape(3, 1, 1, 1)
    start, reach = apart * millimetres, 4 * millimetres * limit
    # From sums over a cell and its neighbours, in voxels of c, to means in millimetres of apart.
    scales = [*(1 / (4 * spacing)), *(_CURVATURE / (16 * spacing[i] * spacing[j]) for i, j in ENTRIES)]
    scales, damping = [scale / 4**mismatch.ndim for scale in scales], _DAMPING / usual(spacing) ** 2
    now = before = start
    for iteration in range(iterations):
        ahead = torch.lerp(before, now, 1 + _MOMENTUM) if iteration > 1 else now
        terms = mismatch.terms(aim.mix, (ahead - start).div_(2 * millimetres) if iteration else None)
        if iteration % 3 == 0:
            springs = _springs(ahead, spacing, aim.stiffness)
        solved = solve_springs(mismatch.matcher.smoothed(terms, [0.5] * 3), scales, damping, ahead, springs)
        before, now = now, solved.sub_(start).clamp_(-reach, reach).add_(start)
        tick()
    return (now - start) / (4 * millimetres)


def _springs(apart: Tensor, spacing: np.ndarray, stiffness: float) -> Tensor:
    """They harden as they stretch, so that no place is squeezed until a sampled field would fold there."""
    springs = torch.zeros_like(apart)
    for axis, (size, length) in enumerate(zip(apart.shape[1:], 2 * spacing, strict=True)):
        if size > 1:
            x, y, z = apart.diff(dim=axis + 1).square_()
            strain = x.add_(y).add_(z).mul_(_HARDENING / length**2).add_(1)
            torch.mul(strain, 2 * stiffness / length**2, out=springs[axis].narrow(axis, 0, size - 1))
    return springs
