"""The loss for pairs whose true deformation is known."""

from typing import Any

import torch
from torch import Tensor, nn

from ..ops import sample, warp
from ..ops.sampling import identity_grid, within
from .regularity import BendingPenaltyLoss, GradientPenaltyLoss

_UNSEEN_WEIGHT = 0.1  # of a place that a scan does not show, where the network can only continue its deformation


class CorrespondenceLoss(nn.Module):
    """How far apart, in the anatomy that two generated scans share, the points lie that a network brings together.

    A distance of ``e`` voxels costs ``log(1 + e)``, so that what cannot be matched does not drown what can.

    Args:
        coarse_weight: weight of the same loss after each of the coarser levels.
        tissue_weight: weight of the difference between the tissues that meet, which is what Dice rewards.
        smoothness: weight of :class:`GradientPenaltyLoss`.
        bending_weight: weight of :class:`BendingPenaltyLoss`.
    """

    def __init__(
        self,
        *,
        coarse_weight: float = 0.15,
        tissue_weight: float = 0.0,
        smoothness: float = 0.0,
        bending_weight: float = 0.0,
    ) -> None:
        super().__init__()
        if (least := min(coarse_weight, tissue_weight, smoothness, bending_weight)) < 0:
            raise ValueError(f"Expected weights of at least 0, got {least}.")
        self.coarse_weight = coarse_weight
        self.tissue_weight = tissue_weight
        self.smoothness = smoothness
        self.bending_weight = bending_weight

    def forward(
        self, half_ways: list[tuple[Tensor, Tensor]], origins: Tensor, tissues: Tensor, shown: Tensor
    ) -> Tensor:
        """The loss of a batch. Each argument holds the moving scan's part first.

        Args:
            half_ways: the fields that resample both scans onto the half-way space, after each level from the finest.
            origins: ``(B, 2n, *spatial)``, the displacement from each voxel to its place in the anatomy.
            tissues: ``(B, 2C, *spatial)``, a code for each voxel's tissue.
            shown: ``(B, 2, *spatial)``, where each scan shows any anatomy.
        """
        finest, *coarser = (torch.stack(fields, dim=1).flatten(0, 1) for fields in half_ways)
        origins, tissues, shown = (x.unflatten(1, (2, -1)).flatten(0, 1) for x in (origins, tissues, shown))
        voxels = identity_grid(list(finest.shape[2:]), finest)
        reached = voxels + finest.detach()
        is_shown = sample(shown, reached) * within(reached, list(shown.shape[2:]))
        in_both = is_shown[0::2] * is_shown[1::2]
        weights = _thinned(in_both) + _UNSEEN_WEIGHT

        def misplacement(fields: Tensor) -> Tensor:
            fields = _thinned(fields)
            places = fields + sample(origins, fields + _thinned(voxels))
            return _mean(_distance(places, floor=0.05).log1p(), weights)

        loss = misplacement(finest)
        for fields in coarser:
            loss = loss + self.coarse_weight * misplacement(fields)
        if self.tissue_weight:
            loss = loss + self.tissue_weight * _mean(_distance(warp(tissues, finest), floor=0.05), in_both)
        relative = _thinned(finest[0::2] - finest[1::2]) / 2
        return (
            loss
            + self.smoothness * GradientPenaltyLoss()(relative)
            + self.bending_weight * BendingPenaltyLoss()(relative)
        )


def _thinned(volume: Tensor) -> Tensor:
    """Every second voxel along each axis, which is as fine as the fields are."""
    every_second: list[Any] = [slice(None, None, 2)] * (volume.dim() - 2)
    return volume[(..., *every_second)].contiguous()


def _distance(of_both: Tensor, floor: float) -> Tensor:
    return ((of_both[0::2] - of_both[1::2]).square().sum(dim=1, keepdim=True) + floor**2).sqrt()


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return ((values * weights).flatten(1).sum(dim=1) / (weights.flatten(1).sum(dim=1) + 1)).mean()
