"""What in a prepared image is background. Images here are ``(channels, *shape)``, in [0, 1]."""

import numpy as np

from ...geometry.volume import border_value

FAINT = 0.04  # of the intensity range; closer to the background than this, a voxel is a part of it
_BLANK = 0.005  # and closer than this, it has not even noise


def background_of(image: np.ndarray) -> np.ndarray:
    """For each channel, a flat background that is not dark, such as a slide's white. Otherwise 0."""
    value = border_value(np.moveaxis(image, 0, -1), FAINT)
    if value is None or value.max() <= 2 * FAINT:
        return np.zeros(len(image), np.float32)
    return value.astype(np.float32)


def is_foreground(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """For the indices ``voxels`` ``(N, n)``."""
    return np.abs(image[(slice(None), *voxels.T)].T - background_of(image)).mean(axis=1) > FAINT


def foreground_mass(image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """How much each voxel stands out from the background."""
    if mask is not None:
        return image.sum(axis=0) * mask
    if (background := background_of(image)).any():
        contrast = np.abs(image.T - background).T.mean(axis=0)
        if (contrast > FAINT).any():
            return contrast * (contrast > FAINT)
    return image.sum(axis=0)


def has_data(image: np.ndarray) -> np.ndarray:
    """For each channel, the voxels that lie between others that are not blank, along every axis.

    Padding, the rim of a round field of view and what was stripped off all lie outside. Dark anatomy lies inside.
    """
    filled = np.abs(image.T - background_of(image)).T > _BLANK
    inside = np.ones_like(filled)
    for axis in range(1, image.ndim):
        inside &= np.logical_or.accumulate(filled, axis)
        inside &= np.flip(np.logical_or.accumulate(np.flip(filled, axis), axis), axis)
    return inside
