"""Where the configs and the shipped weights are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def bundle_file(*parts: str) -> Path:
    """A file of the bundle, such as ``configs/train.json``: in a wheel, a checkout or an unpacked bundle."""
    candidates = [root.joinpath(*parts) for root in (_PACKAGE / "_bundle", _PACKAGE.parent / "bundle", _PACKAGE.parent)]
    return next((candidate for candidate in candidates if candidate.exists()), candidates[0])
