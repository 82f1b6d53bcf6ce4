"""Landmark pairs, and those among them that cannot be right."""

import numpy as np
from scipy.spatial.distance import cdist

from ...geometry.grid import rigid_pose, transform_points

_FEWEST_TO_JUDGE = 5
_BLOCK = 200  # pairs
_OUTLYING = 5  # times the median by which the others miss a landmark
_TEARING = 0.75  # of the distance to the nearest other landmark; a larger miss all but folds the space between them


def contradicting(fixed: np.ndarray, moving: np.ndarray, tolerance: float) -> dict[int, float]:
    """By index, the pairs that a smooth map through all the others misses by far, and by how many millimetres.

    Many pairs are judged a block at a time, each among its neighbours, so that the time grows only linearly.
    """
    found: dict[int, float] = {}
    for block in _blocks(fixed, np.arange(len(fixed))):
        beyond = np.maximum(fixed[block].min(axis=0) - fixed, fixed - fixed[block].max(axis=0)).clip(min=0)
        distances = np.linalg.norm(beyond, axis=1)
        distances[block] = -1
        near = np.sort(np.argsort(distances)[: 2 * _BLOCK])
        misses = _contradicting(fixed[near], moving[near], tolerance)
        found |= {int(near[index]): miss for index, miss in misses.items() if near[index] in block}
    return found


def _blocks(points: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    """The ``indices``, halved along their longest side until the parts are small."""
    if len(indices) <= _BLOCK:
        return [indices]
    along = points[indices, np.ptp(points[indices], axis=0).argmax()]
    return [block for half in np.array_split(indices[along.argsort()], 2) for block in _blocks(points, half)]


def _contradicting(fixed: np.ndarray, moving: np.ndarray, tolerance: float) -> dict[int, float]:
    """The smooth map is a biharmonic spline. Its leave-one-out residuals have a closed form (Rippa 1999)."""
    if len(fixed) < _FEWEST_TO_JUDGE:
        return {}
    placed = transform_points(rigid_pose(fixed, moving), fixed)
    shifts = moving - placed
    distances = cdist(placed, placed)
    size = distances.max() + tolerance
    arms = (placed - placed.mean(axis=0)) / size
    precision = np.linalg.inv(size * (10 + 10 * arms @ arms.T) - distances + tolerance * np.eye(len(fixed)))
    np.fill_diagonal(distances, np.inf)
    kept = np.arange(len(fixed))
    found = {}
    while len(kept) >= _FEWEST_TO_JUDGE:
        misses = np.linalg.norm(precision @ shifts[kept], axis=1) / precision.diagonal()
        worst = int((misses * np.sqrt(precision.diagonal())).argmax())
        precision = _without(precision, worst)
        others = np.delete(kept, worst)
        usual = np.median(np.linalg.norm(precision @ shifts[others], axis=1) / precision.diagonal())
        if misses[worst] < max(_OUTLYING * max(usual, tolerance), _TEARING * distances[kept[worst], others].min()):
            break
        found[int(kept[worst])] = float(misses[worst])
        kept = others
    return found


def _without(precision: np.ndarray, index: int) -> np.ndarray:
    """The inverse of the matrix that lacks this row and column."""
    updated = precision - np.outer(precision[index], precision[index]) / precision[index, index]
    return np.delete(np.delete(updated, index, 0), index, 1)
