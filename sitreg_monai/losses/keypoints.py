"""Supervision by corresponding points."""

import torch
from torch import Tensor, nn

from ..ops import sample
from ..ops.sampling import within


class KeypointLoss(nn.Module):
    """The mean distance, in voxels, between the places that a field gives some keypoints and their true places.

    A pair of points counts if both lie inside the field's grid. Items with fewer points are padded with NaN.

    Example:
        >>> fixed = torch.tensor([[[2.0, 3.0]]])
        >>> round(KeypointLoss()(torch.ones(1, 2, 12, 12), fixed + torch.tensor([4.0, 5.0]), fixed).item(), 2)
        5.0
    """

    def forward(self, field: Tensor, source: Tensor, target: Tensor) -> Tensor:
        """``field`` resamples the image with the points ``source`` onto that with ``target``, both ``(B, N, n)``."""
        n = field.shape[1]
        if source.shape != target.shape or source.dim() != 3 or (len(source), source.shape[2]) != (len(field), n):
            raise ValueError(
                f"Expected points ({len(field)}, N, {n}), got {list(source.shape)} and {list(target.shape)}."
            )
        if not source.shape[1]:
            return 0 * field.sum()
        source, target = (x.transpose(1, 2).reshape(len(field), n, *[1] * (n - 1), -1) for x in (source, target))
        counts = within(source, list(field.shape[2:])) & within(target, list(field.shape[2:]))
        source, target = (torch.where(counts, x, 0) for x in (source, target))
        distances = ((target + sample(field, target) - source).square().sum(dim=1, keepdim=True) + 1e-4).sqrt()
        return ((distances * counts).flatten(1).sum(dim=1) / counts.flatten(1).sum(dim=1).clamp(min=1)).mean()
