"""A scan with all that belongs to it, and a pair of such."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..errors import InputError, check_choice
from .describing import described
from .files import content_digest, split_choice
from .images import ImageSource, image_digest, image_files, open_as_stored
from .points import SPACES, Landmarks, as_landmarks
from .points.pairing import paired

Item = dict[str, Any]
SIDES = ("moving", "fixed")  # in the order that networks take them
PARTS = ("label", "mask", "points", "exclude")


@dataclass(frozen=True)
class Subject:
    """One scan with all that belongs to it. From a list each part is a path, and from a program it may be in memory.

    Attributes:
        image: the scan, or a tuple with a file for each channel.
        label: its label map.
        mask: where it is compared.
        points: its landmarks: a point file, or RAS points.
        exclude: a mask of what is not compared. Only the scans of a pair have one.
        points_space: the space of a point file that does not state its own.
        others: its row's further columns, for a user's transforms.
    """

    image: ImageSource
    label: ImageSource | None = None
    mask: ImageSource | None = None
    points: Any = None
    exclude: ImageSource | None = None
    points_space: str | None = None
    others: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def from_item(cls, item: Mapping[Any, Any], key: Any) -> "Subject":
        """From one of MONAI's dictionaries, with the keys ``<key>``, ``<key>_label`` and so on."""
        parts: Item = {part: item.get(f"{key}_{part}") for part in PARTS}
        return cls(item[key], **parts, points_space=item.get("points_space"))

    @property
    def files(self) -> list[Path]:
        """Those of its parts that are paths. The image's first file comes first."""
        images = self.image if isinstance(self.image, tuple) else (self.image,)
        return [part for part in (*images, *(getattr(self, name) for name in PARTS)) if isinstance(part, Path)]

    def check_files(self) -> None:
        for file in self.files:
            if not split_choice(file)[0].exists():
                raise InputError(f"{file}: no such file")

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
        """Its paths as a dictionary for MONAI, with the image under ``column``."""
        image = [str(file) for file in self.image] if isinstance(self.image, tuple) else str(self.image)
        parts = {column_for(column, part): getattr(self, part) for part in PARTS}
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
        self.fixed.check_files()
        self.moving.check_files()

    def map(self, change: Callable[[Subject], Subject]) -> "Pair":
        return Pair(self.id, change(self.fixed), change(self.moving))

    def with_points_space(self, space: str | None) -> "Pair":
        """With this ``space`` for the point files whose list states none."""
        check_choice("points_space", space, (None, *SPACES))
        return self.map(lambda subject: replace(subject, points_space=subject.points_space or space))

    def landmarks(self) -> tuple[Landmarks, Landmarks] | None:
        """The fixed and the moving points in one order, and NaN where one is missing or was not placed."""
        fixed, moving = self.fixed, self.moving
        if fixed.points is None and moving.points is None:
            return None
        if fixed.points is None or moving.points is None:
            raise InputError(f"{fixed.points or moving.points}: landmarks are needed for both images, to be compared")
        grids = open_as_stored(fixed.image).grid, open_as_stored(moving.image).grid
        start = as_landmarks(fixed.points, grids[0], grids[1], fixed.points_space, "fixed_points")
        goal = as_landmarks(moving.points, grids[1], grids[0], moving.points_space, "moving_points")
        return paired(start, goal)


def column_for(image_column: str, part: str) -> str:
    """The column of the ``label``, ``mask`` or ``points`` that go with an image."""
    return part if image_column == "image" else f"{image_column}_{part}"
