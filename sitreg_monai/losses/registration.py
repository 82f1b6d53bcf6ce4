"""The paper's loss."""

import inspect
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ..ops import warp
from ..ops.separable import gaussian_filter
from .keypoints import KeypointLoss
from .overlap import WarpedDiceLoss
from .regularity import BendingPenaltyLoss, GradientPenaltyLoss, NonDiffeomorphicVolumeLoss
from .similarity import LocalCorrelationLoss

_ANTIALIASING = 0.95  # voxels, before each halving


class RegistrationLoss(nn.Module):
    """The paper's Equation 10: similarity and the gradient penalty in both directions, with optional further terms.

    Args:
        similarity: a loss of a warped image, its target and a mask; local correlation with window 7 by default.
            One that takes no mask, such as MONAI's, gets both images blanked outside it.
        smoothness: the paper's λ, the weight of the gradient penalty.
        dice_weight: weight of :class:`WarpedDiceLoss`, where labels are given.
        folding_weight: weight of :class:`NonDiffeomorphicVolumeLoss`.
        label_volumes: for patches, as :class:`WarpedDiceLoss` takes them.
        bending_weight: weight of :class:`BendingPenaltyLoss`.
        half_way_weight: weight of the similarity in the half-way space, as in SYMNet.
        balance_weight: weight of the difference between the mean squares of the two half-way fields, likewise.
        keypoint_weight: weight of :class:`KeypointLoss`, where keypoints are given.
        scales: the images are compared on cells of each of these sizes, which are powers of two, and the mean counts.
            At full resolution alone, a loss rewards matching speckle, and misses an organ that has left its window.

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
        label_volumes: Mapping[int, float] | None = None,
        bending_weight: float = 0.0,
        half_way_weight: float = 0.0,
        balance_weight: float = 0.0,
        keypoint_weight: float = 0.0,
        scales: Sequence[int] = (1,),
    ) -> None:
        super().__init__()
        weights = (
            smoothness,
            dice_weight,
            folding_weight,
            bending_weight,
            half_way_weight,
            balance_weight,
            keypoint_weight,
        )
        if min(weights) < 0:
            raise ValueError(f"Expected weights of at least 0, got {min(weights)}.")
        if not scales or not set(scales) <= {2**level for level in range(16)}:
            raise ValueError(f"Expected scales that are powers of two, got {scales!r}.")
        self.smoothness = smoothness
        self.dice_weight = dice_weight
        self.folding_weight = folding_weight
        self.bending_weight = bending_weight
        self.half_way_weight = half_way_weight
        self.balance_weight = balance_weight
        self.keypoint_weight = keypoint_weight
        self.scales = sorted(set(scales))
        self.similarity = LocalCorrelationLoss() if similarity is None else similarity
        self.gradient_penalty = GradientPenaltyLoss()
        self.dice = WarpedDiceLoss()
        self.label_volumes = None if label_volumes is None else {int(k): float(v) for k, v in label_volumes.items()}
        self.folding = NonDiffeomorphicVolumeLoss()
        self.bending = BendingPenaltyLoss()

    @property
    def needs_half_way(self) -> bool:
        """Whether :meth:`forward` needs its ``half_way``."""
        return bool(self.half_way_weight or self.balance_weight)

    def forward(
        self,
        fields: Tensor | tuple[Tensor, Tensor],
        pair: Tensor,
        masks: Tensor | None = None,
        labels: Tensor | None = None,
        regularised: tuple[Tensor, Tensor] | None = None,
        *,
        half_way: tuple[Tensor, Tensor] | None = None,
        stiffness: float = 1.0,
        keypoints: Tensor | None = None,
    ) -> Tensor:
        """The loss of a batch.

        Args:
            fields: the network's output ``(B, 2n, *spatial)``, or the forward and inverse fields apart.
            pair: the network's input ``(B, 2C, *spatial)``, moving first.
            masks: ``(B, 2, *spatial)``, moving first. Each direction is scored inside its target's mask.
            labels: two label maps ``(B, 2, *spatial)`` or two one-hot maps ``(B, 2K, *spatial)``, moving first.
            regularised: the fields to penalise in place of ``fields``: those without an affine stage.
            half_way: the fields that resample moving and fixed onto the half-way space.
            stiffness: multiplies ``smoothness`` for this batch, for a network that takes that weight as an input.
            keypoints: ``(B, 2, N, n)`` in voxels, moving first.
        """
        both = fields.chunk(2, dim=1) if isinstance(fields, Tensor) else fields
        for name, given in (("pair", pair), ("labels", labels)):
            if given is not None and given.shape[1] % 2:
                raise ValueError(
                    f"Expected {name} with as many channels for moving as for fixed, got {list(given.shape)}."
                )
        if masks is not None and masks.shape[1] != 2:
            raise ValueError(f"Expected masks (B, 2, *spatial), got {list(masks.shape)}.")
        images = pair.chunk(2, dim=1)
        terms = []
        for source, target in ((0, 1), (1, 0)):
            field = both[source]
            penalised = (regularised or both)[source]
            mask = None if masks is None else masks[:, target, None]
            terms.append(self._dissimilarity(warp(images[source], field), images[target], mask))
            terms.append(stiffness * self.smoothness * self.gradient_penalty(penalised))
            if self.dice_weight and labels is not None:
                maps = labels.chunk(2, dim=1)
                dice = self.dice(field, maps[source], maps[target], mask, label_volumes=self.label_volumes)
                terms.append(self.dice_weight * dice)
            if self.keypoint_weight and keypoints is not None:
                terms.append(self.keypoint_weight * KeypointLoss()(field, keypoints[:, source], keypoints[:, target]))
            if self.folding_weight:
                terms.append(self.folding_weight * self.folding(penalised))
            if self.bending_weight:
                terms.append(self.bending_weight * self.bending(penalised))
        if self.needs_half_way:
            terms.append(self._half_way_terms(half_way, images, masks))
        return torch.stack(terms).sum()

    def _half_way_terms(
        self, fields: tuple[Tensor, Tensor] | None, images: Sequence[Tensor], masks: Tensor | None
    ) -> Tensor:
        if fields is None:
            raise ValueError("Expected half_way fields, since half_way_weight or balance_weight is set.")
        to_moving, to_fixed = fields
        mask = None
        if masks is not None:
            mask = warp(masks[:, :1], to_moving.detach()) * warp(masks[:, 1:], to_fixed.detach())
        dissimilarity = self._dissimilarity(warp(images[0], to_moving), warp(images[1], to_fixed), mask)
        imbalance = (to_moving.square() - to_fixed.square()).flatten(1).mean(dim=1).abs().mean()
        return self.half_way_weight * dissimilarity + self.balance_weight * imbalance

    def _dissimilarity(self, warped: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        terms = []
        cell = 1
        for scale in self.scales:
            while cell < scale:
                warped = _halved(warped)
                target = _halved(target)
                mask = None if mask is None else _halved(mask)
                cell *= 2
            terms.append(self._by_similarity(warped, target, mask))
        return torch.stack(terms).mean()

    def _by_similarity(self, warped: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        parameters = inspect.signature(getattr(self.similarity, "forward", self.similarity)).parameters.values()
        if len(parameters) > 2 or any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
            return self.similarity(warped, target, mask).mean()
        return self.similarity(*((warped, target) if mask is None else (warped * mask, target * mask))).mean()


def _halved(image: Tensor) -> Tensor:
    n = image.dim() - 2
    return gaussian_filter(image, [_ANTIALIASING] * n, [2] * n)
