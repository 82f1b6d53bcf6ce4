"""Train for a number of processor seconds instead of steps, so that slow and fast networks get the same.

    python benchmarks/timed_training.py SECONDS OUTPUT_DIR OVERRIDES [OVERLAY ...]

OVERRIDES is a JSON object of config ids. The steps and the validation figures go into OUTPUT_DIR/run.json.
"""

import json
import math
import sys
import time
from pathlib import Path

from ignite.engine import Events
from monai.bundle import create_workflow

from sitreg_monai.io.files import write_json

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
WARMUP_STEPS = 30


class Clock:
    """The usual warm-up and cosine, over time. It starts after the first step, which loads the kernels."""

    def __init__(self, optimizer, seconds):
        self.groups, self.peak, self.seconds, self.start = optimizer.param_groups, optimizer.defaults["lr"], seconds, 0

    def attach(self, engine):
        engine.add_event_handler(Events.ITERATION_STARTED, self)

    def __call__(self, engine):
        step = engine.state.iteration
        self.start = time.process_time() if step <= 2 else self.start
        spent = min((time.process_time() - self.start) / self.seconds, 1)
        for group in self.groups:
            group["lr"] = self.peak * min(step / WARMUP_STEPS, 1) * (1 + math.cos(math.pi * spent)) / 2
        if spent == 1:
            engine.terminate_epoch()


def main(seconds, output_dir, overrides, *overlays):
    settings = json.loads(overrides) | {
        "output_dir": output_dir,
        "overwrite": True,
        "planning": False,
        "compare": False,
        "epochs": 1,
        "steps_per_epoch": 10**9,
        "train#handlers#0": {"_target_": Clock, "optimizer": "@optimizer", "seconds": float(seconds)},
        "train#handlers#3#exec_at_start": False,
    }
    files = [str(CONFIGS / f"{name}.json") for name in ("train", *overlays)]
    workflow = create_workflow(config_file=files, **settings)
    workflow.run()
    trainer, validator = map(workflow.parser.get_parsed_content, ("train#trainer", "validate#evaluator"))
    write_json(Path(output_dir, "run.json"), {"steps": trainer.state.iteration, **validator.state.metrics})


if __name__ == "__main__":
    main(*sys.argv[1:])
