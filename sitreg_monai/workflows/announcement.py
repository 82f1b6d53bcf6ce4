"""The plan of a run as its user sees it."""

import logging
from typing import Any

from ..runs.ranks import is_main_rank
from .config import RunningConfig
from .ids import used_ids

_OF_THE_NETWORK = ("in_channels", "channels", "head_channels", "guided", "segmented_labels")
_OF_THE_TRAINING = (
    "patch_size",
    "augmentation_strength",
    "loss#scales",
    "smoothness",
    "dice_weight",
    "bending_weight",
    "keypoint_weight",
    "learning_rate",
    "epochs",
    "steps_per_epoch",
    "val_interval",
)
_logger = logging.getLogger(__name__)


def announce_plan(config: RunningConfig) -> dict[str, Any]:
    """Log the settings that hold, whether they are given or planned, and return them by id."""
    used = used_ids(config)
    architecture = config.value("network").architecture
    plan = {"spatial_dims": architecture["spatial_dims"]}
    if "cohort" in used:
        preprocessing = config.value("cohort").preprocessing
        plan |= {"preprocessing#prealign": preprocessing.prealign, "preprocessing#spacing": preprocessing.spacing}
    plan |= {f"network_def#{name}": architecture[name] for name in _OF_THE_NETWORK if name in architecture}
    plan |= {id_: config.value(id_) for id_ in _OF_THE_TRAINING if id_ in used}
    if is_main_rank():
        lines = (f"  {id_:<30}{value}" for id_, value in plan.items())
        _logger.info("\n".join(["The plan. Give any of these ids to change it:", *lines]))
    return plan
