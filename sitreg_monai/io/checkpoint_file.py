"""The file from which a training run goes on."""

from pathlib import Path
from typing import Any

from .files import reading
from .models import load_tensors, save_tensors

_FORMAT = "sitreg-checkpoint"
_VERSION = 3


def write_checkpoint(path: Path, state: dict[str, Any]) -> None:
    save_tensors(path, {"format": _FORMAT, "version": _VERSION, **state})


def read_checkpoint(path: Path) -> dict[str, Any]:
    saved = load_tensors(path, "a training checkpoint")
    with reading(path, "a training checkpoint"):
        if saved["format"] != _FORMAT or saved["version"] > _VERSION:
            raise ValueError(f"it is {saved['format']} version {saved['version']}; this release reads up to {_VERSION}")
    return saved
