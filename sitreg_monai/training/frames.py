"""The volumes of a 4D file as scans of one subject."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.images import open_as_stored
from ..io.subjects import Subject

_MOST_FRAMES = 12  # of one file; neighbours in a longer series differ too little to be worth their room


@dataclass(frozen=True)
class Frame(Subject):
    """``is_key`` marks the first frame and the middle one. They are the pair by which a held-out series is scored."""

    is_key: bool = False


def count_frames(scan: Subject) -> int:
    header = open_as_stored(scan.image)
    return header.channels if header.kind == "series" else 1


def frames_of(series: Subject) -> list[Subject]:
    """Evenly spread ones. Its labels must have as many volumes, while one mask may serve them all."""
    count = count_frames(series)
    if series.label is not None and _count_volumes(series.label) != count:
        raise InputError(
            f"{series.image}: has {count} volumes, but its label map has not. If they are channels, pass "
            f"--network_def#in_channels {count}. If they are frames, list each labelled one with its number, as #0"
        )
    has_own_masks = series.mask is not None and _count_volumes(series.mask) == count
    indices = np.linspace(0, count, min(count, _MOST_FRAMES), endpoint=False).astype(int).tolist()
    keys = indices[0], indices[len(indices) // 2]
    return [
        Frame(
            image=_volume_of(series.image, index),
            label=series.label and _volume_of(series.label, index),
            mask=_volume_of(series.mask, index) if has_own_masks else series.mask,
            others={"subject": str(series.image), **series.others},
            is_key=index in keys,
        )
        for index in indices
    ]


def _count_volumes(path: Path) -> int:
    return open_as_stored(path).channels


def _volume_of(path: object, index: int) -> Path:
    return Path(f"{path}#{index}")
