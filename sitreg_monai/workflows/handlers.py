"""Small handlers of the training workflow."""

import math

import torch
from ignite.engine import Engine, Events
from ignite.handlers import ProgressBar

from ..errors import check_count


class ProgressHandler:
    """A progress bar for each epoch, with the loss."""

    def attach(self, engine: Engine) -> None:
        ProgressBar(mininterval=1).attach(engine, output_transform=lambda output: output)


class WarmupCosineHandler:
    """Raises the learning rate linearly, then lowers it along a cosine to zero at ``decay_steps`` or the last step.

    Unlike MONAI's ``WarmupCosineSchedule`` it has no state, so a resumed or lengthened run needs none.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, warmup_steps: int, decay_steps: int | None = None) -> None:
        check_count("warmup_steps", warmup_steps)
        check_count("decay_steps", decay_steps or 1)
        self.optimizer, self.warmup_steps, self.decay_steps = optimizer, warmup_steps, decay_steps
        self.peaks = [group["lr"] for group in optimizer.param_groups]

    def attach(self, engine: Engine) -> None:
        engine.add_event_handler(Events.ITERATION_STARTED, self)

    def __call__(self, engine: Engine) -> None:
        step = engine.state.iteration
        steps = self.decay_steps or (engine.state.max_epochs or 1) * (engine.state.epoch_length or 1)
        share = min(step / self.warmup_steps, 1) * (1 + math.cos(math.pi * min(step - 1, steps) / steps)) / 2
        for group, peak in zip(self.optimizer.param_groups, self.peaks, strict=True):
            group["lr"] = share * peak
