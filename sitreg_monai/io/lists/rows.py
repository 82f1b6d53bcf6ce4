"""The rows of subject lists and pair lists: their columns and their ids."""

import re
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from ...errors import InputError
from ..files import folder_key
from ..subjects import PARTS
from ..text import column_name

FILE_COLUMNS = (
    *("image", "label", "mask", "fixed", "moving"),
    *(f"{side}_{part}" for side in ("fixed", "moving") for part in PARTS),
)
COLUMNS = (*FILE_COLUMNS, "id", "points_space")
_SYNONYMS = MappingProxyType({"fixed_image": "fixed", "moving_image": "moving"})
_BESIDE_THE_FOLDERS = ("index.html", "metrics.csv", "summary.json")


class Row(NamedTuple):
    where: str
    cells: dict[str, Any]


def default_id(*paths: Path) -> str:
    stems = (Path(re.sub(r"(?i)\.gz$", "", path.name)).stem for path in paths)
    return re.sub(r"[\x00-\x1f:]", "_", "_".join(stem[: 50 // len(paths)] for stem in stems)).strip(". ")


def check_id(name: str, where: str) -> None:
    if re.search(r"[/\\\x00-\x1f]|^\.|^[A-Za-z]:", name) or len(name.encode(errors="replace")) > 210:
        raise InputError(
            f"{where}: the id {name!r} cannot name a folder: it must be short, hold no slash or control character, "
            "and start with neither a dot nor a drive letter"
        )
    if folder_key(name) in _BESIDE_THE_FOLDERS:
        raise InputError(f"{where}: the id {name!r} is the name of a file that is written beside the results")


def column_of(cell: str) -> str:
    return _SYNONYMS.get(column_name(cell), column_name(cell))
