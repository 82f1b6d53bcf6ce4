"""The engine that trains."""

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from operator import gt
from typing import Any

import torch
from monai.data import DataLoader
from monai.engines import IterationEvents, SupervisedTrainer
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..errors import InputError, check_choice, check_count, check_positive
from ..io.models import AnyNetwork
from ..io.subjects import Item
from ..losses import RegistrationLoss
from ..ops.devices import usable_device
from ..runs.memory import explaining_memory
from ..runs.ranks import is_distributed
from .datasets import StepSampler
from .objective import Objective, PredictionInferer, compile_parts, under_amp
from .outputs import Outputs, key_and_additional, postprocess
from .samples import pair_outputs

_MOST_SKIPPED_STEPS = 20
_logger = logging.getLogger(__name__)


class PairTrainer(SupervisedTrainer):
    """Trains a registration network, on one rank or several. A step that is not finite never reaches the weights.

    Args:
        device: where to train.
        max_epochs: how many epochs.
        epoch_length: steps in each.
        train_data_loader: gives batches of ``images``, ``masks`` and perhaps ``labels``.
        network: what is trained.
        inferer: runs the network.
        loss_function: takes what :class:`~sitreg_monai.losses.RegistrationLoss` takes.
        optimizer: of the network's parameters.
        group_weight: weight of the group-consistency loss, for items of three scans.
        train_handlers: MONAI's handlers, or any object with an ``attach`` method.
        postprocessing: a transform of each pair's output, before the metrics.
        key_train_metric: a name and an Ignite metric.
        additional_metrics: further ones.
        metric_cmp_fn: whether a first value of the key metric is better than a second.
        decollate: give a dictionary for each pair as a step's output. Otherwise it holds only the ``loss``, unless
            there is postprocessing or a metric.
        max_gradient_norm: a longer gradient is scaled down to it.
        amp: ``True`` for mixed precision, and ``False`` for none. By default the inferer's precision holds.
        compile: use ``torch.compile`` on the network's layers.
        compile_kwargs: its keywords.
    """

    def __init__(
        self,
        *,
        device: str | torch.device,
        max_epochs: int,
        epoch_length: int,
        train_data_loader: DataLoader,
        network: AnyNetwork,
        inferer: PredictionInferer,
        loss_function: RegistrationLoss,
        optimizer: torch.optim.Optimizer,
        group_weight: float = 0.0,
        train_handlers: Sequence | None = None,
        postprocessing: Any = None,
        key_train_metric: dict | None = None,
        additional_metrics: dict | None = None,
        metric_cmp_fn: Callable = gt,
        decollate: bool = False,
        max_gradient_norm: float = 10.0,
        amp: bool | None = None,
        compile: bool = False,
        compile_kwargs: dict | None = None,
    ) -> None:
        check_count("epochs", max_epochs)
        check_count("steps_per_epoch", epoch_length)
        check_positive("group_weight", group_weight or None)
        check_positive("max_gradient_norm", max_gradient_norm)
        check_choice("compile", compile, (False, True))
        if compile:
            compile_parts(network, **compile_kwargs or {})
        elif compile_kwargs:
            raise InputError("compile_kwargs: have no effect without compile")
        inferer = under_amp(inferer, amp)
        device = usable_device(device)
        key, additional = key_and_additional(key_train_metric, additional_metrics)
        super().__init__(
            device,
            max_epochs,
            train_data_loader,
            network.to(device),
            optimizer,
            loss_function,
            epoch_length,
            inferer=inferer,
            postprocessing=postprocessing,
            key_train_metric=key,
            additional_metrics=additional,
            metric_cmp_fn=metric_cmp_fn,
            decollate=False,
        )
        self.objective: nn.Module = Objective(network, inferer, loss_function, group_weight)
        self.group_weight = group_weight
        self.skipped_steps = 0
        self.max_gradient_norm = max_gradient_norm
        self.gives_pairs = decollate or key is not None or postprocessing is not None
        self.run_contexts: list[Callable[[], AbstractContextManager]] = []  # Ignite has no event for every way to end
        self._register_handlers(train_handlers or ())  # only now, since they may look at all of the above

    def run(self) -> None:  # type: ignore[override]
        """Train from where the state stands."""
        remedy = "try a smaller --patch_size or --batch_size, a larger --preprocessing#spacing, or --checkpointing True"
        with explaining_memory(remedy), ExitStack() as stack:
            for context in self.run_contexts:
                stack.enter_context(context())
            self._train()

    def _train(self) -> None:
        if self.state.epoch >= self.state.max_epochs:
            _logger.info(f"All {self.state.max_epochs} epochs are done already; raise --epochs to go on.")
            return
        if isinstance(sampler := getattr(self.data_loader, "sampler", None), StepSampler):
            sampler.start = self.state.iteration * self.data_loader.batch_size  # type: ignore[union-attr]
        if is_distributed() and not isinstance(self.objective, DistributedDataParallel):
            self.objective = DistributedDataParallel(self.objective)
        super().run()

    def _iteration(self, engine: Any, batchdata: Item) -> Any:
        batch = {key: value.to(self.state.device, non_blocking=value.is_pinned()) for key, value in batchdata.items()}
        self.objective.train()
        self.optimizer.zero_grad()
        loss, (forward, inverse) = self.objective(batch)
        self.state.output = whole = {"loss": loss.item()}
        if self.gives_pairs:
            has_labels = getattr(getattr(self.data_loader, "dataset", None), "has_labels", "labels" in batch)
            items = pair_outputs(batch, forward, inverse, has_labels)
            self.state.output = Outputs([item | whole for item in items], whole)
        self.fire_event(IterationEvents.FORWARD_COMPLETED)
        self.fire_event(IterationEvents.LOSS_COMPLETED)
        loss.backward(_one_or_nan(loss))
        self.fire_event(IterationEvents.BACKWARD_COMPLETED)
        self._step()
        postprocess(self)
        return self.state.output

    def _step(self) -> None:
        if nn.utils.clip_grad_norm_(self.network.parameters(), self.max_gradient_norm).isfinite():
            self.optimizer.step()
            self.skipped_steps = 0
            return
        self.skipped_steps += 1
        _logger.warning(f"Step {self.state.iteration} was skipped: its loss or gradient is not finite.")
        if self.skipped_steps >= _MOST_SKIPPED_STEPS:
            raise InputError(f"learning_rate: {self.skipped_steps} steps in a row were not finite; try a lower one")


def _one_or_nan(loss: torch.Tensor) -> torch.Tensor:
    """A factor on the gradients, through which every rank learns of a loss that is not finite."""
    return 1 + 0 * loss.detach()
