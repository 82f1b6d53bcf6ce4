"""The regulariser. Displacements here are ``(3, *cells)`` in millimetres, on cells of ``spacing`` millimetres."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...errors import check_above_zero, check_positive
from ...ops.separable import gaussian_filter


@dataclass(frozen=True)
class Diffusion:
    """``weight · Σ k·s`` over cells and axes, where ``s = |∂u/∂x|²``. It is minimised with ``k`` held fixed in turns.

    The local factor is ``k = (1 + quiet_factor / (1 + S / quiet_strain)) · (1 + hardening · ((div u)² + s² / 3))``,
    where ``S`` is the smoothed sum of ``s``. Its first part keeps noise from moving what is at rest, and lets strain
    gather where organs slide. Its second part keeps any place from being squeezed until a sampled field would fold.
    """

    weight: float
    hardening: float = 0.0
    quiet_factor: float = 0.0
    quiet_strain: float = 1.0

    def __post_init__(self) -> None:
        check_above_zero(weight=self.weight, quiet_strain=self.quiet_strain)
        check_positive("hardening", self.hardening or None)
        check_positive("quiet_factor", self.quiet_factor or None)

    def value(self, displacement: Tensor, spacing: np.ndarray) -> float:
        return (self.gradient(displacement, spacing) * displacement).sum().item() / 2

    def gradient(self, displacement: Tensor, spacing: np.ndarray) -> Tensor:
        gradient = torch.zeros_like(displacement)
        for dim, weights in enumerate(self.hessian(displacement, spacing), start=1):
            flow = weights * (displacement.roll(-1, dim) - displacement)
            gradient += flow.roll(1, dim) - flow
        return gradient

    def hessian(self, displacement: Tensor, spacing: np.ndarray) -> Tensor:
        """A Laplacian, as its weight from each cell to the next along each axis: ``(3, *cells)``."""
        squares, divergence = _strains(displacement, spacing)
        sigmas = [float(size > 1) for size in divergence.shape]
        strain = gaussian_filter(squares.sum(dim=0)[None, None], sigmas)[0, 0]
        quiet = strain.div_(self.quiet_strain).add_(1).reciprocal_().mul_(self.quiet_factor).add_(1)
        weights = squares.square_().div_(3).add_(divergence.square_()).mul_(self.hardening).add_(1).mul_(quiet)
        for axis, along in enumerate(weights):
            along.mul_(2 * self.weight / spacing[axis] ** 2).select(axis, -1).zero_()
        return weights


def _strains(displacement: Tensor, spacing: np.ndarray) -> tuple[Tensor, Tensor]:
    """``s`` along each axis, and the divergence, by differences to the next cell."""
    squares = torch.zeros_like(displacement)
    divergence = torch.zeros_like(displacement[0])
    for axis, size in enumerate(divergence.shape):
        if size > 1:
            derivative = displacement.diff(dim=axis + 1).div_(spacing[axis])
            divergence.narrow(axis, 0, size - 1).add_(derivative[axis])
            x, y, z = derivative.square_()
            torch.add(x.add_(y), z, out=squares[axis].narrow(axis, 0, size - 1))
    return squares, divergence
