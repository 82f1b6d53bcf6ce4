"""NRRD files, through pynrrd."""

import io
import math
import re
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from ...geometry import Grid
from ...geometry.directions import Directions
from ...geometry.grid import flip_lps_ras, nearest_orthonormal
from ...geometry.volume import Volume
from ..files import write_bytes
from .header import Header, lps_grid, lps_placement, millimetres_in
from .itk import header_reader, read_voxels

SUFFIXES = (".nrrd", ".nhdr")
_TO_LPS = MappingProxyType({"ras": (-1, -1, 1), "las": (1, -1, 1)})  # any other space is taken as LPS, as in ITK
_LAYOUTS = MappingProxyType({"masked": "masked", "symmetric": "upper", "matrix": "full"})  # by a word of the kind
_SPATIAL_KINDS = ("domain", "space", "???", "none")


def open_nrrd(path: Path) -> Header:
    import nrrd

    fields = read_fields(path)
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
    vectors_to_ras = flip_lps_ras((to_lps @ frame).T).T
    return Header(
        str(path),
        grid,
        load,
        channels,
        "colour" if {"rgb-color", "rgba-color", "3-color"} & set(kinds) else "series",
        vectors_to_ras=vectors_to_ras,
        directions=_directions(fields, kinds, channels, vectors_to_ras, grid),
        has_gradients="DWMRI_b-value" in fields,
        time_step=_time_step(fields, kinds, others),
    )


def read_fields(path: Path) -> dict[str, Any]:
    """Those of the header. pynrrd alone would drop from a name each letter that is not ASCII."""
    import nrrd

    if not path.stat().st_size:
        raise ValueError("it is empty")
    with path.open("rb") as file:
        return nrrd.read_header(line.decode(errors="replace") for line in file)


def is_modeling_field(path: Path) -> bool:
    """Whether 3D Slicer has marked it as leading from the moving image to the fixed one."""
    kind = read_fields(path).get("displacement field type", "resampling").strip().lower()
    if kind not in ("modeling", "resampling"):
        raise ValueError(f"its displacement field type {kind!r} is neither modeling nor resampling")
    return kind == "modeling"


def write_nrrd(path: Path, volume: Volume, kind: str = "vector", notes: Mapping[str, str] | None = None) -> None:
    """``kind`` is NRRD's word for what several channels are. ``notes`` are further fields of the header."""
    import nrrd

    shape = volume.grid.stored_shape
    origin, steps = lps_placement(volume.grid)
    values = volume.values.astype(np.float32) if volume.values.dtype == np.float16 else volume.values
    fields: dict[str, Any] = {"space": "left-posterior-superior"} if len(shape) == 3 else {"space dimension": 2}
    fields |= {"space origin": origin, "space directions": steps, "kinds": ["domain"] * len(shape)}
    if volume.channels > 1:
        values = np.moveaxis(values.reshape(*shape, -1), -1, 0)
        fields["space directions"] = np.vstack([np.full(len(shape), np.nan), steps])
        fields["kinds"].insert(0, kind)
    else:
        values = values.reshape(shape)
    content = io.BytesIO()
    nrrd.write(content, values, fields, compression_level=3)
    # pynrrd writes only ASCII.
    lines = "".join(f"\n{key}:={' '.join(text.splitlines())}" for key, text in (notes or {}).items())
    write_bytes(path, content.getvalue().replace(b"\n\n", lines.encode() + b"\n\n", 1))


def _directions(
    fields: dict[str, Any], kinds: list[str], channels: int, to_ras: np.ndarray, grid: Grid
) -> Directions | None:
    """ITK calls any channels a vector, so only floating-point numbers count as one."""
    kind = next((kind for kind in kinds if re.search("vector|matrix|normal|gradient", kind)), None)
    if kind is None or fields["type"] not in ("float", "double") or "DWMRI_b-value" in fields:
        return None
    layout = next((layout for word, layout in _LAYOUTS.items() if word in kind), "vectors")
    frame = nearest_orthonormal(to_ras) if len(to_ras) == 3 else "lps"
    return Directions.if_possible(layout, channels, frame, grid)


def _time_step(fields: dict[str, Any], kinds: list[str], others: list[int]) -> float | None:
    """Time has a spacing of its own, or is the fourth axis of ITK's space."""
    if len(others) != 1:
        return None
    (axis,) = others
    if fields.get("space dimension") == 4:
        return float(np.nan_to_num(fields["space directions"][axis][-1])) or None
    if "spacings" not in fields or kinds[axis : axis + 1] != ["time"]:
        return None
    unit = fields.get("units", [""] * len(kinds))[axis].strip('"')
    return float(np.nan_to_num(fields["spacings"][axis])) / (1000 if unit in ("ms", "msec") else 1) or None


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
