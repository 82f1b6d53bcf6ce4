"""Plain tensors and arrays, which say nothing of where they lie."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ...errors import InputError, check_positive
from ...geometry import Grid
from .header import Header


def is_plain(source: Any) -> bool:
    return isinstance(source, np.ndarray | torch.Tensor) and not hasattr(source, "affine")


def open_array(array: Any, role: str, spacing: float | Sequence[float] | None = None) -> Header:
    """``(X, Y)``, ``(X, Y, Z)`` or channel-first, with voxel 0 at the origin and the axes along RAS.

    Of three axes, the first holds channels if it has length 1, or if ``spacing`` has two values.
    """
    values = _as_numpy(array)
    sizes = np.asarray(1 if spacing is None else spacing, float).ravel()
    for size in sizes.tolist():
        check_positive("spacing", size)
    while values.ndim > 2 and len(values) == 1:
        values = values[0]
    n = len(sizes) if len(sizes) > 1 else min(values.ndim, 3)
    if n not in (2, 3) or values.ndim - n not in (0, 1):
        raise InputError(
            f"{role}: expected one 2D or 3D image and a spacing that fits it, got shape {tuple(array.shape)}"
        )
    if values.ndim > n and len(values) > values.shape[-1] <= 4:
        raise InputError(f"{role}: expected the channels first, got shape {tuple(array.shape)}")
    grid = Grid(values.shape[-n:], np.diag([*np.broadcast_to(sizes, n), 1.0]))
    return _header(values, grid, role)


def on_grid(source: Any, grid: Grid, role: str) -> Any:
    """A plain array as an image on ``grid``. Any other source stays as it is."""
    if not is_plain(source):
        return source
    values = _as_numpy(source)
    shape = next((shape for shape in (grid.stored_shape, grid.shape) if values.shape[-len(shape) :] == shape), None)
    if shape is None:
        raise InputError(f"{role}: a plain array needs the shape {grid.shape} of its image, got {values.shape}")
    return _header(values, grid, role)


def _header(values: np.ndarray, grid: Grid, role: str) -> Header:
    channels = np.moveaxis(values.reshape(-1, *grid.shape), 0, -1)
    return Header(role, grid, lambda: channels, channels.shape[-1])


def _as_numpy(array: Any) -> np.ndarray:
    if isinstance(array, torch.Tensor):
        array = (array.float() if array.dtype == torch.bfloat16 else array).detach().cpu().numpy()
    return array.astype(np.float32) if array.dtype == np.float16 else array
