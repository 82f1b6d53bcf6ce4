"""Draw the loss and validation Dice of runs that follow each other, for a model card.

python benchmarks/training_curve.py PICTURE RUN_DIR [RUN_DIR ...]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sitreg_monai.io.checkpoint_file import read_checkpoint

if __name__ == "__main__":
    figure, done = Figure((8, 3), layout="constrained"), 0
    left, right = figure.subplots(1, 2)
    for number, run in enumerate(map(Path, sys.argv[2:]), start=1):
        steps = read_checkpoint(run / "checkpoint.pt")["iteration"]
        events = EventAccumulator(str(run / "tensorboard"), {"scalars": 0}).Reload()
        loss, dice = ([event.value for event in events.Scalars(tag)] for tag in ("loss", "val_dice"))
        means = [np.mean(part) for part in np.array_split(loss[:steps], max(steps // 100, 1))]
        left.plot(np.linspace(done, done + steps, len(means)), means, label=f"Run {number}")
        right.plot(np.linspace(done, done + steps, len(dice)), dice, marker=".")
        done += steps
    left.set(xlabel="Step", ylabel="Training loss")
    left.legend(frameon=False)
    right.set(xlabel="Step", ylabel="Dice on held-out training scans")
    figure.savefig(sys.argv[1], dpi=90)
