"""The regulariser. Displacements here are ``(3, *cells)`` in millimetres, on cells of ``spacing`` millimetres."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Diffusion:
    """``weight · Σ (s + hardening · s² / 2)`` over cells and axes, where ``s = |∂u/∂x|²``.

    The second part grows with the strain, so that no place is squeezed until a sampled field would fold there.
    """

    weight: float
    hardening: float = 0.5

    def value(self, displacement: Tensor, spacing: np.ndarray) -> float:
        penalties = (s + self.hardening / 2 * s**2 for _, s in _squared_derivatives(displacement, spacing))
        return self.weight * sum(penalty.sum().item() for penalty in penalties)

    def gradient(self, displacement: Tensor, spacing: np.ndarray) -> Tensor:
        gradient = torch.zeros_like(displacement)
        for dim, weights in enumerate(self.hessian(displacement, spacing), start=1):
            flow = weights * (displacement.roll(-1, dim) - displacement)
            gradient += flow.roll(1, dim) - flow
        return gradient

    def hessian(self, displacement: Tensor, spacing: np.ndarray) -> Tensor:
        """With the strain held fixed it is a Laplacian: ``(3, *cells)``, its weight from each cell to the next."""
        weights = torch.zeros_like(displacement)
        for axis, squares in _squared_derivatives(displacement, spacing):
            factors = squares.mul_(self.hardening).add_(1)
            torch.mul(
                factors, 2 * self.weight / spacing[axis] ** 2, out=weights[axis].narrow(axis, 0, factors.shape[axis])
            )
        return weights


def _squared_derivatives(displacement: Tensor, spacing: np.ndarray) -> Iterator[tuple[int, Tensor]]:
    for axis, size in enumerate(displacement.shape[1:]):
        if size > 1:
            x, y, z = displacement.diff(dim=axis + 1).square_()
            yield axis, x.add_(y).add_(z).div_(spacing[axis] ** 2)
