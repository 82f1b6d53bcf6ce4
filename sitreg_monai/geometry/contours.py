"""From polygons to pixels and back. Vertices are ``(N, 2)`` in pixels."""

from collections.abc import Sequence

import numpy as np

_SAMPLES = 3  # along each side of a pixel
_OVERHANG = 0.05  # the share of a hole that may lie outside its outline, as drawn by hand


def coverage(polygons: Sequence[np.ndarray], shape: Sequence[int], cancel: bool = False) -> np.ndarray:
    """The share of each pixel that ``polygons`` enclose.

    One that lies inside another is a hole, and two that cross are joined. If they ``cancel``, any overlap is a hole.
    """
    polygons = [(polygon + 0.5) * _SAMPLES - 0.5 for polygon in polygons]
    fine = (_filled if cancel or len(polygons) == 1 else _nested)(polygons, np.multiply(shape, _SAMPLES))
    counts = sum(fine[i::_SAMPLES, j::_SAMPLES] for i, j in np.ndindex(_SAMPLES, _SAMPLES))
    return np.divide(counts, _SAMPLES**2, dtype=np.float32)


def between(first: np.ndarray, second: np.ndarray, places: np.ndarray) -> np.ndarray:
    """``(*shape, N)``: the sections at ``places`` from 0 to 1 between two, by their blended distances to the outline.

    This is the shape-based interpolation of Raya and Udupa (1990).
    """
    from scipy.ndimage import distance_transform_edt as distances

    start, end = (
        np.where(x, distances(x) - 0.5, 0.5 - distances(~x))[..., None] for x in (first >= 0.5, second >= 0.5)
    )
    return (start + places * (end - start) + 0.5).clip(0, 1)


def outlines(shares: np.ndarray) -> list[np.ndarray]:
    """The way back from :func:`coverage`. A hole is a polygon of its own."""
    from contourpy import contour_generator

    lines = contour_generator(z=np.pad(shares, 1).T, line_type="Separate").lines(0.5)
    polygons = (_corners(np.asarray(line)[:-1] - 1) for line in lines)
    return [polygon for polygon in polygons if len(polygon) > 2]


def area(polygon: np.ndarray) -> float:
    x, y = polygon.T
    return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2


def _nested(polygons: Sequence[np.ndarray], shape: np.ndarray) -> np.ndarray:
    """From the largest to the smallest, each lies one level deeper than what holds all of it. Odd levels are filled."""
    depths = np.zeros(shape, np.uint8)
    distinct = {np.unique(polygon.round(2), axis=0).tobytes(): polygon for polygon in polygons}
    for polygon in sorted(distinct.values(), key=area, reverse=True):
        start, stop = np.clip([np.floor(polygon.min(axis=0)), np.ceil(polygon.max(axis=0)) + 1], 0, shape).astype(int)
        box = depths[start[0] : stop[0], start[1] : stop[1]]
        inside = _filled([polygon - start], stop - start).view(bool)
        if inside.any():
            box[inside] = np.maximum(box[inside], np.quantile(box[inside], _OVERHANG, method="lower") + 1)
    return depths % 2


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
