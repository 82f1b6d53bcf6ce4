"""The layouts in which data sets are published, as rows of a list."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from .images import is_image_file


class Row(NamedTuple):
    where: str
    cells: dict[str, Any]


def json_rows(content: Any, path: Path, for_training: bool) -> list[Row]:
    """From a JSON array, or from a Decathlon or Learn2Reg ``dataset.json``."""
    if isinstance(content, dict):
        if "registration_val" in content or "training_paired_images" in content:
            content = _learn2reg_entries(content, for_training)
        else:
            arrays = [value for value in content.values() if isinstance(value, list)]
            content = content.get("training", content.get("pairs", arrays[0] if len(arrays) == 1 else [content]))
    if not isinstance(content, list) or not all(isinstance(entry, dict | str) for entry in content):
        raise InputError(f"{path}: expected an array of objects with 'fixed' and 'moving', or with 'image'")
    entries = [{"image": entry} if isinstance(entry, str) else entry for entry in content]
    return [Row(f"{path}, entry {number}", entry) for number, entry in enumerate(entries, start=1)]


def folder_rows(folder: Path) -> list[Row]:
    """The scans in ``imagesTr``, ``images`` or the folder itself, with labels and masks of the same name."""
    ending = next((ending for ending in ("Tr", "") if (folder / f"images{ending}").is_dir()), None)
    rows = []
    for image in sorted((folder if ending is None else folder / f"images{ending}").iterdir()):
        if image.name.startswith(".") or not (is_image_file(image) or any(image.glob("*.[dD][cC][mM]"))):
            continue
        cells = {"image": str(image.relative_to(folder))}
        for part in ("label", "mask") if ending is not None else ():
            if (folder / f"{part}s{ending}" / image.name).exists():
                cells[part] = f"{part}s{ending}/{image.name}"
        rows.append(Row(str(image), cells))
    if not rows:
        raise InputError(f"{folder}: holds no images")
    return rows


def _learn2reg_entries(content: dict[str, Any], for_training: bool) -> list[dict[str, Any]]:
    """The validation pairs; or, for training, the pairs or scans that share no scan with them."""
    scans = {scan["image"]: scan for scan in content.get("training", [])}
    validation, paired = content.get("registration_val", []), content.get("training_paired_images", [])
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
