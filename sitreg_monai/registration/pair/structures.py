"""Label maps as images that can be compared."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...geometry import Grid
from ...geometry.volume import Volume
from ...metrics.overlap import label_positions
from ...ops.separable import softened
from .resolutions import MOST_VOXELS
from .scan import GuidingLabels, Scan

_MOST_CHANNELS = 6
_SAMPLES = 64  # a pull on the centre alone would draw that point out of its structure


def structures_of(scan: Scan, volume: Volume, labels: list[int]) -> GuidingLabels:
    """Of a label map of ``scan``. All but the given ``labels`` count as background."""
    volume = _thinned(volume.canonical())
    positions = label_positions(volume.values, labels).reshape(volume.grid.shape)
    image = softened(Volume(_codes(len(labels))[positions], volume.grid).tensor().contiguous())
    samples = np.full((len(labels), _SAMPLES, volume.grid.ndim), np.nan)  # thinning may lose a tiny structure
    sizes = np.zeros(len(labels))
    for index, box in enumerate(ndimage.find_objects(positions, len(labels))):
        if box is not None:
            voxels = np.argwhere(positions[box] == index + 1) + [axis.start for axis in box]
            some = volume.grid.to_world(np.random.default_rng(0).choice(voxels, _SAMPLES))
            samples[index] = some - some.mean(axis=0) + volume.grid.to_world(voxels.mean(axis=0))
            sizes[index] = (len(voxels) * volume.grid.spacing.prod()) ** (1 / volume.grid.ndim)
    return GuidingLabels(replace(scan, image=image.to(scan.image), mask=None, grid=volume.grid), samples, sizes)


def _codes(count: int) -> np.ndarray:
    """A unit vector for each label, after 0 for the background. Too many for a channel each lie far apart instead."""
    if count <= _MOST_CHANNELS:
        return np.eye(count + 1, count, -1, np.float32)
    drawn = np.random.default_rng(0).normal(size=(20 * count, _MOST_CHANNELS)).astype(np.float32)
    drawn /= np.linalg.norm(drawn, axis=1, keepdims=True)
    codes = [np.zeros(_MOST_CHANNELS, np.float32)]
    closeness = np.full(len(drawn), -1.0)
    for _ in range(count):
        codes.append(drawn[closeness.argmin()])
        closeness = np.maximum(closeness, drawn @ codes[-1])
    return np.array(codes)


def _thinned(volume: Volume) -> Volume:
    """No finer than the finest level can be."""
    while volume.grid.voxels > 2 * MOST_VOXELS[3]:
        steps = np.where(volume.grid.spacing < 1.5 * volume.grid.spacing.min(), 2, 1)
        values = volume.values[tuple(slice(None, None, step) for step in steps)]
        volume = Volume(values, Grid(values.shape, volume.grid.affine @ np.diag([*steps, 1])), volume.name)
    return volume
