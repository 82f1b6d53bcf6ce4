"""A Gauss–Newton step under a diffusion regulariser."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import fused

_SWEEPS, _MOMENTUM = 8, 0.6


def solve_step(terms: Tensor, scales: Sequence[float], damping: float, now: Tensor, laplacian: Tensor) -> Tensor:
    """Nearly minimise ``g·d + ½ d·(H + damping)·d + ½ Σ k·|x − neighbour|²`` over ``x = now + d``, by Jacobi sweeps.

    Args:
        terms: ``g`` and ``H`` as :mod:`sitreg_monai.ops.matching` defines them, before ``scales`` multiply them.
        now: ``(3, *cells)``.
        laplacian: ``(3, *cells)``, the ``k`` from each cell to the next along each axis. The last cell's must be 0.
    """
    momenta = [0.0] + [_MOMENTUM] * (_SWEEPS - 1)
    if fused.handles([terms]):
        return fused.solve_step(terms, [*scales, damping], now, laplacian, momenta)
    terms, unit = (
        terms * torch.tensor(scales, dtype=terms.dtype).to(terms).reshape(9, 1, 1, 1),
        torch.eye(3).to(terms).reshape(3, 3, 1, 1, 1),
    )
    matrices = (
        torch.stack([terms[index] for index in (3, 6, 7, 6, 4, 8, 7, 8, 5)]).unflatten(0, (3, 3)) + damping * unit
    )
    target = (matrices * now).sum(dim=1) - terms[:3]
    rows = matrices + unit * sum(laplacian[axis] + laplacian[axis].roll(1, axis) for axis in range(3))
    a, b = rows.roll(-1, 0), rows.roll(-2, 0)
    cofactors = a.roll(-1, 1) * b.roll(-2, 1) - a.roll(-2, 1) * b.roll(-1, 1)
    inverses, before = cofactors / (rows[0] * cofactors[0]).sum(dim=0), now
    for momentum in momenta:
        pull = sum(k * now.roll(-1, dim) + (k * now).roll(1, dim) for dim, k in enumerate(laplacian, start=1))
        solved = (inverses * (target + pull)).sum(dim=1)
        before, now = now, solved + momentum * (solved - before)
    return now
