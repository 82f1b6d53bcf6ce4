"""How badly two label maps overlap."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ..ops import warp
from ..ops.overlap import warped_label_volumes
from ..ops.tensors import check_field

_MOST_BINS = 4096


class WarpedDiceLoss(nn.Module):
    """One minus the soft Dice of a linearly warped label map, averaged over the labels that both maps have.

    It equals warping one-hot maps for MONAI's ``DiceLoss``, in memory that does not grow with the labels.
    """

    def forward(
        self,
        field: Tensor,
        moving_label: Tensor,
        fixed_label: Tensor,
        mask: Tensor | None = None,
        *,
        label_volumes: Mapping[int, float] | None = None,
    ) -> Tensor:
        """The loss of a batch.

        Args:
            field: ``(B, n, *spatial)``, which resamples ``moving_label`` onto ``fixed_label``.
            moving_label: a label map ``(B, 1, *spatial)`` with background 0, or a channel for each label, one-hot or
                as probabilities. The first channel is the background, unless most voxels are 0 in all channels.
            fixed_label: in the same form.
            mask: ``(B, 1, *spatial)``. Fixed voxels outside it do not count.
            label_volumes: for patches, the usual number of voxels of each label in a whole scan. A label then counts
                by the share of it that the patch holds, so that the slivers at a patch's border do not dominate.
        """
        if label_volumes is not None and min(label_volumes.values(), default=0) <= 0:
            raise ValueError(f"Expected positive label_volumes, got {label_volumes!r}.")
        check_field(field)
        if moving_label.shape[1] != fixed_label.shape[1] or fixed_label.shape[2:] != field.shape[2:]:
            shapes = ", ".join(str(list(x.shape)) for x in (field, moving_label, fixed_label))
            raise ValueError(f"Expected labels with equal channels, the fixed ones on the field's grid, got {shapes}.")
        counted = torch.ones_like(fixed_label[:, :1], dtype=torch.bool) if mask is None else mask > 0.5
        if fixed_label.shape[1] > 1 or any(
            x.is_floating_point() and x.frac().any() for x in (moving_label, fixed_label)
        ):
            if label_volumes:
                raise ValueError("Expected label maps of whole numbers, since label_volumes is set.")
            return _dice_loss_of_channels(field, moving_label.float(), fixed_label.float(), counted)
        items = zip(field, moving_label[:, 0].long(), fixed_label[:, 0].long(), counted[:, 0], strict=True)
        return torch.stack([_dice_loss(*item, label_volumes) for item in items]).mean()


def segmentation_loss(logits: Tensor, label: Tensor, values: Sequence[int], mask: Tensor) -> Tensor:
    """Cross-entropy plus one minus the soft Dice, inside ``mask``, for which MONAI's ``DiceCELoss`` has no room.

    ``logits`` has a channel for the background and one for each of ``values``. Other labels are background.
    """
    members = torch.cat([label == value for value in values], dim=1)
    truth = torch.cat([~members.any(dim=1, keepdim=True), members], dim=1) * mask
    logarithms = logits.log_softmax(dim=1)
    over_voxels = (0, *range(2, logits.dim()))
    found = logarithms.exp() * mask
    dice = (2 * (found * truth).sum(over_voxels) + 1) / ((found + truth).sum(over_voxels) + 1)
    return 1 - dice[1:].mean() - (truth * logarithms).sum() / mask.sum().clamp(min=1)


def _dice_loss_of_channels(field: Tensor, moving: Tensor, fixed: Tensor, counted: Tensor) -> Tensor:
    if min(moving.min(), fixed.min()) < -1e-3 or max(moving.max(), fixed.max()) > 1.001:
        raise ValueError("Expected label maps of whole numbers, or a channel for each label with values in [0, 1].")
    if fixed.shape[1] > 1 and fixed.any(dim=1).float().mean() >= 0.5:
        moving = moving[:, 1:]
        fixed = fixed[:, 1:]
    warped = (warp(moving, field) * counted).flatten(2)
    fixed = (fixed * counted).flatten(2)
    shared = (fixed.sum(dim=2) > 0) & (moving.flatten(2).sum(dim=2) > 0)
    dice = 2 * (warped * fixed).sum(dim=2) / (warped + fixed).sum(dim=2).clamp(min=1e-6)
    return (((1 - dice) * shared).sum(dim=1) / shared.sum(dim=1).clamp(min=1)).mean()


def _dice_loss(
    field: Tensor, moving: Tensor, fixed: Tensor, counted: Tensor, volumes: Mapping[int, float] | None
) -> Tensor:
    low = int(min(moving.min(), fixed.min()))
    high = int(max(moving.max(), fixed.max()))
    values = torch.arange(1, min(high, _MOST_BINS) + 1)
    if low < 0 or high > _MOST_BINS:
        values = torch.cat([moving.unique(), fixed.unique()]).unique()
        moving, fixed = ((torch.searchsorted(values, x.contiguous()) + 1) * (x != 0) for x in (moving, fixed))
    bins = len(values) + 1
    missed, overlap = warped_label_volumes(field[None], moving, fixed.masked_fill(~counted, -1), bins)[1:].unbind(1)
    fixed_volume = torch.bincount((fixed * counted).flatten(), minlength=bins)[1:]
    sizes = missed + overlap + fixed_volume
    if volumes:
        weights = sizes.new_tensor([1 / volumes.get(value, math.inf) for value in values.tolist()])
        held = (weights * sizes).sum() / 2
        # Against what a patch full of labels would hold, so that every voxel of a scan counts the same in any patch.
        usual = len(volumes) * min(1, counted.numel() / sum(volumes.values()))
        return (1 - (weights * overlap).sum() / held.clamp(min=1e-6)) * held.detach() / usual
    shared = (fixed_volume > 0) & (torch.bincount(moving.flatten(), minlength=bins)[1:] > 0)
    return ((1 - 2 * overlap / sizes.clamp(min=1)) * shared).sum() / shared.sum().clamp(min=1)
