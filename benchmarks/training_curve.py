"""Draw a run's loss and validation Dice, for a model card.

python benchmarks/training_curve.py RUN_DIR PICTURE
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

if __name__ == "__main__":
    events = EventAccumulator(f"{sys.argv[1]}/tensorboard", {"scalars": 0}).Reload()
    loss, dice = (
        [*{event.step: event.value for event in events.Scalars(tag)}.values()] for tag in ("loss", "val_dice")
    )
    figure = Figure((8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(range(1, len(dice)), [np.mean(epoch) for epoch in np.array_split(loss, len(dice) - 1)])
    left.set(xlabel="Epoch", ylabel="Mean training loss")
    right.plot(dice)
    right.set(xlabel="Epoch", ylabel="Dice on held-out training scans")
    figure.savefig(sys.argv[2], dpi=90)
