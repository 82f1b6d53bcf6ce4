"""A DICOM file, or a folder of them, as one image."""

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, warn
from ..files import files_under, reading
from .header import Header, lps_grid

if TYPE_CHECKING:
    from .dicom_frames import Frames

SUFFIXES = (".dcm", ".ima", ".dicom")


def has_preamble(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def is_dicom(path: Path) -> bool:
    """By its content, since most have no extension. The oldest files start with their first tag."""
    if not path.is_file() or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        start = file.read(4)
    return has_preamble(path) or (start[:2] in (b"\2\0", b"\x08\0") and start[3:] == b"\0" and path.suffix != ".raw")


def dicom_files(folder: Path) -> list[Path]:
    visible = (file for file in files_under(folder) if not file.name.startswith("."))
    return [file for file in visible if file.suffix.lower() in SUFFIXES or is_dicom(file)]


def open_dicom(path: Path) -> Header:
    """Frames are placed by their own positions. ITK would straighten a tilted stack, and trust a file's order."""
    files = _one_series(path) if path.is_dir() else [_one_file(path)]
    positions, all_axes = (np.concatenate([getattr(file, name) for file in files]) for name in ("positions", "axes"))
    if len({(file.size, file.channels) for file in files}) > 1 or np.ptp(all_axes[..., :2], axis=0).max() > 1e-3:
        raise InputError(f"{path}: its slices differ in size, spacing or orientation")
    axes, order = all_axes[0], np.argsort(positions @ all_axes[0, :, 2])
    positions, count = positions[order], len(order)
    if count > 1:
        gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        if gaps.min() < 1e-4:
            raise InputError(f"{path}: has several slices at one position, as a time series does; extract one volume")
        axes[:, 2] = (positions[-1] - positions[0]) / (count - 1)
        if np.abs(positions - positions[0] - np.outer(range(count), axes[:, 2])).max() > 0.1 * gaps.mean():
            raise InputError(
                f"{path}: its slices are unevenly spaced, from {gaps.min():.3g} to {gaps.max():.3g} mm; is one missing?"
            )

    def load() -> np.ndarray:
        return np.concatenate([_values(file) for file in files], axis=2)[:, :, order]

    grid, channels = lps_grid((*files[0].size, count), positions[0], axes, str(path)), files[0].channels
    return Header(str(path), grid, load, channels, "colour" if channels > 1 else "channels")


def _one_file(path: Path) -> "Frames":
    from .dicom_frames import frames_of

    if (frames := frames_of(path)) is None:
        raise ValueError("it is truncated, damaged, or a DICOM file that holds no image")
    return frames


def _one_series(folder: Path) -> list["Frames"]:
    from .dicom_frames import frames_of

    series = defaultdict(list)
    for file in dicom_files(folder):
        with reading(file, "a DICOM image"):
            frames = frames_of(file)
        if frames is None:
            warn(str(file), "is left out: it is damaged, or a DICOM file that holds no image")
        else:
            series[frames.tags.get("SeriesInstanceUID")].append(frames)
    if not series:
        raise InputError(f"{folder}: is a folder without DICOM images")
    if len(series) > 1:
        listing = "".join(
            f"\n  series {first.tags.get('SeriesNumber', '')} {first.tags.get('SeriesDescription', '')!r}, "
            f"{len(rest) + 1} files such as {first.path.relative_to(folder)}, UID {uid}"
            for uid, (first, *rest) in series.items()
        )
        raise InputError(f"{folder}: holds {len(series)} DICOM series; put one in a folder of its own:{listing}")
    return series.popitem()[1]


def _values(file: "Frames") -> np.ndarray:
    with reading(file.path, "a DICOM image"):
        return file.values()
