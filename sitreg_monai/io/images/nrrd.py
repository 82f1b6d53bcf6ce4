"""NRRD files, 3D Slicer's segmentations among them. pynrrd reads them."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from ...errors import warn
from ...geometry import Grid
from ...geometry.grid import flip_lps_ras
from ...geometry.segments import Patch, Segment, Slices, in_layers, label_map
from ..files import replacing
from .header import Header, lps_grid, millimetres_in
from .itk import header_reader, read_voxels

SUFFIXES = (".nrrd", ".nhdr")
_TO_LPS = MappingProxyType({"ras": (-1, -1, 1), "las": (1, -1, 1)})  # any other space is taken as LPS, as in ITK
_SPATIAL_KINDS = ("domain", "space", "???", "none")


def open_nrrd(path: Path) -> Header:
    import nrrd

    if not path.stat().st_size:
        raise ValueError("it is empty")
    fields: dict[str, Any] = nrrd.read_header(str(path))
    sizes = fields["sizes"]
    kinds = [kind.lower() for kind in fields.get("kinds", [])]
    spatial, origin, axes = _placement(fields, kinds or ["domain"] * len(sizes))
    n = len(origin)
    others = [axis for axis in range(len(sizes)) if axis not in spatial]
    words = fields.get("space", "").lower().split("-")
    name = "".join(word[:1] for word in words) if len(words) > 2 else words[0]
    units = fields.get("space units") or [fields.get("units", [""] * len(sizes))[axis] for axis in spatial]
    lengths = [millimetres_in(unit) if unit.strip('"?') not in ("", "pixel", "pixels") else 1.0 for unit in units[:n]]
    to_lps = np.diag(np.multiply(_TO_LPS.get(name[:3], (1, 1, 1))[:n], lengths))

    def load() -> np.ndarray:
        source = fields.get("data file", fields.get("datafile", ""))
        if fields["encoding"].lower() == "hex" or "%" in source:  # which pynrrd does not read
            return read_voxels(header_reader(path, "NrrdImageIO"))
        return nrrd.read(str(path))[0].transpose(*spatial, *others)

    size = sizes[spatial].tolist()
    channels = math.prod(sizes[others].tolist())
    if len(size) < n:  # a slice in space
        size = [*size, 1]
        axes = np.column_stack([axes, np.zeros(n)])
    grid = lps_grid(size, to_lps @ origin, to_lps @ axes, str(path))
    frame = np.transpose(fields.get("measurement frame", np.eye(n)))[:n, :n]
    return Header(
        str(path),
        grid,
        load,
        channels,
        "colour" if {"rgb-color", "rgba-color", "3-color"} & set(kinds) else "series",
        (
            _segments(str(path), fields, load)
            if channels > 1 and any(re.match(r"Segment\d+_", x) for x in fields)
            else None
        ),
        flip_lps_ras((to_lps @ frame).T).T,
        is_directed=any(re.search("vector|matrix|normal|gradient", x) for x in kinds) or "DWMRI_b-value" in fields,
    )


def is_modeling_field(path: Path) -> bool:
    """Whether 3D Slicer has marked it as leading from the moving image to the fixed one."""
    import nrrd

    kind = nrrd.read_header(str(path)).get("displacement field type", "resampling").strip().lower()
    if kind not in ("modeling", "resampling"):
        raise ValueError(f"its displacement field type {kind!r} is neither modeling nor resampling")
    return kind == "modeling"


def write_segments(path: Path, segments: Sequence[Segment], patches: Sequence[Patch], grid: Grid) -> None:
    """As 3D Slicer's ``.seg.nrrd``, which keeps names and overlaps."""
    import nrrd

    volume = Slices.of(grid).grid
    layers = in_layers(patches)
    values = np.stack([label_map([x for x in patches if x.number in layer], volume.shape) for layer in layers])
    steps = flip_lps_ras(volume.affine[:3, :3].T)
    fields = {"space": "left-posterior-superior", "space origin": flip_lps_ras(volume.affine[:3, 3])}
    fields |= {"kinds": ["list", *["domain"] * 3], "space directions": np.vstack([np.full(3, np.nan), steps])}
    if len(layers) == 1:
        values = values[0]
        fields |= {"kinds": ["domain"] * 3, "space directions": steps}
    places = {number: index for index, layer in enumerate(layers) for number in layer}
    for index, segment in enumerate(x for x in segments if x.number in places):
        name = " ".join(segment.name.encode("ascii", "replace").decode().split())  # pynrrd writes nothing else
        colour = " ".join(f"{x / 255:.3f}" for x in segment.colour or (128, 174, 128))
        parts = {"ID": f"Segment_{segment.number}", "Name": name, "Color": colour, "LabelValue": segment.number}
        fields |= {f"Segment{index}_{key}": str(x) for key, x in (parts | {"Layer": places[segment.number]}).items()}
    with replacing(path) as scratch:
        nrrd.write(str(scratch), values, fields, compression_level=3)


def _placement(fields: dict[str, Any], kinds: list[str]) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The array's spatial axes, and in the file's space its origin and its steps as columns."""
    if "space directions" in fields:
        rows = {i: x for i, x in enumerate(fields["space directions"]) if x is not None and np.isfinite(x).all()}
        spatial = [axis for axis, step in rows.items() if step[:3].any()][:3]
        axes = np.array([rows[axis][:3] for axis in spatial]).T
        origin = np.nan_to_num(fields.get("space origin", np.zeros(len(axes))))[:3]
        return spatial, origin, axes
    spatial = [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL_KINDS][:3]
    steps, low, high = (
        np.array(fields.get(x, [np.nan] * len(kinds)))[spatial] for x in ("spacings", "axis mins", "axis maxs")
    )
    is_cell = np.array(fields.get("centerings", fields.get("centers", ["cell"] * len(kinds))))[spatial] != "node"
    steps = np.where(np.isnan(steps), (high - low) / (fields["sizes"][spatial] - 1 + is_cell), steps)
    steps = np.nan_to_num(steps, nan=1.0)
    return spatial, np.nan_to_num(low + is_cell * steps / 2), np.diag(steps)


def _segments(name: str, fields: dict[str, Any], load: Callable[[], np.ndarray]) -> Callable[[], np.ndarray]:
    """Slicer keeps segments that overlap in layers. Its older files have a layer for each, and give no values."""

    def merged() -> np.ndarray:
        layers = load()
        indices = sorted({int(found[1]) for x in fields if (found := re.match(r"Segment(\d+)_", x))})
        values = [int(fields.get(f"Segment{i}_LabelValue", 1)) for i in indices]
        regions = [
            layers[..., int(fields.get(f"Segment{i}_Layer", i))] == x for i, x in zip(indices, values, strict=True)
        ]
        if len(set(values)) < len(values):
            values = list(range(1, len(values) + 1))
            listing = ", ".join(
                f"{x} {fields.get(f'Segment{i}_Name', '')}".strip() for i, x in zip(indices, values, strict=True)
            )
            warn(name, f"its layers share label values, so its segments are numbered in their order: {listing}")
        whole = tuple(map(slice, [0] * regions[0].ndim, regions[0].shape))
        patches = [Patch(value, whole, region) for value, region in zip(values, regions, strict=True)]
        labels = label_map(sorted(patches, key=lambda patch: np.count_nonzero(patch.mask))[::-1], regions[0].shape)
        if np.count_nonzero(labels) < sum(map(np.count_nonzero, regions)):
            warn(name, "has overlapping segments, and a label map cannot; where they overlap, the smaller one is kept")
        return labels

    return merged
