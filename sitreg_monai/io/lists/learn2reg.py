"""The ``dataset.json`` of Learn2Reg."""

import re
from typing import Any


def learn2reg_entries(content: dict[str, Any], for_training: bool) -> list[dict[str, Any]]:
    """The validation pairs; or, for training, the pairs or scans that share no scan with them."""
    scans = {scan["image"]: scan for scan in content.get("training", [])}
    validation = content.get("registration_val", [])
    paired = content.get("training_paired_images", [])
    held_out = {pair[side] for pair in validation for side in ("fixed", "moving")} if for_training else set()
    if for_training and not paired:
        return [scan for image, scan in scans.items() if image not in held_out]
    entries = []
    for pair in paired if for_training or not validation else validation:
        if held_out.isdisjoint((pair["fixed"], pair["moving"])):
            entry = {**pair, "points_space": "voxel"}
            for side in ("fixed", "moving"):
                scan = scans.get(pair[side], {})
                # The challenge's lists give their point files, which are CSV, the extension of the image.
                points = re.sub(r"\.nii\.gz$", ".csv", scan.get("landmarks") or scan.get("keypoints") or "")
                entry |= {
                    f"{side}_label": scan.get("label"),
                    f"{side}_mask": scan.get("mask"),
                    f"{side}_points": points,
                }
            entries.append(entry)
    return entries
