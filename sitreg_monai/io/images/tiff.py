"""TIFF files, with the units, slices and channels of ImageJ and OME. tifffile reads them."""

import io
import math
import re
import struct
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...errors import warn
from ...geometry import Grid
from ...geometry.volume import Volume
from ..files import write_bytes
from .header import Header, Kind, lps_placement, millimetres_in, spatial_shape
from .picture import noted_grid, placement_note

SUFFIXES = (".tif", ".tiff")
SLIDES = (".svs",)
_RESOLUTION_UNITS = MappingProxyType({2: 25.4, 3: 10.0})
_SECONDS = MappingProxyType({"h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6})
_TOP_LEFT = 1
_BOTTOM_LEFT = 4


def open_tiff(path: Path) -> Header:
    import tifffile

    with tifffile.TiffFile(path) as file:
        _check_whole(file)
        finest, *coarser = (_open_level(path, file, level) for level in range(len(file.series[0].levels)))
    return replace(finest, levels=coarser)


def _open_level(path: Path, file: Any, level: int) -> Header:
    import tifffile

    series = file.series[0]
    page = series.keyframe
    # Pages that were appended one by one each make a series.
    stacked = len(file.series) > 1 and not file.is_ome and all(x.shape == page.shape for x in file.series)
    if not stacked and sum(x.size == series.size for x in file.series) > 1:
        raise ValueError("it holds several images, such as stage positions; save one alone")
    axes, whole = ("Z" + page.axes, (len(file.series), *page.shape)) if stacked else (series.axes, series.shape)
    shape = series.levels[level].shape if level else whole
    if "Z" not in axes:  # an axis that the file does not name
        axes = axes.replace("I", "Q")[::-1].replace("Q", "Z", 1)[::-1]
    palette = page.colormap if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None
    is_colour = palette is not None or (page.photometric > 1 and page.samplesperpixel > 2)
    start = page.tags.valueof("Orientation", _TOP_LEFT)
    if page.photometric == tifffile.PHOTOMETRIC.SEPARATED:
        raise ValueError("it is in CMYK; save it in RGB")
    if start not in (_TOP_LEFT, _BOTTOM_LEFT):
        warn(str(path), "viewers show it turned or mirrored; it is taken as it is stored")
    spatial = [axes.index(x) for x in "XYZ" if x in axes]
    others = [i for i, x in enumerate(axes) if x not in "XYZ"]
    size = [shape[i] for i in spatial]

    def stored() -> np.ndarray:
        spatial_shape(size, str(path))
        with tifffile.TiffFile(path) as file:
            values = np.stack([x.asarray() for x in file.series]) if stacked else file.series[0].asarray(level=level)
        return values.reshape(shape).transpose(*spatial, *others)[:, :: -1 if start == _BOTTOM_LEFT else 1]

    # A coarser level covers the same area. The finest may be far too large to read, and yet places the others.
    spatial_shape([min(x, 2) for x in size] if len(series.levels) > 1 else size, str(path))
    pixel = np.array(_spacing(file, page, "Z" in axes)[: len(size)])
    factors = _reduction(np.array([whole[i] for i in spatial]), np.array(size))
    grid = Grid.from_lps(size, pixel * (factors - 1) / 2, np.diag(pixel * factors))
    grid = noted_grid(_ome(file).findtext(".//{*}Image/{*}Description", ""), size) or grid
    channels = math.prod(shape[i] for i in others)
    if palette is not None and channels == 1:
        colours = (palette.T >> (8 if palette.max() > 255 else 0)).astype(np.uint8)
        return Header(
            str(path), grid, lambda: colours[stored().astype(int)], 3, "colour", as_labels=stored, palette=colours
        )
    is_in_colour = is_colour and "S" in axes and shape[axes.index("S")] == channels
    kind: Kind = "series" if set(axes) - set("XYZCS") else "colour" if is_in_colour else "channels"
    return Header(str(path), grid, stored, channels, kind, time_step=_time_step(file) if "T" in axes else None)


def _ome(file: Any) -> ElementTree.Element:
    """Its OME metadata, which may be empty."""
    return ElementTree.fromstring(file.ome_metadata if file.is_ome else "<OME/>")


def _time_step(file: Any) -> float | None:
    pixels = _ome(file).find(".//{*}Pixels")
    if pixels is None:
        return float((file.imagej_metadata or {}).get("finterval", 0)) or None
    return float(pixels.get("TimeIncrement", 0)) * _SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0.0) or None


def _reduction(whole: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Scanners reduce by a whole factor, and drop or pad what is left over at the edge."""
    rounded = np.round(whole / size)
    return np.where(np.abs(whole / rounded - size) < 1, rounded, whole / size)


def write_tiff(path: Path, volume: Volume, time_step: float | None = None) -> None:
    """As OME-TIFF, with the spacing of slices and the position. Other readers find the pixel size in the usual tags."""
    import tifffile

    values = volume.values.reshape(*volume.grid.shape, -1).T
    grid = volume.grid
    if values.dtype in (np.int64, np.uint64):
        if not np.array_equal(values.astype(np.int32), values):
            raise ValueError("TIFF cannot hold labels beyond 32 bits")
        values = values.astype(np.int32)
    axes = "ZYX"[-grid.ndim :]
    is_colour = volume.is_colour
    values, axes = (
        (np.moveaxis(values, 0, -1), axes + "S") if is_colour else (values, ("T" if time_step else "C") + axes)
    )
    metadata: dict[str, Any] = {"axes": axes} | ({"TimeIncrement": time_step} if time_step else {})
    for axis, size in zip("XYZ", grid.spacing.tolist(), strict=False):
        metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "mm"}
    if note := placement_note(grid):
        metadata |= {"Description": note, "Plane": _positions(grid, 1 if is_colour else volume.channels)}
    layout: dict[str, Any] = {
        "photometric": "rgb" if is_colour else "minisblack",
        "compression": "zlib",
        "resolutionunit": 3,
    }
    content = io.BytesIO()  # NumPy would report a full disk without its cause
    tifffile.imwrite(content, values, ome=True, metadata=metadata, resolution=tuple(10 / grid.spacing[:2]), **layout)
    write_bytes(path, content.getbuffer())


def _positions(grid: Grid, channels: int) -> dict[str, list]:
    """OME's position of each plane's first pixel, in LPS."""
    origin, steps = lps_placement(grid)
    corners = origin + np.arange(grid.shape[2])[:, None] * steps[2] if grid.ndim == 3 else origin[None]
    positions: dict[str, list] = {}
    for axis, places in zip("XYZ", np.tile(corners, (channels, 1)).T.tolist(), strict=False):
        positions |= {f"Position{axis}": places, f"Position{axis}Unit": ["mm"] * len(places)}
    return positions


def _check_whole(file: Any) -> None:
    """tifffile only logs that pages or tags are missing, and goes on with those that it has."""
    handle = file.filehandle
    layout = file.tiff
    ends = [
        start + size for page in file.pages for start, size in zip(page.dataoffsets, page.databytecounts, strict=True)
    ]
    handle.seek(file.pages.next_page_offset or 0)
    if not ends or max(ends) > handle.size or any(handle.read(layout.offsetsize)):
        raise ValueError("it is truncated or damaged")
    handle.seek(file.pages.first.offset)
    if struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))[0] > len(file.pages.first.tags):
        raise ValueError("it is truncated or damaged, and has lost some of its tags")
    if file.is_imagej and file.series[0].size < file.imagej_metadata.get("images", 1) * file.pages.first.size:
        raise ValueError("it is truncated or damaged")
    if any(page is None for page in file.series[0]):
        raise ValueError("some of its planes are missing, or are in other files")


def _spacing(file: Any, page: Any, is_stack: bool) -> list[float]:
    """Millimetres along X, Y and Z."""
    pixel = [1 / x if 0 < x < math.inf else 1.0 for x in map(float, page.resolution)]
    described = file.imagej_metadata or {}
    sizes: list[Any] = [None] * 3
    if (pixels := _ome(file).find(".//{*}Pixels")) is not None:
        for index, axis in enumerate("XYZ"):
            if size := pixels.get(f"PhysicalSize{axis}"):
                sizes[index] = float(size) * millimetres_in(pixels.get(f"PhysicalSize{axis}Unit", "um"))
    elif file.is_svs and (microns := re.search(r"MPP\s*=\s*([\d.]+)", page.description)):
        sizes[:2] = [float(microns[1]) / 1000] * 2
    elif (unit := described.get("unit", "")) or "spacing" in described:
        units = [str(described.get(f"{axis}unit", unit)) for axis in "xyz"]
        lengths = [1.0 if x in ("", "pixel", "pixels") else millimetres_in(x) for x in units]
        sizes = list(np.multiply([*pixel, abs(float(described.get("spacing", 1)))], lengths))
    if None in sizes[:2]:
        unit_length = _RESOLUTION_UNITS.get(page.resolutionunit) if "XResolution" in page.tags else None
        sizes[:2] = np.multiply(pixel, unit_length) if unit_length else (1.0, 1.0)
    if is_stack and sizes[2] is None and not np.allclose(sizes[:2], 1):
        warn(
            file.filehandle.path,
            f"does not say how far apart its slices are; {sizes[0]:.3g} mm, its pixel size, is assumed",
        )
    return [*sizes[:2], sizes[2] or sizes[0]]
