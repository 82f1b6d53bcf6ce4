"""The ways in which a volume is read between its voxels."""

import itertools

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops import fused
from ..ops.sampling import within
from .volume import Volume

INTERPOLATIONS = ("linear", "nearest", "cubic", "label")


def interpolated(volume: Volume, points: Tensor, interpolation: str, fill: ArrayLike) -> np.ndarray:
    """As :meth:`Volume.at`, in any of the ways."""
    values = volume.at(points, nearest=interpolation in ("nearest", "label"), fill=fill)
    if interpolation in ("cubic", "label"):
        inside = within(points, list(volume.grid.shape))[0, 0].numpy()
        coordinates = points[0].numpy()[:, inside]
        better = _cubic if interpolation == "cubic" else _most_present
        for channel, out in zip(volume.split(), np.moveaxis(values.reshape(*inside.shape, -1), -1, 0), strict=True):
            out[inside] = better(channel.values, coordinates, out[inside])
    return values


def _cubic(values: np.ndarray, coordinates: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """A B-spline through the voxels, as in ITK, but kept within their range, so that a dose stays positive.

    It takes the nearest values for those that are not finite.
    """
    from scipy import ndimage

    if not (finite := np.isfinite(values)).all():
        values = values[tuple(ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True))]
    coefficients = ndimage.spline_filter(values, mode="mirror")
    if values.ndim == 3 and fused.handles([torch.from_numpy(coordinates)]):
        cubic = fused.cubic_spline_at(coefficients, coordinates)
    else:
        cubic = ndimage.map_coordinates(coefficients, coordinates, np.float32, mode="mirror", prefilter=False)
    return np.where(np.isfinite(linear), cubic.clip(values.min(), values.max()), linear)


def _most_present(labels: np.ndarray, coordinates: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """The label whose indicator, interpolated linearly, is the largest. Outlines are smooth, and no label is new."""
    last = np.array(labels.shape)[:, None] - 1
    low = np.floor(coordinates).astype(np.int32).clip(0, last - 1).astype(np.int32)
    corners = np.array(list(itertools.product((0, 1), repeat=labels.ndim)))
    start = np.ravel_multi_index(tuple(low), labels.shape)
    flat = labels.ravel()
    around = np.stack([flat[start + np.ravel_multi_index(tuple(corner), labels.shape)] for corner in corners])
    mixed = (around != around[0]).any(axis=0)
    around = around[:, mixed]
    place = (coordinates[:, mixed] - low[:, mixed]).clip(0, 1)
    weights = np.stack([np.where(corner[:, None], place, 1 - place).prod(axis=0) for corner in corners])
    votes = np.stack([(weights * (around == label)).sum(axis=0) for label in around])
    nearest[mixed] = np.take_along_axis(around, votes.argmax(axis=0)[None], axis=0)[0]
    return nearest
