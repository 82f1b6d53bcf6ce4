"""A DICOM series whose files hold several volumes: a mosaic or a stack of frames each, or single slices."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.valuerep import TM

from ....errors import InputError
from ..header import Header
from .frames import Frames, of_frame
from .stack import open_stack

_DAY = 86_400  # seconds


def open_volumes(path: Path, files: list[Frames]) -> Header:
    """One volume, or a series of them."""
    groups = _by_volume(files)
    if len(groups) == 1:
        return open_stack(path, files)
    _check_none_missing(path, groups)
    volumes = [replace(open_stack(path, own), name=f"{path}, volume {n}") for n, own in enumerate(groups)]
    first = volumes[0]

    def load() -> np.ndarray:
        if not all(volume.grid.matches(first.grid) for volume in volumes):
            raise ValueError("its volumes lie on different grids, which only NIfTI output can take")
        return np.stack([volume.load() for volume in volumes], axis=-1)

    return Header(
        str(path),
        first.grid,
        load,
        len(volumes),
        "series",
        has_gradients=any(_is_diffusion(file.tags) for file in files),
        time_step=_time_step(groups),
        volumes=volumes,
    )


def _by_volume(files: list[Frames]) -> list[list[Frames]]:
    """In the order of their acquisition."""
    if len(files) == 1 or files[0].channels > 1:
        return [files]
    ordered = sorted(files, key=_when)
    heights = [file.positions @ files[0].normal for file in ordered]
    # A scanner that follows the head gives each volume a slightly different place.
    if all(len(own) > 1 and np.ptp([own.mean(), heights[0].mean()]) < np.ptp(own) / 2 for own in heights):
        return [[file] for file in ordered]
    by_place = defaultdict(list)
    for file in ordered:
        by_place[(file.positions.round(2) + 0.0).tobytes()].append(file)
    is_repeated = len({len(own) for own in by_place.values()}) == 1
    are_distinct = len({file.tags.get("SOPInstanceUID") or file.path for file in files}) == len(files)
    return [list(own) for own in zip(*by_place.values(), strict=True)] if is_repeated and are_distinct else [files]


def _when(file: Frames) -> tuple[int, ...]:
    names = "TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber"
    return tuple(int(file.tags.get(name) or 0) for name in names)


def _check_none_missing(path: Path, groups: list[list[Frames]]) -> None:
    """A gap would shift every later volume in time, and a copy of a file would do the same."""
    numbers = [int(own[0].tags.get("InstanceNumber") or 0) for own in groups]
    if len({_when(own[0]) for own in groups}) < len(groups):
        raise InputError(f"{path}: has several slices at one position, as a time series does, but not their order")
    if len(groups[0]) == 1 and len(set(np.diff(numbers).tolist())) > 1:
        raise InputError(f"{path}: the instance numbers of its volumes are uneven; is one missing?")


def _time_step(groups: list[list[Frames]]) -> float | None:
    """An EPI's repetition time is more exact than the clock, but that of other scans is not the time of a volume."""
    repetition = of_frame(groups[0][0].tags, 0, "MRTimingAndRelatedParametersSequence", "RepetitionTime", 0)
    stated = float(repetition) / 1000 or None
    times = [TM(own[0].tags.get("AcquisitionTime") or "000000") for own in groups]
    seconds = [3600 * x.hour + 60 * x.minute + x.second + x.microsecond / 1e6 for x in times]
    clocked = float(np.mean(np.diff(seconds) % _DAY))
    return stated if not clocked or (stated and abs(clocked / stated - 1) < 0.05) else clocked


def _is_diffusion(tags: Any) -> bool:
    weighting = of_frame(tags, 0, "MRDiffusionSequence", "DiffusionBValue", 0)
    return "DIFFUSION" in tags.get("ImageType", ()) or float(weighting) > 0
