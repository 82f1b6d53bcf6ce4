"""Which rigid motions two aligned scans can tell from standing still.

A motion changes a scan by the scan's derivative along it. If that derivative is anatomy, the other scan has it too. If
it is only noise, as along a spinal cord, the two are unrelated, and a fit would follow the noise.
"""

from itertools import combinations

import numpy as np
from scipy.linalg import eigh, expm, logm, null_space

from ...geometry import Grid
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair

_LEAST_SCORE = 8  # standard errors; a fit to noise alone reaches about three
_ALIKE = 0.7  # the best correlation of two derivatives, above which the scans have one contrast
_COHERENT = 0.15  # the correlation of anatomy with itself two samples away, where blurred noise has none left
_FLOOR = 1e-3  # of the strongest derivative's power; less is the trace of interpolation


def determined_motions(pair: ImagePair, affines: Halves, spacing: float) -> np.ndarray:
    """``(K, n + 1, n + 1)``: the logarithms of motions of the fixed world that span all which the scans determine."""
    region = pair.region(affines, 0)
    grid = region.grid(region.steps(spacing))
    moving, fixed = pair.views(grid, affines)
    counted = (moving.weights * fixed.weights)[0].amax(dim=0).numpy()
    images = [view.image[0].mean(dim=0).numpy() for view in (moving, fixed)]
    motions = _rigid_motions(grid, counted)
    first, second = (_derivatives(image, grid, motions) * np.sqrt(counted) for image in images)
    undetermined = _undetermined(first, second, counted.sum())
    kept = null_space(undetermined).T if undetermined else np.eye(len(motions))
    to_fixed = affines.fixed.matrix
    return to_fixed @ np.tensordot(kept, motions, 1) @ np.linalg.inv(to_fixed)


def nearest_among(motions: np.ndarray, pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The pose that ``motions`` can make, and that moves ``points`` most as ``pose`` does."""
    places = np.column_stack([points, np.ones(len(points))]).T
    moves = (motions @ places).reshape(len(motions), -1)
    shares = np.linalg.lstsq(moves.T, (logm(pose).real @ places).ravel())[0]
    return expm(np.tensordot(shares, motions, 1))


def _undetermined(first: np.ndarray, second: np.ndarray, voxels: float) -> list[np.ndarray]:
    """The mixtures of motions that are noise, from the two scans' derivatives ``(K, *shape)`` along each motion.

    Scans of unlike contrast have unrelated derivatives anyway, so one of those has to look like noise on its own.
    """
    shared = _products(first, second)
    powers = [_products(own, own) for own in (first, second)]
    powers = [own + (_FLOOR * np.linalg.norm(own, 2) + 1e-30) * np.eye(len(own)) for own in powers]
    directions = eigh(shared + shared.T, sum(own / np.trace(own) for own in powers))[1].T
    sizes = np.sqrt([[direction @ own @ direction for own in powers] for direction in directions])
    correlations = np.einsum("ki,ij,kj->k", directions, shared, directions) / sizes.prod(axis=1)
    found = []
    for direction, (first_size, second_size), correlation in zip(directions, sizes, correlations, strict=True):
        along = np.tensordot(direction / first_size, first, 1), np.tensordot(direction / second_size, second, 1)
        score = np.arctanh(abs(correlation)) * np.sqrt(voxels / _voxels_per_sample(along[0] - along[1]))
        if score < _LEAST_SCORE and (correlations.max() > _ALIKE or any(map(_is_noise, along))):
            found.append(direction)
    return found


def _rigid_motions(grid: Grid, weights: np.ndarray) -> np.ndarray:
    """Shifts, and turns about the middle of ``weights``. Each moves those voxels by 1 mm, as a root mean square."""
    n = grid.ndim
    points = grid.to_world(np.argwhere(weights >= weights.max() / 2))
    centre = points.mean(axis=0)
    motions = np.zeros((n * (n + 1) // 2, n + 1, n + 1))
    motions[range(n), range(n), n] = 1
    for turn, (i, j) in zip(motions[n:], combinations(range(n), 2), strict=True):
        turn[i, j], turn[j, i] = 1, -1
        turn[:n, n] = -turn[:n, :n] @ centre
        turn /= np.sqrt(points[:, [i, j]].var(axis=0).sum()) + 1e-9
    return motions


def _derivatives(image: np.ndarray, grid: Grid, motions: np.ndarray) -> np.ndarray:
    """``(K, *shape)``: of ``image`` along each of the ``motions``."""
    slopes = np.gradient(image)
    indices = np.indices(grid.shape, np.float32, sparse=True)
    in_voxels = (np.linalg.inv(grid.affine) @ motions @ grid.affine)[:, :-1].astype(np.float32)
    return np.stack(
        [
            sum(slope * sum(map(np.multiply, row, indices), row[-1]) for slope, row in zip(slopes, rows, strict=True))
            for rows in in_voxels
        ]
    )


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first.reshape(len(first), -1) @ second.reshape(len(second), -1).T).astype(float)


def _is_noise(values: np.ndarray) -> bool:
    return max(_autocorrelation(values, axis, 2) for axis in range(values.ndim)) < _COHERENT


def _voxels_per_sample(noise: np.ndarray) -> float:
    """Neighbours are alike, so that several count as one in a correlation (Bartlett 1935)."""
    factor = 1.0
    for axis, size in enumerate(noise.shape):
        lags = np.arange(1 - size, size)
        factor *= float(np.sum(np.clip(_autocorrelation(noise, axis, 1), 0, 1) ** (2 * lags**2)))
    return factor


def _autocorrelation(values: np.ndarray, axis: int, lag: int) -> float:
    rows = np.moveaxis(values, axis, 0)
    return float(np.vdot(rows[lag:], rows[:-lag]) / (np.vdot(values, values) + 1e-30))
