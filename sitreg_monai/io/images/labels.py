"""Telling a label map from an image of whole numbers."""

import re
from pathlib import Path

import numpy as np

from . import read_indices
from .header import Header
from .series import each_volume

_MOST_SAMPLES = 300_000
_LEAST_FLAT = 0.3  # of a value's neighbours; a line one voxel thick has a third, and a value of an image far fewer
_MOST_TOUCHED = 30  # other values for each one; a region of a brain atlas touches about twelve
_MOST_LAYERS = 12  # labels that lie on one another in their order, as in a retina; more make a smooth image
_STEEP = 0.25  # the share of neighbours with the next value, above which such layers are a ramp, one voxel each
_ORDERED = 0.55  # the share of a usual value's border that it has with the next values, if they lie in their order


def is_declared_labels(header: Header) -> bool:
    """By its header, or by BIDS' name for a label map."""
    return header.is_labels or bool(re.search(r"_dseg\.", Path(header.name).name))


def is_plainly_labels(header: Header) -> bool:
    """By its values. A series is judged by its first volume that shows anything."""
    if header.kind == "colour":
        return header.load().dtype.kind == "u" and are_labels(read_indices(header).values)
    for volume in each_volume(header):
        values = read_indices(volume).values
        if (values != values.flat[0]).any():
            return are_labels(values)
    return False


def are_labels(values: np.ndarray) -> bool:
    """Whether these are whole numbers that lie in patches, with few neighbours and in no order."""
    values = np.nan_to_num(values, posinf=0.5, neginf=0.5)
    levels, counts = np.unique(values.ravel()[:: 1 + values.size // _MOST_SAMPLES], return_counts=True)
    background = levels[counts.argmax()]
    own, neighbour = _neighbours(values, background)
    if not len(own) or min(own.min(), background) < -1:  # −1 may mark what is to be ignored; anything less is a CT
        return False
    if (own != np.round(own)).any() or background % 1:
        return False
    is_inside = neighbour != background
    levels, ranks = np.unique([own, neighbour], return_inverse=True)
    own, neighbour = ranks.reshape(2, -1)
    is_border = own != neighbour
    if not is_border.any():
        return True

    inner = np.bincount(own, is_inside)
    equal = np.bincount(own, ~is_border)
    is_flat = not inner.any() or np.median(equal[inner > 0] / inner[inner > 0]) >= _LEAST_FLAT
    touched = len(np.unique(own[is_border] * len(levels) + neighbour[is_border])) / len(levels)
    is_step = is_inside & (np.abs(own - neighbour) == 1)
    borders = np.bincount(own, is_border)
    is_ordered = np.median(np.bincount(own, is_step)[borders > 0] / borders[borders > 0]) > _ORDERED
    is_graded = is_ordered and (len(levels) > _MOST_LAYERS or (len(levels) > 3 and is_step.mean() > _STEEP))
    return bool(is_flat and touched <= _MOST_TOUCHED and not is_graded)


def _neighbours(values: np.ndarray, background: float) -> tuple[np.ndarray, np.ndarray]:
    """The values of some voxels outside the background, and those next to them."""
    places = np.flatnonzero(values != background)
    voxels = np.array(np.unravel_index(places[:: 1 + len(places) // _MOST_SAMPLES], values.shape)).T
    steps = np.concatenate([np.eye(values.ndim, dtype=int), -np.eye(values.ndim, dtype=int)])
    beside = (voxels + steps[:, None]).reshape(-1, values.ndim)
    own = np.tile(values[tuple(voxels.T)], len(steps))
    exists = ((beside >= 0) & (beside < values.shape)).all(axis=1)
    return own[exists], values[tuple(beside[exists].T)]
