"""What a page leaves out of the scans. A brain mask should keep the face off a page that is passed on."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..geometry.fields import DenseMap
from ..geometry.volume import Volume

_MARGIN = 0.05  # of the mask's typical side; around a brain, that ends in the skull
_CELLS = 100  # along the longest side, for the distances


def shown_region(mask: Volume) -> Volume:
    """The ``mask`` and a margin around it, in which its own edge can be judged."""
    grid = mask.grid
    cells = np.maximum(grid.extent.max() / _CELLS // grid.spacing, 1).astype(int)
    voxels = np.argwhere(mask.values)
    margin = _MARGIN * np.exp(np.log((np.ptp(voxels, axis=0) + 1) * grid.spacing).mean())
    coarse = grid.coarsened(cells)
    is_outside = np.ones(coarse.shape, bool)
    is_outside[tuple((voxels // cells).T)] = False
    return Volume(ndimage.distance_transform_edt(is_outside, coarse.spacing) <= margin, coarse)


def shown_regions(
    masks: tuple[Volume | None, Volume | None], forward: DenseMap, inverse: DenseMap
) -> tuple[Volume | None, Volume | None]:
    """Of the fixed and the moving scan. One without a mask shows what the registration takes into the other's."""
    fixed, moving = (mask and shown_region(mask) for mask in masks)
    return (
        fixed or (moving and forward.resample(moving, nearest=True)),
        moving or (fixed and inverse.resample(fixed, nearest=True)),
    )


def only_within(region: Volume | None, volume: Volume, fill: float | None = None) -> Volume:
    """Elsewhere it has the value ``fill``, or else its least one."""
    if region is None:
        return volume
    is_shown = region.resampled(volume.grid, nearest=True).values
    outside = np.array(np.nanmin(volume.values) if fill is None else fill, volume.values.dtype)
    return replace(volume, values=np.where(is_shown, volume.values, outside))
