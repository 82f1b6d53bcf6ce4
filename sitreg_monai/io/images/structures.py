"""A file of named structures, as a label map or a mask on any grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...geometry import Deformation, Grid
from ...geometry.segments import Patch, Segment, Slices, carried, in_layers, label_map, patches_on
from ...geometry.volume import Volume
from ..files import reading
from .header import Header

_STILL = Deformation()


@dataclass(frozen=True)
class Structures:
    """The ``segments`` of the file ``name``, and its DICOM ``tags``."""

    name: str
    segments: Sequence[Segment]
    tags: Any

    @property
    def names(self) -> dict[int, str]:
        return {segment.number: segment.name for segment in self.segments}

    @property
    def is_fractional(self) -> bool:
        return self.tags.get("SegmentationType") == "FRACTIONAL"

    def header(self, grid: Grid) -> Header:
        """As an image it is its label map, or else the shares of its structures."""

        def labels() -> np.ndarray:
            return self.merged(self.patches(grid), grid).values

        def shares() -> np.ndarray:
            volumes = (segment.shares(None) for segment in self.segments)
            slices = Slices.of(grid)
            empty = np.zeros(slices.grid.shape, np.float32)
            return np.stack([carried(x, _STILL, slices, False) if x else empty for x in volumes], axis=-1)

        header = StructuresHeader(self.name, grid, labels, as_labels=labels, structures=self)
        if self.is_fractional:
            return replace(header, load=shares, channels=len(self.segments), kind="series")
        return header

    def patches(self, grid: Grid) -> list[Patch]:
        """On the grid of the image that they were drawn on."""
        with reading(self.name, "DICOM structures"):
            return patches_on(Slices.of(grid), self.segments, _STILL, grid)

    def merged(self, patches: Sequence[Patch], grid: Grid) -> Volume:
        """One label map, with warnings of what that cannot hold."""
        if len(patches) > 1:
            listing = ", ".join(f"{number} {self.names[number]}" for number in sorted(x.number for x in patches))
            warn(self.name, f"its labels are its own numbers, which another file may not share: {listing}")
        if len(in_layers(patches)) > 1:
            warn(
                self.name,
                "has overlapping structures, and a label map cannot; where they overlap, the smaller one is kept. To "
                f"take one whole, add its name or number to the path, as in '{self.name}#{patches[0].number}'",
            )
        return as_label_map(patches, grid, self.name)


@dataclass(frozen=True, kw_only=True)
class StructuresHeader(Header):
    """The header of a DICOM structure set or segmentation."""

    structures: Structures

    @property
    def label_names(self) -> dict[int, str]:
        return self.structures.names


def structures_in(header: Header) -> Structures | None:
    return header.structures if isinstance(header, StructuresHeader) else None


def as_label_map(patches: Sequence[Patch], grid: Grid, name: str) -> Volume:
    return Volume(label_map(patches, Slices.of(grid).grid.shape).reshape(grid.shape), grid, name)


def name_key(name: str) -> str:
    """Equal for names that differ only in case, spaces or underscores."""
    return re.sub(r"[\s_]+", "", name).casefold()


def chosen_segments(path: Path, segments: list[Segment], choice: str | None) -> list[Segment]:
    """Those that ``choice`` names or numbers, with commas between several. Without a choice, all."""
    # 0 is the background of a label map.
    spare = max((segment.number for segment in segments), default=0) + 1
    segments = [segment if segment.number > 0 else replace(segment, number=spare) for segment in segments]
    if choice is None:
        return segments
    chosen = set()
    is_one_name = name_key(choice) in {name_key(segment.name) for segment in segments}
    for wish in [choice] if is_one_name else choice.split(","):
        named = {segment.number for segment in segments if name_key(segment.name) == name_key(wish)}
        found = named or {segment.number for segment in segments if str(segment.number) == wish.strip()}
        if not found:
            listing = ", ".join(f"{segment.number} {segment.name}" for segment in segments)
            raise InputError(f"{path}: has no structure {wish!r}; it has {listing}")
        chosen |= found
    return [segment for segment in segments if segment.number in chosen]
