"""nnU-Net's folders, where ``imagesTr/case_0000.nii.gz`` is a first channel and ``labelsTr/case.nii.gz`` its labels."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from ...errors import InputError
from .rows import Row


def nnunet_rows(described: dict[str, Any], folder: Path) -> list[Row]:
    """The training cases, or none if the folder is not nnU-Net's. ``described`` is its ``dataset.json``, if any."""
    if "channel_names" in described and isinstance(described.get("dataset"), dict):
        cases = described["dataset"].items()
        return [Row(f"{folder}, {case}", {"image": row["images"], "label": row.get("label")}) for case, row in cases]
    # Version 1 lists files that do not exist: those of its cases without a channel's number.
    listed = [entry.get("image") for entry in described.get("training", []) if isinstance(entry, dict)]
    is_version_1 = "modality" in described and listed and not (folder / str(listed[0])).exists()
    if not (folder / "imagesTr").is_dir() or (described and "channel_names" not in described and not is_version_1):
        return []
    channels: dict[str, list[str]] = defaultdict(list)
    for file in sorted((folder / "imagesTr").iterdir()):
        if not file.name.startswith(".") and (parts := re.fullmatch(r"(.+)_\d{4}(\.\w+(\.gz)?)", file.name)):
            channels[parts[1] + parts[2]].append(f"imagesTr/{file.name}")
    labelled = {case for case in channels if (folder / "labelsTr" / case).exists()}
    if not described and not labelled:  # the numbers may just count the scans
        return []
    expected = len(described.get("channel_names") or described.get("modality") or max(channels.values(), key=len))
    for case, files in channels.items():
        if [int(re.findall(r"_(\d{4})\.", file)[-1]) for file in files] != list(range(expected)):
            raise InputError(f"{folder}: expected channels 0000 to {expected - 1:04} of {case}, got {', '.join(files)}")
    return [
        Row(str(folder / files[0]), {"image": files, "label": f"labelsTr/{case}" if case in labelled else ""})
        for case, files in channels.items()
    ]
