"""From polygons to pixels and back. Vertices are ``(N, 2)`` in pixels, and overlapping polygons cancel."""

from collections.abc import Sequence

import numpy as np

_SAMPLES = 3  # along each side of a pixel


def coverage(polygons: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """The share of each pixel that lies inside an odd number of ``polygons``."""
    fine = _filled([(polygon + 0.5) * _SAMPLES - 0.5 for polygon in polygons], np.multiply(shape, _SAMPLES))
    counts = sum(fine[i::_SAMPLES, j::_SAMPLES] for i, j in np.ndindex(_SAMPLES, _SAMPLES))
    return np.divide(counts, _SAMPLES**2, dtype=np.float32)


def outlines(shares: np.ndarray) -> list[np.ndarray]:
    """The way back from :func:`coverage`. A hole is a polygon of its own."""
    from contourpy import contour_generator

    lines = contour_generator(z=np.pad(shares, 1).T, line_type="Separate").lines(0.5)
    polygons = (_corners(np.asarray(line)[:-1] - 1) for line in lines)
    return [polygon for polygon in polygons if len(polygon) > 2]


def area(polygon: np.ndarray) -> float:
    x, y = polygon.T
    return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2


def _filled(polygons: Sequence[np.ndarray], shape: np.ndarray) -> np.ndarray:
    """Each edge flips all pixels beyond it, in the rows that it crosses."""
    starts = np.concatenate(polygons)
    ends = np.concatenate([np.roll(polygon, -1, axis=0) for polygon in polygons])
    first, last = np.ceil(np.sort([starts[:, 0], ends[:, 0]], axis=0)).clip(0, shape[0]).astype(int)
    counts = last - first
    edges = np.repeat(np.arange(len(starts)), counts)
    rows = np.arange(len(edges)) + np.repeat(first - counts.cumsum() + counts, counts)
    steps = (ends - starts)[edges]
    columns = starts[edges, 1] + (rows - starts[edges, 0]) * steps[:, 1] / steps[:, 0]
    flips = np.zeros((shape[0], shape[1] + 1), np.uint8)
    np.bitwise_xor.at(flips, (rows, np.ceil(columns).clip(0, shape[1]).astype(int)), 1)
    return np.bitwise_xor.accumulate(flips, axis=1)[:, :-1]


def _corners(polygon: np.ndarray) -> np.ndarray:
    """Without the vertices that lie on a straight line."""
    before = polygon - np.roll(polygon, 1, axis=0)
    after = np.roll(before, -1, axis=0)
    bends = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
    return polygon[(np.abs(bends) > 1e-6) | ((before * after).sum(axis=1) <= 0)]
