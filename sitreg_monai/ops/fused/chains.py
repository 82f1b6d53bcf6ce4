"""Points through a whole chain of steps, a tile at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import float32, uintp
from torch import Tensor

from .lanes import filled, four, lane, lanes_above, load, picker, store, total, where_above
from .runtime import inlined, kernel
from .tiles import (
    GROUP,
    LANES,
    TILE,
    Points,
    add_indices,
    empty,
    interpolated,
    lifted_matrix,
    lifted_shape,
    load_group,
    locate,
    mix,
    over_tiles,
    points_in,
    shape_of,
    steps_of,
    store_group,
    transform,
)

Array = np.ndarray
Vector = Any
AFFINE, FORWARD, INVERSE, REFLECTED = range(4)
_SCATTERED = TILE  # the block for points that say nothing of each other
_EIGHT = (0,) * 8
_GROUP_OF_VECTORS = (0,) * 4 * GROUP
_widened = picker(0, 1, 2, 3, 4, 5, 5, 5)
_near = picker(0, 1, 2, 3)
_far = picker(3, 4, 5, 5)
_three = picker(0, 1, 2)
_next = picker(1, 2, 0, 0)
_xs, _ys, _zs = (picker(*range(axis, 4 * GROUP, 4)) for axis in range(3))


def through_chain(
    links: Sequence[tuple[int, Array, int]], points: Points, less: Array | None, tolerance: float, iterations: int
) -> tuple[Tensor, int]:
    """Map ``points``, and subtract what the matrix ``less`` makes of their indices. Also counts the unsolved.

    A link is a kind with a matrix or with what :func:`lifted_field` gives, and a sign for that field.
    """
    shape = shape_of(points)
    out = np.empty((int(np.prod(shape)), len(shape)), float32)
    links = [(kind, lifted_matrix(link) if kind == AFFINE else link, sign) for kind, link, sign in links]
    block = shape[-1] if 16 <= shape[-1] <= TILE // 8 else 256

    def follow(tile: Array, first: int) -> int:
        unsolved = 0
        for kind, link, sign in links:
            if kind == AFFINE:
                transform(tile, link)
            else:
                unsolved += _follow(tile, link, kind, -sign if kind == INVERSE else sign, block, tolerance, iterations)
        if less is not None:
            add_indices(tile, first, lifted_shape(shape), -lifted_matrix(less))
        empty(tile, out[first:])
        return unsolved

    unsolved = over_tiles(follow, points, relative=False)
    return torch.from_numpy(np.moveaxis(out.reshape(1, *shape, -1), -1, 1)), unsolved


def determinants_along(
    links: Sequence[tuple[int, Array, int]], points: Tensor, tolerance: float, iterations: int
) -> Array:
    """The Jacobian determinant of the chain at each of ``points``, as the product of those of its links."""
    products = np.ones(points[0, 0].numel())

    def follow(tile: Array, first: int) -> int:
        out = products[first : first + TILE]
        for kind, link, sign in links:
            if kind == AFFINE:
                transform(tile, lifted_matrix(link))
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

    over_tiles(follow, points, relative=False)
    return products


def read(volume: Tensor, matrix: Array, points: Points, relative: bool) -> tuple[Tensor, Tensor]:
    """The fused form of :func:`sitreg_monai.ops.sampling.read`."""
    shape = shape_of(points)
    source = volume.contiguous().numpy().reshape(volume.shape[1], *lifted_shape(volume.shape[2:]))
    out = np.empty((1, len(source), *shape), float32)
    inside = np.empty((1, 1, *shape), np.bool_)
    lifted = lifted_matrix(matrix)

    def follow(tile: Array, first: int) -> int:
        transform(tile, lifted)
        _read(tile, source, first, out.reshape(len(source), -1), inside.ravel())
        return 0

    over_tiles(follow, points, relative)
    return torch.from_numpy(out), torch.from_numpy(inside)


def lifted_field(field: Tensor) -> Array:
    """``(1, n, *spatial)`` as ``(X, Y, Z, 3)`` with ``Z > 1``. 2D gains a first axis."""
    values = field[0].movedim(0, -1).numpy()
    values = np.repeat(values, 2, axis=-2) if values.shape[-2] == 1 else values
    return np.ascontiguousarray(
        values if values.ndim == 4 else np.dstack([np.zeros_like(values[..., 0]), values])[None]
    )


@kernel
def _read(tile: Array, volume: Array, first: int, out: Array, inside: Array) -> None:
    """The volume is ``(C, X, Y, Z)`` with ``Z > 1``."""
    shape = volume.shape[1], volume.shape[2], volume.shape[3]
    plane, row = steps_of(shape)
    count = points_in(tile)
    cells, places = _located(tile, shape)
    for i in range(uintp(count)):
        within = _is_within(tile[0, i], shape[0]) & _is_within(tile[1, i], shape[1]) & _is_within(tile[2, i], shape[2])
        inside[uintp(first) + i] = within
    values = np.empty(tile.shape[1], float32)
    for channel in range(len(volume)):
        for at in range(0, count, GROUP):
            store(values, at, interpolated(volume, channel * volume[0].size, plane, row, cells, places, at))
        for i in range(uintp(count)):
            out[uintp(channel), uintp(first) + i] = values[i]


@inlined
def _is_within(coordinate: Any, size: int) -> bool:
    return (coordinate >= float32(-0.5)) & (coordinate < float32(size - 0.5))


@kernel
def _follow(tile: Array, field: Array, kind: int, sign: int, block: int, tolerance: float, iterations: int) -> int:
    """Go to ``x + u(x)``; to the ``y`` with ``y + u(y) = x``; or to ``y + u(y)`` for the ``y`` with ``y − u(y) = x``.

    A block is swept again and again, dropping groups of points as they finish: neighbours are independent, so the
    processor overlaps them, which it could not do with the iterations of one point. On a grid a block is a row, and the
    two rows before it foretell its offsets so well that one sweep often suffices.
    """
    shape = field.shape[0], field.shape[1], field.shape[2]
    plane, row = steps_of(shape)
    room = block + GROUP
    pending = np.empty(room, np.int64)
    moving = np.empty(room, np.int64)
    cells = np.empty(room, np.uint32)
    places = np.empty((3, room), float32)
    found = np.empty(4 * room, float32)
    offsets = np.zeros((3, room), float32)
    earlier = np.zeros((3, room), float32)
    limit = filled(load_group(offsets, 0)[0], tolerance * tolerance)
    unsolved = 0
    for first in range(0, points_in(tile), block):
        size = min(block, points_in(tile) - first)
        count = -(-size // GROUP)
        _foretell(offsets, earlier, kind != FORWARD, first > block)
        for slot in range(count):
            pending[uintp(slot)] = GROUP * slot
        for _ in range(1 if kind == FORWARD else iterations):
            for slot in range(count):
                at = pending[uintp(slot)]
                x, y, z = load_group(tile, first + at)
                u, v, w = load_group(offsets, at)
                locate(x + u, y + v, z + w, shape, cells, places, GROUP * slot)
            for i in range(uintp(GROUP * count)):
                store(found, 4 * np.intp(i), _displacement(field, 3 * cells[i], 3 * plane, 3 * row, places, i))
            kept = 0
            for slot in range(count):
                at = pending[uintp(slot)]
                vectors = load(found, 4 * GROUP * slot, _GROUP_OF_VECTORS)
                x, y, z = _xs(vectors) * sign, _ys(vectors) * sign, _zs(vectors) * sign
                u, v, w = load_group(offsets, at)
                store_group(offsets, at, x, y, z)
                bits = lanes_above((x - u) * (x - u) + (y - v) * (y - v) + (z - w) * (z - w), limit)
                pending[uintp(kept)] = at
                moving[uintp(kept)] = bits
                kept += bits != 0
            count = kept
            if count == 0:
                break
        for slot in range(0 if kind == FORWARD else count):
            for lane_number in range(min(GROUP, size - pending[slot])):
                unsolved += (moving[slot] >> lane_number) & 1
        factor = float32(1 + (kind == REFLECTED))
        for axis in range(3):
            for i in range(uintp(size)):
                tile[uintp(axis), uintp(first) + i] += offsets[uintp(axis), i] * factor
    return unsolved


@inlined
def _foretell(offsets: Array, earlier: Array, is_needed: bool, extrapolates: bool) -> None:
    """Replace the last block's ``offsets`` by a guess at the next one's, which is never NaN."""
    for axis in range(3):
        for at in range(axis * offsets.shape[1], (axis + 1) * offsets.shape[1] - GROUP, GROUP):
            latest = load(offsets, at, LANES)
            zero = filled(latest, 0)
            guess = latest + (latest - load(earlier, at, LANES)) if extrapolates else latest
            store(earlier, at, latest)
            store(offsets, at, where_above(guess, zero - 1e4, guess, zero) if is_needed else zero)


@kernel
def _determinants(tile: Array, field: Array, sign: int) -> Array:
    """Of ``x + sign·u(x)``. Beyond the field's ends, it does not change along that axis."""
    shape = field.shape[0], field.shape[1], field.shape[2]
    plane, row = steps_of(shape)
    cells, places = _located(tile, shape)
    last = four(tile, shape[0] - 1, shape[1] - 1, shape[2] - 1)
    zero = filled(last, 0)
    out = np.empty(points_in(tile), float32)
    for i in range(uintp(len(out))):
        point = four(tile, tile[0, i], tile[1, i], tile[2, i])
        factors = where_above(point, zero, where_above(last, point, zero + sign, zero), zero)
        near_low, near_high, far_low, far_high = _corners(field, 3 * cells[i], 3 * plane, 3 * row)
        near = mix(near_low, near_high, places[0, i])
        far = mix(far_low, far_high, places[0, i])
        along_x = mix(near_high - near_low, far_high - far_low, places[1, i])
        both = mix(near, far, places[1, i])
        a = four(tile, 1, 0, 0) + mix(_near(along_x), _far(along_x), places[2, i]) * lane(factors, 0)
        b = four(tile, 0, 1, 0) + mix(_near(far - near), _far(far - near), places[2, i]) * lane(factors, 1)
        c = four(tile, 0, 0, 1) + (_far(both) - _near(both)) * lane(factors, 2)
        out[i] = total(_three(a * _next(b * _next(c) - _next(b) * c)))
    return out


@inlined
def _located(tile: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """All cells are found first, so that the loads from them wait for nothing."""
    cells = np.empty(tile.shape[1], np.uint32)
    places = np.empty_like(tile)
    for at in range(0, points_in(tile), GROUP):
        x, y, z = load_group(tile, at)
        locate(x, y, z, shape, cells, places, at)
    return cells, places


@inlined
def _corners(field: Array, at: int, plane: int, row: int) -> tuple[Vector, ...]:
    """The four edges of a cell that run along the last axis. Each is six values, but eight load faster."""
    if at + plane + row + len(_EIGHT) > field.size:
        return _edge(field, at), _edge(field, at + plane), _edge(field, at + row), _edge(field, at + plane + row)
    return (
        load(field, at, _EIGHT),
        load(field, at + plane, _EIGHT),
        load(field, at + row, _EIGHT),
        load(field, at + plane + row, _EIGHT),
    )


@inlined
def _edge(field: Array, at: int) -> Vector:
    return _widened(load(field, at, (0, 0, 0, 0, 0, 0)))


@inlined
def _displacement(field: Array, at: int, plane: int, row: int, places: Array, i: int) -> Vector:
    near_low, near_high, far_low, far_high = _corners(field, at, plane, row)
    both = mix(mix(near_low, near_high, places[0, i]), mix(far_low, far_high, places[0, i]), places[1, i])
    return mix(_near(both), _far(both), places[2, i])
