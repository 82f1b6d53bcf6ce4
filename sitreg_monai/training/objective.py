"""From a batch of scans to the number that training lowers."""

from typing import Any

import torch
from monai.inferers import Inferer
from torch import Tensor, nn

from ..errors import InputError, check_choice
from ..io.models import AnyNetwork
from ..io.subjects import Item
from ..losses import CorrespondenceLoss, GroupConsistencyLoss, RegistrationLoss
from ..losses.overlap import segmentation_loss
from ..networks import Prediction
from ..ops.devices import autocast, uses_bfloat16


class PredictionInferer(Inferer):
    """Runs a network's ``predict`` in ``auto``, ``float32`` or ``bfloat16`` precision.

    Args:
        precision: of the convolutions. ``auto`` takes bfloat16 where the processor has it.
    """

    def __init__(self, precision: str = "auto") -> None:
        uses_bfloat16(precision, torch.device("cpu"))
        self.precision = precision

    def __call__(self, inputs: Tensor, network: Any, *args: Any, **kwargs: Any) -> Prediction:
        with autocast(self.precision, inputs.device):
            return network.predict(inputs, *args, **kwargs)


def under_amp(inferer: PredictionInferer, amp: bool | None) -> PredictionInferer:
    """MONAI's ``amp`` as a precision. Mixed precision is bfloat16 here, whose gradients need no scaling."""
    check_choice("amp", amp, (None, False, True))
    if amp is None:
        return inferer
    precision = "bfloat16" if amp else "float32"
    if getattr(inferer, "precision", None) not in ("auto", precision):
        raise InputError(f"amp: {amp} stands for the precision {precision}, but the inferer has another; give only one")
    return PredictionInferer(precision)


def compile_parts(network: nn.Module, **keywords: Any) -> None:
    """In place, so that the weights keep their names. Between the parts run kernels that PyTorch cannot trace."""
    for part in network.children():
        if isinstance(part, nn.ModuleList):
            compile_parts(part, **keywords)
        elif next(part.parameters(), None) is not None:
            part.compile(**keywords)


def conditions(network: Any, batch: Item) -> Item:
    """What a network takes of a batch besides its images."""
    takes = ("masks", "stiffness") if getattr(network, "searches", False) else ()
    return {key: batch[key] for key in takes if key in batch}


def loss_of(
    prediction: Prediction,
    loss: RegistrationLoss,
    images: Tensor,
    masks: Tensor,
    labels: Tensor | None = None,
    landmarks: Tensor | None = None,
) -> Tensor:
    """The keywords are passed only on demand, since a user's own loss need not take them."""
    keywords: Item = {}
    if getattr(loss, "needs_half_way", False):
        keywords["half_way"] = prediction.half_way(0)
    if prediction.stiffness != 1:
        keywords["stiffness"] = prediction.stiffness
    if getattr(loss, "keypoint_weight", 0):
        keywords["keypoints"] = landmarks
    return loss((prediction.forward, prediction.inverse), images, masks, labels, prediction.deformable, **keywords)


class Objective(nn.Module):
    """From a batch to its loss in one ``forward``, which is what ``DistributedDataParallel`` watches."""

    def __init__(
        self, network: AnyNetwork, inferer: PredictionInferer, loss: RegistrationLoss, group_weight: float
    ) -> None:
        super().__init__()
        self.network = network
        self.inferer = inferer
        self.loss = loss
        self.group_weight = group_weight

    def forward(self, batch: Item) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The loss, and the forward and inverse fields between the first two scans."""
        if isinstance(self.loss, CorrespondenceLoss):
            return self._of_known_pair(batch)
        pairs = [[1, 0], [2, 1], [0, 2]] if self.group_weight else [[0, 1]]
        losses, fields = zip(*(self._of_pair(batch, pair) for pair in pairs), strict=True)
        loss = torch.stack(losses).mean()
        if self.group_weight:
            round_trip = [there for there, _ in fields]
            loss = loss + self.group_weight * GroupConsistencyLoss()(round_trip, batch["masks"][:, :1])
        there, back = (field.detach() for field in fields[0])
        return loss, (back, there) if self.group_weight else (there, back)

    def _of_known_pair(self, batch: Item) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """Of generated scans, which bring their true deformation."""
        prediction = self.inferer(batch["images"], self.network, **conditions(self.network, batch))
        half_ways = prediction.coarse_half_ways() or [prediction.half_way(0)]
        shown = batch["masks"] * (batch["labels"] > 0)
        loss = self.loss(half_ways, batch["origins"], batch["tissues"], shown, prediction.features)
        return loss, (prediction.forward.detach(), prediction.inverse.detach())

    def _of_pair(self, batch: Item, pair: list[int]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The loss of two of the batch's scans, and their fields."""
        scans = batch["images"].unflatten(1, (batch["masks"].shape[1], -1))
        images = scans[:, pair].flatten(1, 2)
        masks = batch["masks"][:, pair]
        labels = batch["labels"][:, pair] if "labels" in batch else None
        prediction = self.inferer(images, self.network, **conditions(self.network, {"masks": masks}))
        landmarks = batch["landmarks"][:, pair] if "landmarks" in batch else None
        if landmarks is None and getattr(self.loss, "keypoint_weight", 0) > 0:
            raise InputError("loss#keypoint_weight: the batches have no landmarks; set --keypoint_weight instead")
        loss = loss_of(prediction, self.loss, images, masks, labels, landmarks)
        values = self.network.architecture.get("segmented_labels")
        if values and labels is not None and getattr(self.loss, "dice_weight", 0):
            counted = masks * batch["segmentable"][:, pair].reshape(-1, 2, *[1] * (masks.dim() - 2))
            parts = zip(prediction.logits(), labels.split(1, dim=1), counted.split(1, dim=1), strict=True)
            mistakes = [segmentation_loss(logits, label, values, mask) for logits, label, mask in parts]
            loss = loss + self.loss.dice_weight * torch.stack(mistakes).mean()
        return loss, (prediction.forward, prediction.inverse)
