"""Points in tiles that stay in the processor's cache.

A tile is float32 ``(3, N)``, a row for each axis, so that a vector holds one coordinate of a group of points. In 2D the
first row is 0. Each row ends in ``GROUP`` spare values, since a last group may overhang.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import float32, uintp
from torch import Tensor

from .lanes import filled, flat_indices, load, load_pairs, picker, store, truncated, where_above
from .runtime import in_parallel, inlined, kernel

Array = np.ndarray
Vector = Any
Points = Tensor | tuple[int, ...]  # float32 (1, n, *any), or a shape, which stands for its indices
TILE = 1 << 15  # points
GROUP = 8
LANES = (0,) * GROUP
_doubled = picker(*(i // 2 for i in range(2 * GROUP)))
_even = picker(*range(0, 2 * GROUP, 2))
_odd = picker(*range(1, 2 * GROUP, 2))


def shape_of(points: Points) -> tuple[int, ...]:
    return points if isinstance(points, tuple) else tuple(points.shape[2:])


def over_tiles(work: Callable[[Array, int], int], points: Points, relative: bool) -> int:
    """Sum ``work(tile, index of its first point)``. ``relative`` points are displacements from their own indices."""
    shape = shape_of(points)
    rows = None if isinstance(points, tuple) else points[0].movedim(0, -1).reshape(-1, len(shape)).contiguous().numpy()
    count = int(np.prod(shape))
    sizes = lifted_shape(shape)
    identity = lifted_matrix(np.eye(len(shape) + 1))

    def run(start: int, stop: int) -> int:
        total = 0
        for first in range(start * TILE, min(stop * TILE, count), TILE):
            tile = np.zeros((3, min(count - first, TILE) + GROUP), float32)
            if rows is not None:
                _fill(tile, rows[first:])
            if rows is None or relative:
                add_indices(tile, first, sizes, identity)
            total += work(tile, first)
        return total

    return sum(in_parallel(run, -(-count // TILE), count))


def lifted_shape(shape: tuple[int, ...]) -> Array:
    return np.array([1, *shape][-3:])


def lifted_matrix(matrix: Array) -> Array:
    """A homogeneous matrix as ``(3, 4)``."""
    n = len(matrix) - 1
    rows = np.zeros((3, 4), float32)
    rows[3 - n :, 3 - n :] = matrix[:-1]
    return rows


@inlined
def points_in(tile: Array) -> int:
    return tile.shape[1] - GROUP


@inlined
def load_group(rows: Array, at: int) -> tuple[Vector, Vector, Vector]:
    """Of a tile, or any other array ``(3, N)``."""
    pitch = rows.shape[1]
    return load(rows, at, LANES), load(rows, pitch + at, LANES), load(rows, 2 * pitch + at, LANES)


@inlined
def store_group(rows: Array, at: int, x: Vector, y: Vector, z: Vector) -> None:
    pitch = rows.shape[1]
    store(rows, at, x)
    store(rows, pitch + at, y)
    store(rows, 2 * pitch + at, z)


@inlined
def locate(x: Vector, y: Vector, z: Vector, shape: tuple[int, ...], cells: Array, places: Array, at: int) -> None:
    """Store the flat index of each point's cell in a volume of ``shape``, and its place in that cell."""
    plane, row = steps_of(shape)
    i, place_x = _along_axis(x, shape[0])
    j, place_y = _along_axis(y, shape[1])
    k, place_z = _along_axis(z, shape[2])
    store(cells, at, flat_indices(i, j, k, plane, row))
    store_group(places, at, place_x, place_y, place_z)


@inlined
def interpolated(volume: Array, start: int, plane: int, row: int, cells: Array, places: Array, at: int) -> Vector:
    """At a group of points that :func:`locate` has found, in the channel whose flat index is ``start``."""
    x, y, z = load_group(places, at)
    near_low = load_pairs(volume, start, cells, at, LANES)
    near_high = load_pairs(volume, start + plane, cells, at, LANES)
    far_low = load_pairs(volume, start + row, cells, at, LANES)
    far_high = load_pairs(volume, start + plane + row, cells, at, LANES)
    both = mix(mix(near_low, near_high, _doubled(x)), mix(far_low, far_high, _doubled(x)), _doubled(y))
    return mix(_even(both), _odd(both), z)


@inlined
def steps_of(shape: tuple[int, ...]) -> tuple[int, int]:
    """The voxels to the next plane and the next row, or 0 where there is none."""
    return (shape[0] > 1) * shape[1] * shape[2], (shape[1] > 1) * shape[2]


@inlined
def mix(low: Vector, high: Vector, weight: Any) -> Vector:
    return low + (high - low) * weight


@inlined
def _along_axis(point: Vector, size: int) -> tuple[Vector, Vector]:
    """NaN gets a cell within the volume, and stays NaN as a place."""
    zero = filled(point, 0)
    last = filled(point, size - 1)
    last_cell = filled(point, max(size - 2, 0))
    positive = where_above(point, zero, point, zero)
    cell = truncated(where_above(last_cell, positive, positive, last_cell))
    below_last = where_above(point, last, last, point)
    return cell, where_above(zero, below_last, zero, below_last) - cell


@kernel
def _fill(tile: Array, rows: Array) -> None:
    n = rows.shape[1]
    for axis in range(n):
        for i in range(uintp(points_in(tile))):
            tile[uintp(3 - n + axis), i] = rows[i, uintp(axis)]


@kernel
def empty(tile: Array, rows: Array) -> None:
    """Copy its points into ``rows`` ``(N, n)``."""
    n = rows.shape[1]
    for axis in range(n):
        for i in range(uintp(points_in(tile))):
            rows[i, uintp(axis)] = tile[uintp(3 - n + axis), i]


@kernel
def add_indices(tile: Array, first: int, sizes: Array, matrix: Array) -> None:
    """Add what ``matrix`` makes of each point's index in an array of ``sizes``."""
    count = points_in(tile)
    for row in range(first // sizes[2], (first + count - 1) // sizes[2] + 1):
        x = float32(row // sizes[1])
        y = float32(row % sizes[1])
        offset = row * sizes[2] - first
        begin = max(offset, 0)
        end = min(offset + sizes[2], count)
        for axis in range(3):
            start = matrix[axis, 3] + matrix[axis, 0] * x + matrix[axis, 1] * y
            step = matrix[axis, 2]
            for i in range(end - begin):
                tile[uintp(axis), uintp(begin + i)] += start + step * float32(np.int32(begin - offset + i))


@kernel
def transform(tile: Array, matrix: Array) -> None:
    first, second, third = _row(matrix, 0), _row(matrix, 1), _row(matrix, 2)
    for at in range(0, points_in(tile), GROUP):
        x, y, z = load_group(tile, at)
        store_group(tile, at, _product(first, x, y, z), _product(second, x, y, z), _product(third, x, y, z))


@inlined
def _row(matrix: Array, axis: int) -> tuple[Any, ...]:
    return matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]


@inlined
def _product(row: tuple[Any, ...], x: Vector, y: Vector, z: Vector) -> Vector:
    return filled(x, row[3]) + x * row[0] + y * row[1] + z * row[2]
