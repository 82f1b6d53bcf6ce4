"""The learning rate over a run."""

import math

import torch
from ignite.engine import Engine, Events

from ..errors import InputError, check_count


class WarmupCosineHandler:
    """Raises the learning rate linearly, then lowers it along a cosine to zero at ``decay_steps`` or the last step.

    Unlike MONAI's ``WarmupCosineSchedule`` it has no state, so a resumed or lengthened run needs none.

    Args:
        optimizer: its rates, as they are now, are the peaks.
        warmup_steps: steps until the peak.
        decay_steps: the step at which the rate reaches zero.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, warmup_steps: int, decay_steps: int | None = None) -> None:
        check_count("warmup_steps", warmup_steps)
        check_count("decay_steps", decay_steps or 1)
        self.optimizer = optimizer
        self.warmup_steps = warmup_steps
        self.decay_steps = decay_steps
        self.peaks = [group["lr"] for group in optimizer.param_groups]

    def attach(self, engine: Engine) -> None:
        """Set the rate before each step of ``engine``."""
        if self.decay_steps and (steps := _steps_of(engine)) > self.decay_steps:
            raise InputError(
                f"decay_steps: learning would stop at step {self.decay_steps} of {steps}; raise it, or pass None"
            )
        engine.add_event_handler(Events.ITERATION_STARTED, self)

    def __call__(self, engine: Engine) -> None:
        step = engine.state.iteration
        steps = self.decay_steps or _steps_of(engine)
        share = min(step / self.warmup_steps, 1) * (1 + math.cos(math.pi * min(step - 1, steps) / steps)) / 2
        for group, peak in zip(self.optimizer.param_groups, self.peaks, strict=True):
            group["lr"] = share * peak


def _steps_of(engine: Engine) -> int:
    return (engine.state.max_epochs or 1) * (engine.state.epoch_length or 1)
