"""The figures of a run over its epochs, from the files that TensorBoard shows."""

import logging
from pathlib import Path
from statistics import fmean

from tensorboard.backend.event_processing.event_accumulator import SCALARS, EventAccumulator

Curve = dict[float, float]
_MOST_POINTS = 60


def read_curves(folder: Path, steps_per_epoch: int) -> dict[str, Curve]:
    """By name, each figure's value at each epoch. Where a resumed run has repeated an epoch, the later value holds."""
    if not folder.is_dir():
        return {}
    logging.getLogger("tensorboard").setLevel(logging.WARNING)  # it reports each file that it reads
    events = EventAccumulator(str(folder), size_guidance={SCALARS: 0}).Reload()
    curves: dict[str, Curve] = {}
    for name in events.Tags()[SCALARS]:
        values = {event.step: event.value for event in events.Scalars(name)}
        if name == "loss":
            curves[name] = _in_stretches(values, steps_per_epoch)
        elif name.startswith("val_"):
            curves[name] = dict(sorted(values.items()))
    return curves


def _in_stretches(by_step: dict[int, float], steps_per_epoch: int) -> Curve:
    """The means over runs of steps, since the loss of one step mostly shows which pair was drawn."""
    steps = sorted(by_step)
    length = len(steps) // _MOST_POINTS + 1
    stretches = (steps[start : start + length] for start in range(0, len(steps), length))
    return {fmean(each) / steps_per_epoch: fmean(by_step[step] for step in each) for each in stretches}
