"""The paper's loss."""

import inspect

import torch
from torch import Tensor, nn

from ..ops import warp
from .overlap import WarpedDiceLoss
from .regularity import GradientPenaltyLoss, NonDiffeomorphicVolumeLoss
from .similarity import LocalCorrelationLoss


class RegistrationLoss(nn.Module):
    """Similarity and the gradient penalty, summed over both directions, with optional further terms.

    Args:
        similarity: a loss of a warped image, its target and a mask; local correlation with window 7 by default.
            One that takes no mask, such as MONAI's, gets both images blanked outside it.
        smoothness: the paper's λ, the weight of the gradient penalty.
        dice_weight: weight of :class:`WarpedDiceLoss`, where labels are given.
        folding_weight: weight of :class:`NonDiffeomorphicVolumeLoss`.

    Example:
        >>> from sitreg_monai.networks import SITReg
        >>> pair = torch.rand(1, 2, 24, 24)
        >>> RegistrationLoss()(SITReg(spatial_dims=2)(pair), pair).backward()
    """

    def __init__(
        self,
        *,
        similarity: nn.Module | None = None,
        smoothness: float = 1.0,
        dice_weight: float = 0.0,
        folding_weight: float = 0.0,
    ) -> None:
        super().__init__()
        if min(smoothness, dice_weight, folding_weight) < 0:
            raise ValueError(f"Expected weights of at least 0, got {smoothness}, {dice_weight} and {folding_weight}.")
        self.smoothness, self.dice_weight, self.folding_weight = smoothness, dice_weight, folding_weight
        self.similarity = LocalCorrelationLoss() if similarity is None else similarity
        self.gradient_penalty = GradientPenaltyLoss()
        self.dice = WarpedDiceLoss()
        self.folding = NonDiffeomorphicVolumeLoss()

    def forward(
        self,
        fields: Tensor | tuple[Tensor, Tensor],
        pair: Tensor,
        masks: Tensor | None = None,
        labels: Tensor | None = None,
        regularised: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """The loss of a batch.

        Args:
            fields: the network's output ``(B, 2n, *spatial)``, or the forward and inverse fields apart.
            pair: the network's input ``(B, 2C, *spatial)``, moving first.
            masks: ``(B, 2, *spatial)``, moving first. Each direction is scored inside its target's mask.
            labels: two label maps ``(B, 2, *spatial)`` or two one-hot maps ``(B, 2K, *spatial)``, moving first.
            regularised: the fields to penalise in place of ``fields``: those without an affine stage.
        """
        both = fields.chunk(2, dim=1) if isinstance(fields, Tensor) else fields
        for name, given in (("pair", pair), ("labels", labels)):
            if given is not None and given.shape[1] % 2:
                raise ValueError(
                    f"Expected {name} with as many channels for moving as for fixed, got {list(given.shape)}."
                )
        if masks is not None and masks.shape[1] != 2:
            raise ValueError(f"Expected masks (B, 2, *spatial), got {list(masks.shape)}.")
        images, terms = pair.chunk(2, dim=1), []
        for source, target in ((0, 1), (1, 0)):
            field, penalised = both[source], (regularised or both)[source]
            mask = None if masks is None else masks[:, target, None]
            terms.append(self._mismatch(warp(images[source], field), images[target], mask))
            terms.append(self.smoothness * self.gradient_penalty(penalised))
            if self.dice_weight and labels is not None:
                maps = labels.chunk(2, dim=1)
                terms.append(self.dice_weight * self.dice(field, maps[source], maps[target], mask))
            if self.folding_weight:
                terms.append(self.folding_weight * self.folding(penalised))
        return torch.stack(terms).sum()

    def _mismatch(self, warped: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        parameters = inspect.signature(getattr(self.similarity, "forward", self.similarity)).parameters.values()
        if len(parameters) > 2 or any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
            return self.similarity(warped, target, mask).mean()
        return self.similarity(*((warped, target) if mask is None else (warped * mask, target * mask))).mean()
