"""Slices to step through: the fixed and the warped image, each as one tall picture."""

from typing import NamedTuple

import numpy as np
from nibabel.orientations import apply_orientation
from PIL import Image

from ..geometry.volume import Volume
from .pictures import window_of

_MOST_SLICES, _MOST_PIXELS = 24, 256


class Stack(NamedTuple):
    """``slices`` are one below the other. ``aspect`` is a slice's true width over its height."""

    slices: int
    aspect: float
    fixed: Image.Image
    warped: Image.Image


def stacks_of(fixed: Volume, warped: Volume, moving: Volume) -> list[Stack]:
    """One for each plane of :func:`planes_through`, and oriented like it."""
    grid, orientation = fixed.grid.canonical()
    windows, stacks = (window_of(fixed), window_of(moving)), []
    arrays = [np.atleast_3d(apply_orientation(x.values, orientation)) for x in (fixed, warped)]
    for normal in (2, 1, 0) if grid.ndim == 3 else (2,):
        shown, size = [axis for axis in range(grid.ndim) if axis != normal], arrays[0].shape[normal]
        count = min(size, _MOST_SLICES)
        chosen = ((np.arange(count) + 0.5) * size / count).astype(int)
        step = max(1, max(grid.shape[axis] for axis in shown) // (_MOST_PIXELS * (4 - grid.ndim) ** 2))
        pictures = []
        for values, (low, high) in zip(arrays, windows, strict=True):
            slices = np.moveaxis(values, normal, 0)[:, ::-step, ::-step][chosen].swapaxes(1, 2).astype(np.float32)
            grey = ((slices - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)
            pictures.append(Image.fromarray(grey.reshape(-1, grey.shape[2])))
        stacks.append(Stack(count, float(np.divide(*grid.extent[shown])), *pictures))
    return stacks
