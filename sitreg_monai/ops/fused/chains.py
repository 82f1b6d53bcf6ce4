"""Points through a whole chain of steps, a tile at a time, so that they stay in the processor's cache."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import uintp
from torch import Tensor

from .lanes import filled, four, lane, load, picker, store, total, truncated, where_above
from .runtime import in_parallel, inlined, kernel

Array = np.ndarray
Vector = Any
Points = Tensor | tuple[int, ...]  # float32 (1, n, *any), or a shape, which stands for its indices
AFFINE, FORWARD, INVERSE, REFLECTED = range(4)
_TILE, _ONE, _TWO = 1 << 15, (0,) * 4, (0,) * 6
_near, _far, _three = picker(0, 1, 2, 2), picker(3, 4, 5, 5), picker(0, 1, 2)


def through_chain(
    links: Sequence[tuple[int, Array, int]], points: Points, less: Array | None, tolerance: float, iterations: int
) -> tuple[Tensor, int]:
    """Map ``points``, and subtract what the matrix ``less`` makes of their indices. Also counts the unsolved.

    A link is a kind with a matrix or with what :func:`lifted_field` gives, and a sign for that field.
    """
    shape = points if isinstance(points, tuple) else tuple(points.shape[2:])
    out, sizes = np.empty((int(np.prod(shape)), len(shape)), np.float32), np.array([1, *shape][-3:])
    links = [(kind, _columns(link) if kind == AFFINE else link, sign) for kind, link, sign in links]
    block = shape[-1] if 16 <= shape[-1] <= _TILE // 8 else 256
    back = None if less is None else -_columns(less)

    def follow(tile: Array, first: int) -> int:
        unsolved = 0
        for kind, link, sign in links:
            if kind == AFFINE:
                _affine(tile, link)
            else:
                unsolved += _follow(tile, link, kind, -sign if kind == INVERSE else sign, block, tolerance, iterations)
        if back is not None:
            _add_indices(tile, first, sizes, back)
        _empty(tile, out[first:])
        return unsolved

    unsolved = _over_tiles(follow, points, relative=False)
    return torch.from_numpy(np.moveaxis(out.reshape(1, *shape, -1), -1, 1)), unsolved


def read(volume: Tensor, matrix: Array, points: Points, relative: bool) -> tuple[Tensor, Tensor]:
    """The fused form of :func:`sitreg_monai.ops.sampling.read`."""
    shape, columns = points if isinstance(points, tuple) else tuple(points.shape[2:]), _columns(matrix)
    source = volume.contiguous().numpy().reshape(volume.shape[1], *[1, *volume.shape[2:]][-3:])
    out, inside = np.empty((1, len(source), *shape), np.float32), np.empty((1, 1, *shape), np.bool_)

    def follow(tile: Array, first: int) -> int:
        _affine(tile, columns)
        _read(tile, source, first, out.reshape(len(source), -1), inside.ravel())
        return 0

    _over_tiles(follow, points, relative)
    return torch.from_numpy(out), torch.from_numpy(inside)


def lifted_field(field: Tensor) -> Array:
    """``(1, n, *spatial)`` as ``(X, Y, Z, 3)`` with ``Z > 1``. 2D gains a first axis."""
    values = field[0].movedim(0, -1).numpy()
    values = np.repeat(values, 2, axis=-2) if values.shape[-2] == 1 else values
    return np.ascontiguousarray(
        values if values.ndim == 4 else np.dstack([np.zeros_like(values[..., 0]), values])[None]
    )


def _over_tiles(work: Callable[[Array, int], int], points: Points, relative: bool) -> int:
    """Sum ``work(tile, index of its first point)``. A tile has a row of four numbers for each point."""
    shape = points if isinstance(points, tuple) else tuple(points.shape[2:])
    rows = None if isinstance(points, tuple) else points[0].movedim(0, -1).reshape(-1, len(shape)).contiguous().numpy()
    count, sizes, same = int(np.prod(shape)), np.array([1, *shape][-3:]), _columns(np.eye(len(shape) + 1))

    def run(start: int, stop: int) -> int:
        buffer, count_so_far = np.empty((_TILE, 4), np.float32), 0
        for first in range(start * _TILE, min(stop * _TILE, count), _TILE):
            tile = buffer[: count - first]
            tile.fill(0)
            if rows is not None:
                _fill(tile, rows[first:])
            if rows is None or relative:
                _add_indices(tile, first, sizes, same)
            count_so_far += work(tile, first)
        return count_so_far

    return sum(in_parallel(run, -(-count // _TILE), count))


def _columns(matrix: Array) -> Array:
    n, columns = len(matrix) - 1, np.zeros((4, 4), np.float32)
    columns[3 - n :, 3 - n : 3] = matrix[:-1].T
    return columns


@kernel
def _fill(tile: Array, rows: Array) -> None:
    for i in range(len(tile)):
        if rows.shape[1] == 3:
            store(tile, 4 * i, load(rows, 3 * i, (0, 0, 0)))
        else:
            store(tile, 4 * i + 1, load(rows, 2 * i, (0, 0)))


@kernel
def _empty(tile: Array, rows: Array) -> None:
    for i in range(len(tile)):
        if rows.shape[1] == 3:
            store(rows, 3 * i, _three(load(tile, 4 * i, _ONE)))
        else:
            store(rows, 2 * i, load(tile, 4 * i + 1, (0, 0)))


@kernel
def _add_indices(tile: Array, first: int, sizes: Array, columns: Array) -> None:
    for row in range(first // sizes[2], (first + len(tile) - 1) // sizes[2] + 1):
        start = (
            load(columns, 12, _ONE)
            + load(columns, 0, _ONE) * (row // sizes[1])
            + load(columns, 4, _ONE) * (row % sizes[1])
        )
        step, offset = load(columns, 8, _ONE), row * sizes[2] - first
        for i in range(max(offset, 0), min(offset + sizes[2], len(tile))):
            store(tile, 4 * i, load(tile, 4 * i, _ONE) + (start + step * (i - offset)))


@kernel
def _affine(tile: Array, columns: Array) -> None:
    x, y, z, shift = load(columns, 0, _ONE), load(columns, 4, _ONE), load(columns, 8, _ONE), load(columns, 12, _ONE)
    for i in range(len(tile)):
        store(tile, 4 * i, shift + x * tile[i, 0] + y * tile[i, 1] + z * tile[i, 2])


@kernel
def _read(tile: Array, volume: Array, first: int, out: Array, inside: Array) -> None:
    """The volume is ``(C, X, Y, Z)`` with ``Z > 1``. Cells are found first, so that the loads wait for nothing."""
    channels, planes, rows, depth = volume.shape
    plane, row, indices = (planes > 1) * rows * depth, (rows > 1) * depth, np.empty(len(tile), np.int64)
    last = four(tile, planes - 1, rows - 1, depth - 1)
    last_cell, zero, one = four(tile, max(planes - 2, 0), max(rows - 2, 0), depth - 2), filled(last, 0), filled(last, 1)
    for i in range(len(tile)):
        point = load(tile, 4 * i, _ONE)
        corner = _corner(point, last_cell)
        indices[i] = int(lane(corner, 0)) * plane + int(lane(corner, 1)) * row + int(lane(corner, 2))
        within = where_above(zero - 0.5, point, zero, where_above(last + 0.5, point, one, zero))
        inside[uintp(first + i)] = lane(within, 0) * lane(within, 1) * lane(within, 2) > 0
        store(tile, 4 * i, _clamped(point, last) - corner)
    for channel in range(channels):
        for i in range(len(tile)):
            at = channel * planes * rows * depth + indices[i]
            near = _mix(load(volume, at, (0, 0)), load(volume, at + plane, (0, 0)), tile[i, 0])
            far = _mix(load(volume, at + row, (0, 0)), load(volume, at + plane + row, (0, 0)), tile[i, 0])
            both = _mix(near, far, tile[i, 1])
            out[channel, uintp(first + i)] = lane(both, 0) + (lane(both, 1) - lane(both, 0)) * tile[i, 2]


@kernel
def _follow(tile: Array, field: Array, kind: int, sign: int, block: int, tolerance: float, iterations: int) -> int:
    """Go to ``x + u(x)``; to the ``y`` with ``y + u(y) = x``; or to ``y + u(y)`` for the ``y`` with ``y − u(y) = x``.

    A block is swept again and again, dropping points as they finish: neighbours are independent, so the processor
    overlaps them, which it could not do with the iterations of one point. On a grid a block is a row, and the two
    rows before it foretell its offsets so well that one sweep often suffices.
    """
    planes, rows, depth, _ = field.shape
    plane, row, last = (
        (planes > 1) * rows * depth * 3,
        (rows > 1) * depth * 3,
        four(tile, planes - 1, rows - 1, depth - 1),
    )
    last_cell, zero, unsolved = four(tile, max(planes - 2, 0), max(rows - 2, 0), depth - 2), filled(last, 0), 0
    pending, indices = np.empty(block, np.int64), np.empty(block, np.int64)
    offsets, earlier, places = (
        np.empty(4 * block, np.float32),
        np.empty(4 * block, np.float32),
        np.empty(4 * block, np.float32),
    )
    for first in range(0, len(tile), block):
        count = size = min(block, len(tile) - first)
        for i in range(size):
            pending[uintp(i)], latest = 4 * i, load(offsets, 4 * i, _ONE) if first else zero
            guess = latest + (latest - load(earlier, 4 * i, _ONE)) if first > block else latest
            store(earlier, 4 * i, latest)
            store(offsets, 4 * i, zero if kind == FORWARD else where_above(guess, zero - 1e4, guess, zero))  # not NaN
        for _ in range(1 if kind == FORWARD else iterations):
            for slot in range(count):
                at = pending[uintp(slot)]
                point = load(tile, 4 * first + at, _ONE) + load(offsets, at, _ONE)
                corner = _corner(point, last_cell)
                indices[uintp(slot)] = (
                    int(lane(corner, 0)) * plane + int(lane(corner, 1)) * row + int(lane(corner, 2)) * 3
                )
                store(places, 4 * slot, _clamped(point, last) - corner)
            kept = 0
            for slot in range(count):
                i, at, place = indices[uintp(slot)], pending[uintp(slot)], uintp(4 * slot)
                near = _mix(load(field, i, _TWO), load(field, i + plane, _TWO), places[place])
                far = _mix(load(field, i + row, _TWO), load(field, i + plane + row, _TWO), places[place])
                both = _mix(near, far, places[place + uintp(1)])
                offset = _mix(_near(both), _far(both), places[place + uintp(2)]) * sign
                change = offset - load(offsets, at, _ONE)
                store(offsets, at, offset)
                pending[uintp(kept)] = at
                kept += total(_three(change * change)) > np.float32(tolerance * tolerance)
            count = kept
            if count == 0:
                break
        unsolved += count * (kind != FORWARD)
        for i in range(size):
            store(
                tile,
                4 * (first + i),
                load(tile, 4 * (first + i), _ONE) + load(offsets, 4 * i, _ONE) * (1 + (kind == REFLECTED)),
            )
    return unsolved


@inlined
def _mix(low: Vector, high: Vector, weight: Any) -> Vector:
    return low + (high - low) * weight


@inlined
def _corner(point: Vector, last_cell: Vector) -> Vector:
    """Within the volume even for NaN."""
    corner = where_above(point, filled(point, 0), point, filled(point, 0))
    return truncated(where_above(last_cell, corner, corner, last_cell))


@inlined
def _clamped(point: Vector, last: Vector) -> Vector:
    return where_above(filled(point, 0), point, filled(point, 0), where_above(point, last, last, point))
