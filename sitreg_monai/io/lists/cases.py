"""The rows of subject lists and pair lists."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from ...errors import InputError
from ..describing import described
from ..files import content_digest, folder_key, split_choice
from ..images import image_digest, image_files
from ..text import column_name

Item = dict[str, Any]
SIDES = ("moving", "fixed")  # in the order that networks take them
PARTS = ("label", "mask", "points")
FILE_COLUMNS = (
    *("image", "label", "mask", "fixed", "moving"),
    *(f"{side}_{part}" for side in ("fixed", "moving") for part in (*PARTS, "exclude")),
)
COLUMNS = (*FILE_COLUMNS, "id", "points_space")
_SYNONYMS = MappingProxyType({"fixed_image": "fixed", "moving_image": "moving"})
_BESIDE_THE_FOLDERS = ("index.html", "metrics.csv", "summary.json")


class Row(NamedTuple):
    where: str
    cells: dict[str, Any]


@dataclass(frozen=True)
class Subject:
    """The files of one scan.

    Attributes:
        image: a file, or one for each channel.
        points_space: set where the list states it for its point files.
        others: the row's further columns, for a user's transforms.
        exclude: a mask of what is not compared. Only the scans of a pair have one.
    """

    image: Path | tuple[Path, ...]
    label: Path | None = None
    mask: Path | None = None
    points: Path | None = None
    points_space: str | None = None
    others: Mapping[str, Any] = field(default_factory=dict, compare=False)
    exclude: Path | None = None

    @property
    def files(self) -> list[Path]:
        """The image's first file comes first."""
        images = self.image if isinstance(self.image, tuple) else (self.image,)
        return [file for file in (*images, self.label, self.mask, self.points, self.exclude) if file is not None]

    def stored_files(self) -> list[Path]:
        """All that may be read for this scan, with the files of a DICOM folder and those of further columns."""
        others = [Path(value) for value in self.others.values() if isinstance(value, str) and os.path.isfile(value)]
        return [file for path in (*self.files, *others) for file in image_files(path)]

    def digest(self) -> list[str | None]:
        """What tells these inputs from any others, wherever they are kept."""
        images = [image_digest(file) if file else None for file in (self.image, self.label, self.mask)]
        excluded = [image_digest(self.exclude)] if self.exclude else []
        return [*images, content_digest(self.points) if self.points else None, self.points_space, *excluded]

    def others_digest(self) -> Any:
        files = {key: content_digest(x) for key, x in self.others.items() if isinstance(x, str) and os.path.isfile(x)}
        return described({**self.others, **files})

    def item(self, column: str = "image") -> Item:
        """The row as a dictionary, with the image under ``column``."""
        image = [str(file) for file in self.image] if isinstance(self.image, tuple) else str(self.image)
        parts = {column_for(column, part): getattr(self, part) for part in (*PARTS, "exclude")}
        parts["points_space"] = self.points_space
        return {**self.others, column: image} | {name: str(value) for name, value in parts.items() if value}


@dataclass(frozen=True)
class Pair:
    """Two scans to register. ``id`` names the folder of their result."""

    id: str
    fixed: Subject
    moving: Subject

    def item(self) -> Item:
        return {"id": self.id} | self.fixed.item("fixed") | self.moving.item("moving")

    def stored_files(self) -> list[Path]:
        return [*self.fixed.stored_files(), *self.moving.stored_files()]

    def check_files(self) -> None:
        for file in (*self.fixed.files, *self.moving.files):
            if not split_choice(file)[0].exists():
                raise InputError(f"{file}: no such file")


def column_for(image_column: str, part: str) -> str:
    """The column of the ``label``, ``mask`` or ``points`` that go with an image."""
    return part if image_column == "image" else f"{image_column}_{part}"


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
