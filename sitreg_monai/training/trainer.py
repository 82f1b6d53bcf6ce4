"""The engine that trains."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from monai.data import DataLoader
from monai.engines import IterationEvents, Trainer
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..batch.ranks import is_distributed
from ..errors import InputError, check_count, check_positive
from ..io.models import Network
from ..losses import RegistrationLoss
from .datasets import Item, StepSampler
from .objective import Objective, PredictionInferer

_MOST_SKIPPED_STEPS = 20
_LONGEST_GRADIENT = 10.0
_logger = logging.getLogger(__name__)


class PairTrainer(Trainer):
    """Trains a registration network, on one rank or several. A step that is not finite never reaches the weights.

    Args:
        group_weight: weight of the group-consistency loss, for items of three scans.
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
        train_handlers: Sequence | None = None,
    ) -> None:
        check_count("epochs", max_epochs)
        check_count("steps_per_epoch", epoch_length)
        check_positive("group_weight", group_weight or None)
        self.network, self.optimizer = network.to(device), optimizer
        self.objective: nn.Module = Objective(network, inferer, loss_function, group_weight)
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
        if nn.utils.clip_grad_norm_(self.network.parameters(), _LONGEST_GRADIENT).isfinite():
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
