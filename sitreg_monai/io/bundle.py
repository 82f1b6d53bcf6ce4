"""Where the configs and the shipped weights are."""

import json
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def bundle_file(*parts: str) -> Path:
    """A file of the bundle, such as ``configs/train.json``: in a wheel, a checkout or an unpacked bundle."""
    candidates = [root.joinpath(*parts) for root in (_PACKAGE / "_bundle", _PACKAGE.parent / "bundle", _PACKAGE.parent)]
    return next((candidate for candidate in candidates if candidate.exists()), candidates[0])


def ships_hippocampus() -> bool:
    """A bundle that was packaged with another model has that one as its ``models/model.pt``."""
    return "hippocampus" in json.loads(bundle_file("configs", "metadata.json").read_bytes())["task"]
