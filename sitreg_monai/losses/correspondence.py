"""The loss for pairs whose true deformation is known."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..ops import sample
from ..ops.sampling import identity_grid, within
from .contrastive import contrastive_loss
from .regularity import BendingPenaltyLoss, GradientPenaltyLoss

_ROUNDING = 0.05  # of a distance's corner at 0, where it has no gradient
_UNSEEN_WEIGHT = 0.1  # of a place that a scan does not show, where the network can only continue its deformation


class CorrespondenceLoss(nn.Module):
    """How far apart, in the anatomy that two generated scans share, the points lie that a network brings together.

    A distance of ``e`` voxels costs ``log(1 + e)``, so that what cannot be matched does not drown what can.

    Args:
        coarse_weight: weight of the same loss after each of the coarser levels.
        tissue_weight: weight of the difference between the tissues that meet, which is what Dice rewards.
        feature_weight: weight of a contrastive loss, under which features tell a point's counterpart from the points
            near that (InfoNCE; van den Oord et al., 2018).
        smoothness: weight of :class:`GradientPenaltyLoss`.
        bending_weight: weight of :class:`BendingPenaltyLoss`.
    """

    def __init__(
        self,
        *,
        coarse_weight: float = 0.15,
        tissue_weight: float = 0.0,
        feature_weight: float = 0.0,
        smoothness: float = 0.0,
        bending_weight: float = 0.0,
    ) -> None:
        super().__init__()
        if (least := min(coarse_weight, tissue_weight, feature_weight, smoothness, bending_weight)) < 0:
            raise ValueError(f"Expected weights of at least 0, got {least}.")
        self.coarse_weight = coarse_weight
        self.tissue_weight = tissue_weight
        self.feature_weight = feature_weight
        self.smoothness = smoothness
        self.bending_weight = bending_weight

    def forward(
        self,
        half_ways: Sequence[tuple[Tensor, Tensor]],
        origins: Tensor,
        tissues: Tensor,
        shown: Tensor,
        features: Sequence[Tensor] = (),
    ) -> Tensor:
        """The loss of a batch. Each argument holds the moving scan's part first.

        Args:
            half_ways: the fields that resample both scans onto the half-way space, after each level from the finest.
                They may lie on cells of several voxels, and are then in units of those.
            origins: ``(B, 2n, *spatial)``, the displacement from each voxel to its place in the anatomy.
            tissues: ``(B, 2C, *spatial)``, a code for each voxel's tissue.
            shown: ``(B, 2, *spatial)``, where each scan shows any anatomy.
            features: what the network compares, at each level from the finest.
        """
        finest, *coarser = (torch.stack(fields, dim=1).flatten(0, 1) for fields in half_ways)
        origins, tissues, shown = (x.unflatten(1, (2, -1)).flatten(0, 1) for x in (origins, tissues, shown))
        cell = 2 ** round(math.log2(shown.shape[-1] / finest.shape[-1]))
        centres = cell * identity_grid(list(finest.shape[2:]), finest) + (cell - 1) / 2
        reached = centres + cell * finest
        is_shown = sample(shown, reached.detach()) * within(reached, list(shown.shape[2:]))
        in_both = is_shown[0::2] * is_shown[1::2]

        def misplacement(points: Tensor) -> Tensor:
            return _mean(_distance(points + sample(origins, points)).log1p(), in_both + _UNSEEN_WEIGHT)

        loss = misplacement(reached)
        for fields in coarser:
            loss = loss + self.coarse_weight * misplacement(centres + cell * fields)
        loss = loss + self.tissue_weight * _mean(_distance(sample(tissues, reached)), in_both)
        if self.feature_weight and features:
            loss = loss + self.feature_weight * contrastive_loss(features, origins, shown)
        relative = finest[0::2] - finest[1::2]
        loss = loss + self.smoothness * GradientPenaltyLoss()(relative)
        return loss + self.bending_weight * BendingPenaltyLoss()(relative)


def _distance(of_both: Tensor) -> Tensor:
    return ((of_both[0::2] - of_both[1::2]).square().sum(dim=1, keepdim=True) + _ROUNDING**2).sqrt()


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return ((values * weights).flatten(1).sum(dim=1) / (weights.flatten(1).sum(dim=1) + 1)).mean()
