"""An image whose place is known and whose voxels are not yet read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...geometry import Grid

MOST_VOXELS = 2**30


@dataclass(frozen=True)
class Header:
    """``load`` returns the array as it is stored; reshaped, it fits ``grid``."""

    name: str
    grid: Grid
    load: Callable[[], np.ndarray]


def spatial_shape(shape: Sequence[int], name: str) -> tuple[int, ...]:
    """``shape`` without trailing axes past the third, if it is that of one 2D or 3D image of a workable size."""
    shape = tuple(int(size) for size in shape)
    if any(size != 1 for size in shape[3:]):
        raise InputError(f"{name}: shape {shape} is a time series or has several channels; extract one volume")
    if sum(size > 1 for size in shape) < 2 or min(shape) < 1:
        raise InputError(f"{name}: shape {shape} is not that of a 2D or 3D image")
    if np.prod(shape, dtype=float) > MOST_VOXELS:
        raise InputError(
            f"{name}: shape {shape} is above the limit of 1024³ voxels and would not fit in memory at any "
            "--spacing; crop or downsample it"
        )
    return shape[:3]


def grey(colours: np.ndarray) -> np.ndarray:
    """Luminance of ``(..., channels)``. Equal channels, as in a label map saved in colour, keep their values."""
    if colours.shape[-1] < 3 or (colours[..., :3] == colours[..., :1]).all():
        return colours[..., 0]
    return colours[..., :3] @ np.array([0.299, 0.587, 0.114], np.float32)
