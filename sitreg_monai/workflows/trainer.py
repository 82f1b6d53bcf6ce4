"""The engines of the training workflow."""

import logging
from collections.abc import Sequence
from operator import gt, itemgetter, lt
from typing import Any

import torch
from ignite.metrics import Average
from monai.data import DataLoader
from monai.engines import Evaluator, IterationEvents, Trainer
from monai.handlers import IgniteMetricHandler
from monai.inferers import Inferer
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..errors import InputError, check_count, check_positive
from ..geometry import Deformation
from ..io.models import Network
from ..losses import GroupConsistencyLoss, LocalCorrelationLoss, RegistrationLoss
from ..metrics.cumulative import FoldingMetric, LabelDiceMetric, LandmarkErrorMetric
from ..networks import Prediction
from ..ops.sampling import identity_grid, sample_nearest, warp
from ..registration.options import autocast, uses_bfloat16
from .datasets import Item, StepSampler
from .ranks import is_distributed

_MOST_SKIPPED_STEPS = 20
_logger = logging.getLogger(__name__)


class PredictionInferer(Inferer):
    """Runs a network's ``predict`` in ``auto``, ``float32`` or ``bfloat16`` precision."""

    def __init__(self, precision: str = "auto") -> None:
        uses_bfloat16(precision, torch.device("cpu"))
        self.precision = precision

    def __call__(self, inputs: Tensor, network: Any, *args: Any, **kwargs: Any) -> Prediction:
        with autocast(self.precision, inputs.device):
            return network.predict(inputs)


class PairTrainer(Trainer):
    """Trains a registration network, on one rank or several. A step that is not finite never reaches the weights.

    Args:
        group_weight: weight of the group-consistency loss, for items of three scans.
        max_gradient_norm: longer gradients are shortened to this.
    """

    def __init__(
        self,
        *,
        device: str | torch.device,
        max_epochs: int,
        epoch_length: int,
        train_data_loader: DataLoader,
        network: Network,
        inferer: PredictionInferer,
        loss_function: RegistrationLoss,
        optimizer: torch.optim.Optimizer,
        group_weight: float = 0.0,
        max_gradient_norm: float = 10.0,
        train_handlers: Sequence | None = None,
    ) -> None:
        check_count("epochs", max_epochs)
        check_count("steps_per_epoch", epoch_length)
        check_positive("group_weight", group_weight or None)
        self.network, self.optimizer, self.max_gradient_norm = network.to(device), optimizer, max_gradient_norm
        self.objective: nn.Module = _Objective(network, inferer, loss_function, group_weight)
        self.skipped_steps = 0
        super().__init__(device, max_epochs, train_data_loader, epoch_length, handlers=train_handlers, decollate=False)

    def run(self) -> None:  # type: ignore[override]
        if self.state.epoch >= self.state.max_epochs:
            _logger.info(f"All {self.state.max_epochs} epochs are done already; raise --epochs to go on.")
            return
        if isinstance(sampler := getattr(self.data_loader, "sampler", None), StepSampler):
            sampler.start = self.state.iteration * self.data_loader.batch_size  # type: ignore[union-attr]
        if is_distributed():
            self.objective = DistributedDataParallel(self.objective)
        super().run()

    def _iteration(self, engine: Any, batchdata: Item) -> dict[str, float]:
        self.objective.train()
        self.optimizer.zero_grad()
        loss = self.objective({key: value.to(self.state.device) for key, value in batchdata.items()})
        # The factor is NaN for a loss that is not finite, which tells every rank through the shared gradients.
        loss.backward(1 + 0 * loss.detach())
        if nn.utils.clip_grad_norm_(self.network.parameters(), self.max_gradient_norm).isfinite():
            self.optimizer.step()
            self.skipped_steps = 0
        else:
            self.skipped_steps += 1
            _logger.warning(f"Step {self.state.iteration} was skipped: its loss or gradient is not finite.")
            if self.skipped_steps >= _MOST_SKIPPED_STEPS:
                raise InputError(f"learning_rate: {self.skipped_steps} steps in a row were not finite; try a lower one")
        self.state.output = {"loss": loss.item()}
        self.fire_event(IterationEvents.MODEL_COMPLETED)
        return self.state.output


class _Objective(nn.Module):
    """From a batch to its loss in one ``forward``, which is what ``DistributedDataParallel`` watches."""

    def __init__(
        self, network: Network, inferer: PredictionInferer, loss: RegistrationLoss, group_weight: float
    ) -> None:
        super().__init__()
        self.network, self.inferer, self.loss, self.group_weight = network, inferer, loss, group_weight

    def forward(self, batch: Item) -> Tensor:
        pairs = [[1, 0], [2, 1], [0, 2]] if self.group_weight else [[0, 1]]
        losses, fields = [], []
        for pair in pairs:
            images, masks = batch["images"][:, pair], batch["masks"][:, pair]
            labels = batch["labels"][:, pair] if "labels" in batch else None
            prediction = self.inferer(images, self.network)
            both = prediction.forward, prediction.inverse
            losses.append(self.loss(both, images, masks, labels, prediction.deformable))
            fields.append(prediction.forward)
        loss = torch.stack(losses).mean()
        if self.group_weight:
            loss = loss + self.group_weight * GroupConsistencyLoss()(fields, batch["masks"][:, :1])
        return loss


class PairValidator(Evaluator):
    """Scores validation pairs on their working grid.

    The key metric is Dice if all pairs have labels, else the landmark error if all have landmarks, else the
    local correlation.
    """

    def __init__(
        self,
        *,
        device: str | torch.device,
        val_data_loader: DataLoader,
        network: Network,
        inferer: PredictionInferer,
        val_handlers: Sequence | None = None,
    ) -> None:
        self.network, self.inferer = network, inferer
        pairs: Any = val_data_loader.dataset
        metrics: dict[str, Any] = {}
        if pairs.has_labels:
            metrics["val_dice"] = IgniteMetricHandler(LabelDiceMetric(), output_transform=itemgetter("labels"))
        if pairs.has_landmarks:
            error = LandmarkErrorMetric(spacing=pairs.spacing)
            metrics["val_tre_mm"] = IgniteMetricHandler(error, output_transform=itemgetter("landmarks"))
        metrics["val_similarity_loss"] = Average(itemgetter("similarity"))
        metrics["val_folding_percent"] = IgniteMetricHandler(FoldingMetric(), output_transform=itemgetter("fields"))
        key = next(iter(metrics))
        super().__init__(
            device,
            val_data_loader,
            key_val_metric={key: metrics.pop(key)},
            additional_metrics=metrics,
            metric_cmp_fn=gt if key == "val_dice" else lt,
            val_handlers=val_handlers,
            decollate=False,
        )

    def _iteration(self, engine: Any, batchdata: Item) -> dict[str, Any]:
        batch = {key: value.to(self.state.device) for key, value in batchdata.items()}
        with self.mode(self.network):
            prediction = self.inferer(batch["images"], self.network)
        field, (moving, fixed) = prediction.forward, batch["images"].chunk(2, dim=1)
        output: dict[str, Any] = {
            "fields": (field, prediction.inverse),
            "similarity": LocalCorrelationLoss()(warp(moving, field), fixed, batch["masks"][:, 1:]).item(),
        }
        if "labels" in batch:
            points = field + identity_grid(list(field.shape[2:]), field)
            output["labels"] = sample_nearest(batch["labels"][:, :1], points), batch["labels"][:, 1:]
        if "landmarks" in batch:
            goal, start = batch["landmarks"][0].cpu()
            reached = torch.from_numpy(Deformation.from_fields(field).map_points(start.numpy()))
            output["landmarks"] = reached[None].to(field), goal[None].to(field)
        return output
