"""How implausible fields ``(B, n, *spatial)``, in voxels, are."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from ..ops import compose, gradient_energy
from ..ops.jacobian import non_diffeomorphic_volume


class GradientPenaltyLoss(nn.Module):
    """The mean squared forward difference of a field.

    MONAI's ``DiffusionLoss`` takes central differences, which are zero for a zigzag that folds.
    """

    def forward(self, field: Tensor) -> Tensor:
        """The penalty of ``field`` ``(B, n, *spatial)``."""
        return gradient_energy(field).mean()


class BendingPenaltyLoss(nn.Module):
    """The mean squared second difference of a field. It is what interpolation loses, and so sets the inverse error.

    MONAI's ``BendingEnergyLoss`` takes central differences twice, which are zero for a zigzag.
    """

    def forward(self, field: Tensor) -> Tensor:
        """The penalty of ``field`` ``(B, n, *spatial)``."""
        return torch.stack([gradient_energy(field.diff(dim=dim)) for dim in range(2, field.dim())]).mean()


class NonDiffeomorphicVolumeLoss(nn.Module):
    """The share of the volume that a field turns inside out, between voxels too."""

    def forward(self, field: Tensor) -> Tensor:
        """The folded share of ``field`` ``(B, n, *spatial)``."""
        return non_diffeomorphic_volume(field).mean()


class GroupConsistencyLoss(nn.Module):
    """The mean squared distance, in voxels², by which a round trip such as A→B→C→A misses its start.

    Example:
        >>> import torch
        >>> step = torch.ones(1, 2, 8, 8)
        >>> GroupConsistencyLoss()([step, step, -2 * step]).item()
        0.0
    """

    def forward(self, fields: Sequence[Tensor], mask: Tensor | None = None) -> Tensor:
        """``fields`` take points of A to B, of B to C, and so on back to A. ``mask`` is on A."""
        squared = reduce(lambda so_far, field: compose(field, so_far), fields).square().sum(dim=1, keepdim=True)
        return squared.mean() if mask is None else (squared * mask).sum() / mask.sum().clamp(min=1e-6)
