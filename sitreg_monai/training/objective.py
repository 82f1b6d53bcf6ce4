"""From a batch of scans to the number that training lowers."""

from typing import Any

import torch
from monai.inferers import Inferer
from torch import Tensor, nn

from ..io.models import Network
from ..losses import GroupConsistencyLoss, RegistrationLoss
from ..losses.overlap import segmentation_loss
from ..networks import Prediction
from ..registration.options import autocast, uses_bfloat16
from .datasets import Item


class PredictionInferer(Inferer):
    """Runs a network's ``predict`` in ``auto``, ``float32`` or ``bfloat16`` precision."""

    def __init__(self, precision: str = "auto") -> None:
        uses_bfloat16(precision, torch.device("cpu"))
        self.precision = precision

    def __call__(self, inputs: Tensor, network: Any, *args: Any, **kwargs: Any) -> Prediction:
        with autocast(self.precision, inputs.device):
            return network.predict(inputs)


class Objective(nn.Module):
    """From a batch to its loss in one ``forward``, which is what ``DistributedDataParallel`` watches."""

    def __init__(
        self, network: Network, inferer: PredictionInferer, loss: RegistrationLoss, group_weight: float
    ) -> None:
        super().__init__()
        self.network, self.inferer, self.loss, self.group_weight = network, inferer, loss, group_weight

    def forward(self, batch: Item) -> Tensor:
        pairs = [[1, 0], [2, 1], [0, 2]] if self.group_weight else [[0, 1]]
        losses, fields = zip(*(self._of_pair(batch, pair) for pair in pairs), strict=True)
        loss = torch.stack(losses).mean()
        if self.group_weight:
            loss = loss + self.group_weight * GroupConsistencyLoss()(fields, batch["masks"][:, :1])
        return loss

    def _of_pair(self, batch: Item, pair: list[int]) -> tuple[Tensor, Tensor]:
        """The loss of two of the batch's scans, and their forward field."""
        images, masks = batch["images"][:, pair], batch["masks"][:, pair]
        labels = batch["labels"][:, pair] if "labels" in batch else None
        prediction = self.inferer(images, self.network)
        loss = self.loss((prediction.forward, prediction.inverse), images, masks, labels, prediction.deformable)
        values = self.network.architecture.get("segmented_labels")
        if values and labels is not None and self.loss.dice_weight:
            counted = masks * batch["segmentable"][:, pair].reshape(-1, 2, *[1] * (masks.dim() - 2))
            scans = zip(prediction.logits(), labels.split(1, dim=1), counted.split(1, dim=1), strict=True)
            mistakes = [segmentation_loss(logits, label, values, mask) for logits, label, mask in scans]
            loss = loss + self.loss.dice_weight * torch.stack(mistakes).mean()
        return loss, prediction.forward
