"""Where the configs and the shipped weights are."""

import json
from pathlib import Path
from types import MappingProxyType

# What the task in a bundle's metadata says of each shipped model.
SHIPPED_TASKS = MappingProxyType({"hippocampus": "hippocampus", "general": "any anatomy"})
_PACKAGE = Path(__file__).resolve().parents[1]
INSTALLED_BUNDLE = _PACKAGE / "_bundle"


def bundle_file(*parts: str) -> Path:
    """A file of the bundle, such as ``configs/train.json``: in a wheel, a checkout or an unpacked bundle."""
    candidates = [root.joinpath(*parts) for root in (INSTALLED_BUNDLE, _PACKAGE.parent / "bundle", _PACKAGE.parent)]
    return next((candidate for candidate in candidates if candidate.exists()), candidates[0])


def shipped_model(name: str) -> Path | None:
    """The file of the model with this name. A packaged bundle has only one, which need not be the hippocampus model."""
    task = json.loads(bundle_file("configs", "metadata.json").read_bytes())["task"]
    if name == "default" or (name in SHIPPED_TASKS and SHIPPED_TASKS[name] in task):
        return bundle_file("models", "model.pt")
    return bundle_file("models", "general.pt") if name == "general" else None
