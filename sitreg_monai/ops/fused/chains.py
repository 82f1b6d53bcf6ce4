"""Points through a whole chain of steps, a tile at a time, so that they stay in the processor's cache."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import uintp
from torch import Tensor

from .lanes import filled, flat_indices, four, lane, lanes_above, load, picker, store, total, truncated, where_above
from .runtime import in_parallel, inlined, kernel

Array = np.ndarray
Vector = Any
Points = Tensor | tuple[int, ...]  # float32 (1, n, *any), or a shape, which stands for its indices
AFFINE, FORWARD, INVERSE, REFLECTED = range(4)
_TILE = 1 << 15  # points
_SCATTERED = _TILE  # the block for points that say nothing of each other
_GROUP = 4  # points that share a vector, each in four lanes
_ONE = (0,) * 4
_TWO = (0,) * 6
_FOUR = (0,) * 16
_near = picker(0, 1, 2, 2)
_far = picker(3, 4, 5, 5)
_three = picker(0, 1, 2)
_next = picker(1, 2, 0, 0)
_repeated = picker(*[0, 1, 2, 3] * _GROUP)
_xs, _ys, _zs = (picker(*range(axis, 16, 4)) for axis in range(3))
_spread_x, _spread_y, _spread_z = (picker(*[4 * (lane // 4) + axis for lane in range(16)]) for axis in range(3))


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


def determinants_along(
    links: Sequence[tuple[int, Array, int]], points: Tensor, tolerance: float, iterations: int
) -> Array:
    """The Jacobian determinant of the chain at each of ``points``, as the product of those of its links."""
    products = np.ones(points[0, 0].numel())

    def follow(tile: Array, first: int) -> int:
        out = products[first : first + len(tile)]
        for kind, link, sign in links:
            if kind == AFFINE:
                _affine(tile, _columns(link))
                out *= np.linalg.det(link)
                continue
            before = tile.copy()
            _follow(tile, link, kind, -sign if kind == INVERSE else sign, _SCATTERED, tolerance, iterations)
            if kind == REFLECTED:
                between = (before + tile) / 2
                out *= _determinants(between, link, sign) / _determinants(between, link, -sign)
            else:
                out *= _determinants(before, link, sign) if kind == FORWARD else 1 / _determinants(tile, link, sign)
        return 0

    _over_tiles(follow, points, relative=False)
    return products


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
        buffer = np.zeros((_TILE + _GROUP, 4), np.float32)  # the last group may overhang
        count_so_far = 0
        for first in range(start * _TILE, min(stop * _TILE, count), _TILE):
            tile = buffer[: min(count - first, _TILE)]
            buffer[: len(tile) + _GROUP] = 0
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
    x = _repeated(load(columns, 0, _ONE))
    y = _repeated(load(columns, 4, _ONE))
    z = _repeated(load(columns, 8, _ONE))
    shift = _repeated(load(columns, 12, _ONE))
    for at in range(0, 4 * len(tile), 16):
        points = load(tile, at, _FOUR)
        store(tile, at, shift + x * _spread_x(points) + y * _spread_y(points) + z * _spread_z(points))


@kernel
def _read(tile: Array, volume: Array, first: int, out: Array, inside: Array) -> None:
    """The volume is ``(C, X, Y, Z)`` with ``Z > 1``. Cells are found first, so that the loads wait for nothing."""
    channels, planes, rows, depth = volume.shape
    plane = (planes > 1) * rows * depth
    row = (rows > 1) * depth
    last, last_cell = _ends(tile, planes, rows, depth)
    indices = np.empty(len(tile) + _GROUP, np.int64)
    for group in range(0, len(tile), _GROUP):
        points = load(tile, 4 * group, _FOUR)
        corners = _corner(points, last_cell)
        store(indices, group, flat_indices(_xs(corners), _ys(corners), _zs(corners), plane, row))
        store(tile, 4 * group, _clamped(points, last) - corners)
        within = lanes_above(last + 0.5, points) & ~lanes_above(filled(last, -0.5), points)
        for i in range(min(_GROUP, len(tile) - group)):
            inside[uintp(first + group + i)] = (within >> 4 * i) & 7 == 7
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

    A block is swept again and again, dropping groups of points as they finish: neighbours are independent, so the
    processor overlaps them, which it could not do with the iterations of one point. On a grid a block is a row, and the
    two rows before it foretell its offsets so well that one sweep often suffices.
    """
    planes, rows, depth, _ = field.shape
    plane = (planes > 1) * rows * depth
    row = (rows > 1) * depth
    last, last_cell = _ends(tile, planes, rows, depth)
    zero = filled(last, 0)
    limit = filled(_xs(last), tolerance * tolerance)
    room = block + _GROUP
    pending = np.empty(room, np.int64)
    moving = np.empty(room, np.int64)
    indices = np.empty(room, np.int64)
    offsets = np.empty(4 * room, np.float32)
    earlier = np.empty(4 * room, np.float32)
    places = np.empty(4 * room, np.float32)
    unsolved = 0
    for first in range(0, len(tile), block):
        size = min(block, len(tile) - first)
        count = -(-size // _GROUP)
        for group in range(count):
            at = 16 * group
            latest = load(offsets, at, _FOUR) if first else zero
            guess = latest + (latest - load(earlier, at, _FOUR)) if first > block else latest
            store(earlier, at, latest)
            store(offsets, at, zero if kind == FORWARD else where_above(guess, zero - 1e4, guess, zero))  # not NaN
            pending[uintp(group)] = at
        for _ in range(1 if kind == FORWARD else iterations):
            for slot in range(count):
                at = pending[uintp(slot)]
                points = load(tile, 4 * first + at, _FOUR) + load(offsets, at, _FOUR)
                corners = _corner(points, last_cell)
                store(indices, _GROUP * slot, flat_indices(_xs(corners), _ys(corners), _zs(corners), plane, row))
                store(places, 16 * slot, _clamped(points, last) - corners)
            for i in range(_GROUP * count):
                store(places, 4 * i, _interpolated(field, 3 * indices[uintp(i)], 3 * plane, 3 * row, places, 4 * i))
            kept = 0
            for slot in range(count):
                at = pending[uintp(slot)]
                found = load(places, 16 * slot, _FOUR) * sign
                change = found - load(offsets, at, _FOUR)
                squares = change * change
                store(offsets, at, found)
                bits = lanes_above(_xs(squares) + _ys(squares) + _zs(squares), limit)
                pending[uintp(kept)] = at
                moving[uintp(kept)] = bits
                kept += bits != 0
            count = kept
            if count == 0:
                break
        for slot in range(0 if kind == FORWARD else count):
            for i in range(min(_GROUP, size - pending[slot] // 4)):
                unsolved += (moving[slot] >> i) & 1
        factor = 1 + (kind == REFLECTED)
        whole = size - size % _GROUP
        for at in range(0, 4 * whole, 16):
            store(tile, 4 * first + at, load(tile, 4 * first + at, _FOUR) + load(offsets, at, _FOUR) * factor)
        for at in range(4 * whole, 4 * size, 4):
            store(tile, 4 * first + at, load(tile, 4 * first + at, _ONE) + load(offsets, at, _ONE) * factor)
    return unsolved


@kernel
def _determinants(tile: Array, field: Array, sign: int) -> Array:
    """Of ``x + sign·u(x)``. Beyond the field's ends, it does not change along that axis."""
    planes, rows, depth, _ = field.shape
    plane = (planes > 1) * rows * depth * 3
    row = (rows > 1) * depth * 3
    last = four(tile, planes - 1, rows - 1, depth - 1)
    last_cell = four(tile, max(planes - 2, 0), max(rows - 2, 0), depth - 2)
    zero = filled(last, 0)
    out = np.empty(len(tile), np.float32)
    for number in range(len(tile)):
        point = load(tile, 4 * number, _ONE)
        corner = _corner(point, last_cell)
        place = _clamped(point, last) - corner
        factors = where_above(point, zero, where_above(last, point, zero + sign, zero), zero)
        i = int(lane(corner, 0)) * plane + int(lane(corner, 1)) * row + int(lane(corner, 2)) * 3
        near_low, near_high = load(field, i, _TWO), load(field, i + plane, _TWO)
        far_low, far_high = load(field, i + row, _TWO), load(field, i + plane + row, _TWO)
        near = _mix(near_low, near_high, lane(place, 0))
        far = _mix(far_low, far_high, lane(place, 0))
        along_x = _mix(near_high - near_low, far_high - far_low, lane(place, 1))
        both = _mix(near, far, lane(place, 1))
        a = four(tile, 1, 0, 0) + _mix(_near(along_x), _far(along_x), lane(place, 2)) * lane(factors, 0)
        b = four(tile, 0, 1, 0) + _mix(_near(far - near), _far(far - near), lane(place, 2)) * lane(factors, 1)
        c = four(tile, 0, 0, 1) + (_far(both) - _near(both)) * lane(factors, 2)
        out[number] = total(_three(a * _next(b * _next(c) - _next(b) * c)))
    return out


@inlined
def _ends(like: Array, planes: int, rows: int, depth: int) -> tuple[Vector, Vector]:
    """A volume's last voxel, and the first corner of its last cell."""
    last = four(like, planes - 1, rows - 1, depth - 1)
    last_cell = four(like, max(planes - 2, 0), max(rows - 2, 0), depth - 2)
    return _repeated(last), _repeated(last_cell)


@inlined
def _interpolated(field: Array, i: int, plane: int, row: int, places: Array, at: int) -> Vector:
    near = _mix(load(field, i, _TWO), load(field, i + plane, _TWO), places[uintp(at)])
    far = _mix(load(field, i + row, _TWO), load(field, i + plane + row, _TWO), places[uintp(at)])
    both = _mix(near, far, places[uintp(at + 1)])
    return _mix(_near(both), _far(both), places[uintp(at + 2)])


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
