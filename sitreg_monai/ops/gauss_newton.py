"""A Gauss–Newton step under a diffusion regulariser."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from . import fused
from .tensors import constant, interior

_SWEEPS = 8
_MOMENTUM = 0.6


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
    terms = terms * constant(list(scales), terms).reshape(9, 1, 1, 1)
    unit = constant([1, 0, 0, 0, 1, 0, 0, 0, 1], terms).reshape(3, 3, 1, 1, 1)
    matrices = torch.stack([terms[index] for index in (3, 6, 7, 6, 4, 8, 7, 8, 5)]).unflatten(0, (3, 3))
    matrices.add_(unit, alpha=damping)
    target = (matrices * now).sum(dim=1) - terms[:3]
    # The weights of a cell's six neighbours, and then of its target.
    couplings = [*laplacian, *(laplacian[axis].roll(1, axis) for axis in range(3)), torch.ones_like(laplacian[0])]
    weights = torch.stack(couplings).unsqueeze(1)
    inverses = _inverted(matrices.addcmul_(unit, weights[:6].sum(dim=0)))
    before = now
    for momentum in momenta:
        force = torch.stack([*_neighbours(now), target]).mul_(weights).sum(dim=0)
        solved = (inverses * force).sum(dim=1)
        before, now = now, torch.lerp(before, solved, 1 + momentum)
    return now


def _inverted(matrices: Tensor) -> Tensor:
    """Symmetric ones, ``(3, 3, *cells)``."""
    tiled = matrices.repeat(2, 2, 1, 1, 1)
    cofactors = torch.addcmul(tiled[1:4, 1:4] * tiled[2:5, 2:5], tiled[1:4, 2:5], tiled[2:5, 1:4], value=-1)
    return cofactors / (matrices[0] * cofactors[0]).sum(dim=0)


def _neighbours(cells: Tensor) -> list[Tensor]:
    """The next along each axis, and then the previous."""
    padded = F.pad(cells[None], [1] * 6)
    return [
        interior(padded, [step * (other == axis) for other in range(3)])[0] for step in (1, -1) for axis in range(3)
    ]
