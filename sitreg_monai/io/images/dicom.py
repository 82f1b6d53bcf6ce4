"""A folder of DICOM slices as one volume."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from .header import Header, grey
from .itk import header_reader, lps_grid, placement_of, read_voxels

_SERIES_UID, _SERIES_NUMBER, _DESCRIPTION = "0020|000e", "0020|0011", "0008|103e"


def open_dicom_folder(folder: Path) -> Header:
    """Slices are placed by their own positions, since ITK's series reader straightens a tilted stack."""
    slices = _one_series(folder)
    placements = [placement_of(reader) for reader in slices]
    size, origin, axes = placements[0]
    if len(slices) == 1:
        return Header(str(folder), lps_grid(size, origin, axes, str(folder)), lambda: _slice_values(slices[0]))
    if any(other_size[2] > 1 for other_size, _, _ in placements):
        raise InputError(f"{folder}: holds several volumes, as a time series does; give one file")
    layouts = np.array([[*other_size, *other_axes[:, :2].ravel()] for other_size, _, other_axes in placements])
    if np.ptp(layouts, axis=0).max() > 1e-3:
        raise InputError(f"{folder}: its slices differ in size, spacing or orientation")

    normal = np.cross(axes[:, 0], axes[:, 1])
    slices.sort(key=lambda reader: float(normal @ placement_of(reader)[1]))
    positions = np.array([placement_of(reader)[1] for reader in slices])
    gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    if gaps.min() < 1e-4:
        raise InputError(f"{folder}: has several slices at one position, as a time series does; extract one volume")
    axes[:, 2] = (positions[-1] - positions[0]) / (len(slices) - 1)
    if np.abs(positions - positions[0] - np.outer(range(len(slices)), axes[:, 2])).max() > 0.1 * gaps.mean():
        raise InputError(
            f"{folder}: its slices are unevenly spaced, from {gaps.min():.3g} to {gaps.max():.3g} mm; is one missing?"
        )
    grid = lps_grid((*size[:2], len(slices)), positions[0], axes, str(folder))
    return Header(str(folder), grid, lambda: np.concatenate([_slice_values(reader) for reader in slices], axis=2))


def _one_series(folder: Path) -> list[Any]:
    series = defaultdict(list)
    for file in sorted(folder.rglob("*")):
        if not file.is_file() or file.name.startswith(".") or file.name.upper() == "DICOMDIR":
            continue
        try:
            reader = header_reader(file, "GDCMImageIO")
        except ValueError:
            with file.open("rb") as stream:
                if file.suffix.lower() == ".dcm" or stream.read(132).endswith(b"DICM"):
                    warn(str(file), "is left out: it is damaged, or a DICOM file that holds no image")
        else:
            series[_tag(reader, _SERIES_UID)].append(reader)
    if not series:
        raise InputError(f"{folder}: is a folder without DICOM images")
    if len(series) > 1:
        listing = "".join(
            f"\n  series {_tag(first, _SERIES_NUMBER)} '{_tag(first, _DESCRIPTION)}', {len(rest) + 1} files "
            f"such as {Path(first.GetFileName()).relative_to(folder)}, UID {uid}"
            for uid, (first, *rest) in series.items()
        )
        raise InputError(f"{folder}: holds {len(series)} DICOM series; put one in a folder of its own:{listing}")
    return series.popitem()[1]


def _slice_values(reader: Any) -> np.ndarray:
    try:
        return grey(read_voxels(reader))
    except ValueError as error:
        raise InputError(f"{reader.GetFileName()}: cannot be read as a DICOM image: {error}") from error


def _tag(reader: Any, key: str) -> str:
    tags = reader.GetMetaDataDictionary()
    return tags[key].strip() if tags.HasKey(key) else ""
