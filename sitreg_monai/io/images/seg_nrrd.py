"""3D Slicer's segmentations: NRRD files whose segments have names and colours, and overlap in layers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import warn
from ...geometry import Grid
from ...geometry.segments import Patch, Segment, Slices, around, in_layers, label_map
from ...geometry.volume import Volume
from ..files import reading
from .header import Header
from .nrrd import open_nrrd, read_fields, write_nrrd
from .structures import Structures, as_label_map

_OF_A_SEGMENT = re.compile(r"Segment(\d+)_(\w+)")
_GREEN = (128, 174, 128)  # Slicer's own first colour


def open_with_segments(path: Path) -> Header:
    """Any NRRD file, with its segments if it has some."""
    header = open_nrrd(path)
    entries = _entries(read_fields(path))
    if not entries:
        return header
    # Slicer's older files have a layer for each segment, and give no values.
    values = [int(entry.get("LabelValue", 1)) for entry in entries]
    numbers = values if len(set(values)) == len(values) else list(range(1, len(values) + 1))

    @cache
    def layers() -> np.ndarray:
        with reading(path, "an image"):
            return header.load()

    segments = []
    for index, (entry, value, number) in enumerate(zip(entries, values, numbers, strict=True)):
        layer = int(entry.get("Layer", index if header.channels > 1 else 0))
        colour = [round(255 * float(part)) for part in entry.get("Color", "").split()] or None
        shares = partial(_shares, layers, header.grid, layer, value)
        segments.append(Segment(number, entry.get("Name", ""), shares, colour))
    merged = partial(_merged, header, segments, numbers != values) if header.channels > 1 else None
    return replace(header, as_labels=merged, is_labels=True, segments=segments)


def write_like(path: Path, layers: Volume, source: Path) -> None:
    """The ``layers`` of the segmentation ``source`` on another grid, with all that it says of its segments."""
    fields = read_fields(source)
    notes = {key: text for key, text in fields.items() if _OF_A_SEGMENT.fullmatch(key) or "Representation" in key}
    whole = " ".join(f"0 {size - 1}" for size in Slices.of(layers.grid).grid.shape)
    write_nrrd(path, layers, "list", notes | {key: whole for key in notes if key.endswith("_Extent")})


def write_segments(path: Path, segments: Sequence[Segment], patches: Sequence[Patch], grid: Grid) -> None:
    """In as few layers as keep their overlaps."""
    grid = Slices.of(grid).grid
    layers = in_layers(patches)
    values = np.stack([label_map([x for x in patches if x.number in layer], grid.shape) for layer in layers], axis=-1)
    places = {number: index for index, layer in enumerate(layers) for number in layer}
    notes: dict[str, str] = {}
    for index, segment in enumerate(x for x in segments if x.number in places):
        entry = {
            "ID": f"Segment_{segment.number}",
            "Name": segment.name,
            "Color": " ".join(f"{x / 255:.3f}" for x in segment.colour or _GREEN),
            "LabelValue": str(segment.number),
            "Layer": str(places[segment.number]),
        }
        notes |= {f"Segment{index}_{key}": text for key, text in entry.items()}
    write_nrrd(path, Volume(values, grid), "list", notes)


def _entries(fields: dict[str, Any]) -> list[dict[str, str]]:
    """For each segment in turn, its fields without their prefix."""
    entries: dict[int, dict[str, str]] = {}
    for key, text in fields.items():
        if found := _OF_A_SEGMENT.fullmatch(key):
            entries.setdefault(int(found[1]), {})[found[2]] = text
    return [entries[index] for index in sorted(entries)]


def _shares(layers: Callable[[], np.ndarray], grid: Grid, layer: int, value: int, _: Grid | None) -> Volume | None:
    grid = Slices.of(grid).grid
    inside = layers().reshape(*grid.shape, -1)[..., layer] == value
    return around(Volume(inside.view(np.uint8), grid))


def _merged(header: Header, segments: Sequence[Segment], are_renumbered: bool) -> np.ndarray:
    if are_renumbered:
        listing = ", ".join(f"{segment.number} {segment.name}".strip() for segment in segments)
        warn(header.name, f"its layers share label values, so its segments are numbered in their order: {listing}")
    patches = Structures(header.name, segments, {}).patches(header.grid)
    if len(in_layers(patches)) > 1:
        warn(
            header.name, "has overlapping segments, and a label map cannot; where they overlap, the smaller one is kept"
        )
    return as_label_map(patches, header.grid, header.name).values
