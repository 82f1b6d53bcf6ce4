"""What holds without planning: the paper's network, on scans that share a centre."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

UNPLANNED: Mapping[str, Any] = MappingProxyType(
    {
        "spatial_dims": 3,
        "in_channels": 1,
        "prealign": "centre",
        "spacing": None,
        "channels": None,
        "head_channels": None,
        "guided": False,
        "norm_groups": 2,
        "segmented_labels": (),
        "patch_size": None,
        "patches_on_labels": 0.0,
        "label_volumes": None,
        "scales": (1,),
        "smoothness": 2.5,
        "dice_weight": 0.0,
        "bending_weight": 0.0,
        "keypoint_weight": 0.0,
        "learning_rate": 0.003,
        "augmentation_strength": 0.0,
        "stays_general": False,
    }
)
