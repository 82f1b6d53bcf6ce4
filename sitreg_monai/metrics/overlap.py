"""How well two label maps agree, label by label, without one-hot copies."""

from collections.abc import Sequence

import numpy as np


def shared_labels(first: np.ndarray, second: np.ndarray) -> list[int]:
    """The labels other than 0 that both maps have."""
    return sorted((set(labels_in(first)) & set(labels_in(second))) - {0})


def labels_in(values: np.ndarray) -> list[int]:
    """Only the first voxel of each run is looked at, which leaves few to sort."""
    flat = values.ravel()
    return np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[:1])).astype(np.int64).tolist()


def dice_scores(first: np.ndarray, second: np.ndarray, labels: Sequence[int]) -> np.ndarray:
    """Dice for each of ``labels``; NaN for one that neither map has."""
    a = label_positions(first, labels).ravel()
    b = label_positions(second, labels).ravel()
    in_a, in_b, in_both = (np.bincount(x, minlength=len(labels) + 1)[1:] for x in (a, b, a[a == b]))
    with np.errstate(invalid="ignore"):
        return 2 * in_both / (in_a + in_b)


def hausdorff_distances(first: np.ndarray, second: np.ndarray, labels: Sequence[int], axes: np.ndarray) -> np.ndarray:
    """For each label, the larger of the two directed 95th percentiles of surface distance.

    A label that only one map has was lost, and gets the maps' diagonal, which no distance in them exceeds. One that
    neither has gets NaN.
    The columns of ``axes`` are the steps along the array axes, in the unit of the result.
    """
    return surface_distances(first, second, labels, axes)[0]


def surface_distances(first: np.ndarray, second: np.ndarray, labels: Sequence[int], axes: np.ndarray) -> np.ndarray:
    """``(2, labels)``: :func:`hausdorff_distances`, and the mean distance over the voxels of both surfaces."""
    distances = np.full((2, len(labels)), np.nan)
    surfaces = (_surfaces(label_positions(values, labels), len(labels)) for values in (first, second))
    for index, (a, b) in enumerate(zip(*surfaces, strict=True)):
        if len(a) and len(b):
            both_ways = _nearest(a @ axes.T, b @ axes.T), _nearest(b @ axes.T, a @ axes.T)
            distances[:, index] = max(np.percentile(x, 95) for x in both_ways), np.concatenate(both_ways).mean()
        elif len(a) or len(b):
            distances[:, index] = np.linalg.norm(axes * first.shape)
    return distances


def value_ranges(values: np.ndarray, label_map: np.ndarray, labels: Sequence[int]) -> np.ndarray:
    """``(2, labels)``: the least and the greatest of ``values`` in each label; NaN if the map lacks it."""
    positions = label_positions(label_map, labels)
    inside = positions > 0
    ranges = np.full((2, len(labels)), [[np.inf], [-np.inf]], values.dtype)
    for extreme, row in zip((np.minimum, np.maximum), ranges, strict=True):
        extreme.at(row, positions[inside] - 1, values[inside])
    return np.where(np.isfinite(ranges), ranges, np.nan)


def label_positions(values: np.ndarray, labels: Sequence[int]) -> np.ndarray:
    """Each voxel's place in ``labels`` counted from 1, or 0."""
    if values.dtype in (np.uint8, np.uint16, np.int16) and 0 <= min(labels, default=-1) <= max(labels) < 2**15:
        table = np.zeros(2**16, np.int32)
        table[list(labels)] = range(1, len(labels) + 1)
        return table[values]
    positions = np.zeros(values.shape, np.int32)
    if len(labels):
        order = np.argsort(labels)
        ordered = np.asarray(labels)[order]
        candidates = values != 0 if 0 not in labels else slice(None)
        nearest = np.searchsorted(ordered, values[candidates]).clip(max=len(labels) - 1)
        positions[candidates] = np.where(ordered[nearest] == values[candidates], order[nearest] + 1, 0)
    return positions


def _nearest(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The distance from each of ``points`` to the nearest of the ``others``."""
    from scipy.spatial import KDTree  # slow to import, and only this needs it

    return KDTree(others, leafsize=32, balanced_tree=False).query(points)[0]


def _surfaces(positions: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label, the indices of its voxels that have a face on another label or on the border."""
    from scipy import ndimage

    surfaces = []
    for position, box in enumerate(ndimage.find_objects(positions, count), start=1):
        if box is None:
            surfaces.append(np.empty((0, positions.ndim)))
        else:
            inside = positions[box] == position
            surfaces.append(np.argwhere(inside & ~ndimage.binary_erosion(inside)) + [part.start for part in box])
    return surfaces
