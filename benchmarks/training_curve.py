"""Draw the loss and the validation Dice of a run, for a model card.

python benchmarks/training_curve.py RUN_DIR PICTURE
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sitreg_monai.io.checkpoint_file import read_checkpoint


def curve(events, tag):
    """A resumed run repeats the steps since its checkpoint, so the last value of each counts."""
    return np.transpose(sorted({event.step: event.value for event in events.Scalars(tag)}.items()))


def main(run_dir, picture):
    checkpoint = read_checkpoint(Path(run_dir, "checkpoint.pt"))
    events = EventAccumulator(str(Path(run_dir, "tensorboard")), {"scalars": 0}).Reload()
    figure = Figure((8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    by_epoch = np.array_split(curve(events, "loss"), checkpoint["epoch"], axis=1)
    left.plot(*np.transpose([part.mean(axis=1) for part in by_epoch]))
    left.set(xlabel="Step", ylabel="Training loss, mean of an epoch")
    epochs, dice = curve(events, "val_dice")
    right.plot(epochs * checkpoint["iteration"] / checkpoint["epoch"], dice, marker=".")
    right.set(xlabel="Step", ylabel="Dice on held-out training scans")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
