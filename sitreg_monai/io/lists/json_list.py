"""Lists in JSON."""

from pathlib import Path
from typing import Any

from ...errors import InputError
from .learn2reg import learn2reg_entries
from .nnunet import nnunet_rows
from .rows import Row


def json_rows(content: Any, path: Path, for_training: bool) -> list[Row]:
    """From a JSON array, or from a Decathlon, nnU-Net or Learn2Reg ``dataset.json``."""
    if isinstance(content, dict):
        if rows := nnunet_rows(content, path.parent):
            return rows
        if "registration_val" in content or "training_paired_images" in content:
            content = learn2reg_entries(content, for_training)
        else:
            arrays = [value for value in content.values() if isinstance(value, list)]
            content = content.get("training", content.get("pairs", arrays[0] if len(arrays) == 1 else [content]))
    if not isinstance(content, list) or not all(isinstance(entry, dict | str) for entry in content):
        raise InputError(f"{path}: expected an array of objects with 'fixed' and 'moving', or with 'image'")
    entries = [{"image": entry} if isinstance(entry, str) else entry for entry in content]
    return [Row(f"{path}, entry {number}", entry) for number, entry in enumerate(entries, start=1)]
