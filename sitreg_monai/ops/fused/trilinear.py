"""Kernels that interpolate. Arrays are contiguous ``(B, X, Y, Z, C)``; a row is one line along ``Z``.

``width`` is a tuple as long as ``C``, which makes that number a part of the compiled type.
"""

from typing import Any, NamedTuple

import numpy as np

from .lanes import lane, load, store, total, triple, truncated, where_above
from .runtime import inlined, kernel

Array = np.ndarray
Vector = Any
XYZ = (0, 0, 0)


class _Lattice(NamedTuple):
    """A volume's last coordinates, the start of its last cells, and flat steps, which are 0 on an axis of one voxel."""

    zero: Vector
    last: Vector
    last_cell: Vector
    item: int
    x: int
    y: int
    z: int


@inlined
def _lattice(volume: Array) -> _Lattice:
    _, nx, ny, nz, nc = volume.shape
    last = triple(volume, nx - 1, ny - 1, nz - 1)
    last_cell = triple(volume, max(nx - 2, 0), max(ny - 2, 0), max(nz - 2, 0))
    steps = (nx > 1) * ny * nz * nc, (ny > 1) * nz * nc, (nz > 1) * nc
    return _Lattice(triple(volume, 0, 0, 0), last, last_cell, nx * ny * nz * nc, steps[0], steps[1], steps[2])


@inlined
def _cell(lattice: _Lattice, item: int, point: Vector) -> tuple[int, Vector, Vector]:
    """The flat index and coordinates of the cell's first corner, and the point's place in it, NaN if it is NaN."""
    corner = where_above(point, lattice.zero, point, lattice.zero)
    corner = truncated(where_above(lattice.last_cell, corner, corner, lattice.last_cell))
    index = int(lane(corner, 0)) * lattice.x + int(lane(corner, 1)) * lattice.y + int(lane(corner, 2)) * lattice.z
    clamped = where_above(lattice.zero, point, lattice.zero, where_above(point, lattice.last, lattice.last, point))
    return item * lattice.item + index, corner, clamped - corner


@inlined
def _inside(lattice: _Lattice, point: Vector, values: Vector) -> Vector:
    """Derivatives along an axis vanish beyond its ends."""
    return where_above(point, lattice.zero, where_above(lattice.last, point, values, lattice.zero), lattice.zero)


@inlined
def _mix(low: Vector, high: Vector, weight: Any) -> Vector:
    return low + (high - low) * weight


@inlined
def _read(volume: Array, lattice: _Lattice, item: int, point: Vector, width: Any) -> tuple[Vector, ...]:
    """The interpolated channels and their three derivatives. The compiler drops what a caller leaves unused."""
    i, _, place = _cell(lattice, item, point)
    x, y, z, wx, wy, wz = lattice.x, lattice.y, lattice.z, lane(place, 0), lane(place, 1), lane(place, 2)
    v00, v01 = load(volume, i, width), load(volume, i + y, width)
    v10, v11 = load(volume, i + x, width), load(volume, i + x + y, width)
    s00, s01 = load(volume, i + z, width) - v00, load(volume, i + y + z, width) - v01
    s10, s11 = load(volume, i + x + z, width) - v10, load(volume, i + x + y + z, width) - v11
    v00, v01, v10, v11 = v00 + s00 * wz, v01 + s01 * wz, v10 + s10 * wz, v11 + s11 * wz
    low, high = _mix(v00, v01, wy), _mix(v10, v11, wy)
    along_z = _mix(_mix(s00, s01, wy), _mix(s10, s11, wy), wx)
    return _mix(low, high, wx), high - low, _mix(v01 - v00, v11 - v10, wx), along_z


@inlined
def _row(row: int, offsets: Array, relative: bool) -> tuple[int, Vector, Vector]:
    """A row's batch item, what to add to its first offset to get a point, and how that grows along the row."""
    _, nx, ny, _, _ = offsets.shape
    origin = triple(offsets, relative * (row // ny % nx), relative * (row % ny), 0)
    return row // (nx * ny), origin, triple(offsets, 0, 0, int(relative))


@inlined
def _add(out: Array, index: int, values: Vector, width: Any) -> None:
    store(out, index, load(out, index, width) + values)


@kernel
def affine(start: int, stop: int, matrix: Array, points: Array, out: Array) -> None:
    """Points are rows of two or three coordinates."""
    if points.shape[1] == 2:
        for i in range(start, stop):
            for axis in range(2):
                out[i, axis] = matrix[axis, 2] + matrix[axis, 0] * points[i, 0] + matrix[axis, 1] * points[i, 1]
        return
    a, b, c, d = (
        triple(out, matrix[0, 0], matrix[1, 0], matrix[2, 0]),
        triple(out, matrix[0, 1], matrix[1, 1], matrix[2, 1]),
        triple(out, matrix[0, 2], matrix[1, 2], matrix[2, 2]),
        triple(out, matrix[0, 3], matrix[1, 3], matrix[2, 3]),
    )
    for i in range(start, stop):
        store(out, 3 * i, d + a * points[i, 0] + b * points[i, 1] + c * points[i, 2])


@kernel
def gather(
    start: int, stop: int, volume: Array, offsets: Array, relative: bool, accumulate: bool, width: Any, out: Array
) -> None:
    lattice, depth = _lattice(volume), offsets.shape[3]
    for row in range(start, stop):
        item, origin, step = _row(row, offsets, relative)
        for voxel in range(row * depth, (row + 1) * depth):
            values = _read(volume, lattice, item, origin + load(offsets, 3 * voxel, XYZ), width)[0]
            if len(width) == 3 and accumulate:
                values = values + load(offsets, 3 * voxel, width)
            store(out, len(width) * voxel, values)
            origin = origin + step


@kernel
def offset_gradient(
    start: int,
    stop: int,
    volume: Array,
    offsets: Array,
    relative: bool,
    accumulate: bool,
    width: Any,
    gradient: Array,
    out: Array,
) -> None:
    """The gradient of :func:`gather` with respect to its offsets."""
    lattice, depth = _lattice(volume), offsets.shape[3]
    for row in range(start, stop):
        item, origin, step = _row(row, offsets, relative)
        for voxel in range(row * depth, (row + 1) * depth):
            point, incoming = origin + load(offsets, 3 * voxel, XYZ), load(gradient, len(width) * voxel, width)
            _, dx, dy, dz = _read(volume, lattice, item, point, width)
            slopes = _inside(
                lattice, point, triple(out, total(dx * incoming), total(dy * incoming), total(dz * incoming))
            )
            store(out, 3 * voxel, slopes + load(gradient, 3 * voxel, XYZ) if accumulate else slopes)
            origin = origin + step


@kernel
def scatter(start: int, stop: int, offsets: Array, relative: bool, width: Any, gradient: Array, out: Array) -> None:
    """The gradient of :func:`gather` with respect to planes ``start:stop`` of its volume.

    Each thread owns its planes and visits the sources in order, so the sums do not depend on the threads.
    """
    lattice, planes, (_, nx, ny, depth, _) = _lattice(out), out.shape[1], offsets.shape
    for row in range(start // planes * nx * ny, (stop + planes - 1) // planes * nx * ny):
        item, origin, step = _row(row, offsets, relative)
        first, last = start - item * planes, min(stop - item * planes, planes)
        for voxel in range(row * depth, (row + 1) * depth):
            i, corner, place = _cell(lattice, item, origin + load(offsets, 3 * voxel, XYZ))
            origin, plane = origin + step, int(lane(corner, 0))
            incoming = load(gradient, len(width) * voxel, width)
            upper = incoming * lane(place, 0)
            if first <= plane < last:
                _spread(out, lattice, i, incoming - upper, place, width)
            if first <= plane + 1 < last:
                _spread(out, lattice, i + lattice.x, upper, place, width)


@inlined
def _spread(out: Array, lattice: _Lattice, index: int, values: Vector, place: Vector, width: Any) -> None:
    """Share ``values`` among the four corners of one face of a cell."""
    far, wz = values * lane(place, 1), lane(place, 2)
    near = values - far
    _add(out, index, near - near * wz, width)
    _add(out, index + lattice.z, near * wz, width)
    _add(out, index + lattice.y, far - far * wz, width)
    _add(out, index + lattice.y + lattice.z, far * wz, width)


@kernel
def fixed_point(
    start: int, stop: int, field: Array, points: Array, relative: bool, tolerance: float, iterations: int, out: Array
) -> int:
    """Solve ``v = −field[p + v]`` at each voxel (``relative``) or point, and count the unsolved.

    A row is swept again and again, dropping voxels as they finish: neighbours are independent, so the
    processor overlaps them, which it could not do with the iterations of one voxel.
    """
    lattice, depth, unsolved = _lattice(field), out.shape[3], 0
    pending, limit = np.empty(depth, np.intp), field.dtype.type(tolerance**2)
    targets, guesses = np.empty(3 * depth, field.dtype), np.empty(3 * depth, field.dtype)
    for row in range(start, stop):
        item, origin, step = _row(row, out, relative)
        for z in range(depth):
            given = load(points, 3 * (row * depth + z), XYZ)
            store(targets, 3 * z, origin + step * z if relative else given)
            store(guesses, 3 * z, given if relative else lattice.zero)
            pending[z] = z
        count = depth
        for _ in range(iterations):
            kept = np.uintp(0)
            for slot in range(count):
                z = pending[slot]
                guess = load(guesses, 3 * z, XYZ)
                update = _read(field, lattice, item, load(targets, 3 * z, XYZ) - guess, XYZ)[0]
                store(guesses, 3 * z, update)
                pending[kept] = z
                kept += np.uintp(total((update - guess) * (update - guess)) > limit)
            count = int(np.intp(kept))
            if count == 0:
                break
        unsolved += count
        for z in range(depth):
            solution = (lattice.zero if relative else load(targets, 3 * z, XYZ)) - load(guesses, 3 * z, XYZ)
            store(out, 3 * (row * depth + z), solution)
            unsolved += not np.isfinite(total(solution))
    return unsolved


@kernel
def adjoint_weights(start: int, stop: int, field: Array, inverse: Array, gradient: Array, out: Array) -> None:
    """``−w`` with ``(I + Du(x + v))ᵀ w = gradient`` at each voxel, by Cramer's rule."""
    lattice, depth, ones = _lattice(field), out.shape[3], triple(field, 1, 1, 1)
    for row in range(start, stop):
        item, origin, step = _row(row, out, True)
        for voxel in range(row * depth, (row + 1) * depth):
            point, incoming = origin + load(inverse, 3 * voxel, XYZ), load(gradient, 3 * voxel, XYZ)
            _, dx, dy, dz = _read(field, lattice, item, point, XYZ)
            inside = _inside(lattice, point, ones)
            a = triple(field, 1, 0, 0) + dx * lane(inside, 0)
            b = triple(field, 0, 1, 0) + dy * lane(inside, 1)
            c = triple(field, 0, 0, 1) + dz * lane(inside, 2)
            bc, ca, ab = _cross(field, b, c), _cross(field, c, a), _cross(field, a, b)
            scaled = bc * lane(incoming, 0) + ca * lane(incoming, 1) + ab * lane(incoming, 2)
            store(out, 3 * voxel, scaled * (-lane(ones, 0) / total(a * bc)))
            origin = origin + step


@inlined
def _cross(like: Array, a: Vector, b: Vector) -> Vector:
    return _turned(like, a * _turned(like, b) - _turned(like, a) * b)


@inlined
def _turned(like: Array, vector: Vector) -> Vector:
    return triple(like, lane(vector, 1), lane(vector, 2), lane(vector, 0))
