"""Kernels behind :class:`sitreg_monai.ops.matching.Matcher`.

Arrays are float32 ``(C, X, Y, Z)``, and ``Z`` is a multiple of 16 voxels or 8 cells, which is one vector. A kernel
works on ``spans`` ``(X, Y, 2)``: for each row of cells, the first and the last cell that matter. The spans keep off
the border, so neighbours are read at fixed flat offsets, unchecked. Along an axis of length 1 that offset is 0.
"""

from typing import Any

import numpy as np
from numpy import float32, uintp

from .lanes import filled, flat_indices, load, picker, root, store, total, truncated, where_above
from .runtime import inlined, kernel

Array = np.ndarray
Vector = Any
_VOXELS, _CELLS = (0,) * 16, (0,) * 8
_RAMP = np.arange(16, dtype=float32)
_first, _second = picker(0), picker(1)
_even, _odd, _doubled = picker(*range(0, 16, 2)), picker(*range(1, 16, 2)), picker(*(i // 2 for i in range(16)))

# A voxel lies a quarter of a cell from its own control point. These are the spline's weights for that point, the next
# one on the voxel's side, the next on the other side, and the second on its side.
_OFFSETS, _WEIGHTS = (0, 1, -1, 2), (235 / 384, 121 / 384, 27 / 384, 1 / 384)
_OWN, _NEXT, _FAR, _LAST = _WEIGHTS
_shifted = picker(*(i // 2 + 2 * (i % 2) for i in range(16)))
_shifted_back = picker(*(i // 2 + 2 - 2 * (i % 2) for i in range(16)))
_shifted_twice = picker(*(i // 2 + 4 * (i % 2) for i in range(16)))


@inlined
def _in_pairs(values: Vector) -> Vector:
    return _even(values) + _odd(values)


@inlined
def strides(volume: Array) -> tuple[int, int, int]:
    """The flat offsets to the next channel, plane and row."""
    _, planes, rows, depth = volume.shape
    return planes * rows * depth, rows * depth, (rows > 1) * depth


@kernel
def warp_apart(start: int, stop: int, spans: Array, images: Array, control_points: Array, out: Array) -> None:
    """Read the first half of the channels at ``x + u``, and the second at ``x − u``."""
    channels, planes, rows, depth = images.shape
    (volume, plane, row), cells = strides(images), control_points.shape[3]
    line, field, places = np.empty(cells + 16, float32), np.empty(3 * depth, float32), np.empty(3 * depth, float32)
    corners = np.empty(depth, np.int64)
    for x in range(2 * start, 2 * stop):
        for y in range(rows):
            first, last = 2 * spans[x // 2, y // 2, 0], 2 * spans[x // 2, y // 2, 1]
            for axis in range(3 if last > first else 0):
                _spline_line(control_points, axis, x, y, max(first // 2 - 8, 0), min(last // 2 + 8, cells), line)
                for z in range(first // 2, last // 2, 8):
                    u = _doubled(load(line, z + 2, _CELLS)) * _OWN + _shifted(load(line, z + 1, _VOXELS)) * _NEXT
                    u = (
                        u
                        + _shifted_back(load(line, z + 1, _VOXELS)) * _FAR
                        + _shifted_twice(load(line, z, _VOXELS)) * _LAST
                    )
                    store(field, axis * depth + 2 * z, u)
            for side in range(2):
                for z in range(first, last, 16):
                    ramp = load(_RAMP, 0, _VOXELS)
                    a = _cell(filled(ramp, x) + load(field, z, _VOXELS) * (1 - 2 * side), planes, places, z)
                    b = _cell(
                        filled(ramp, y) + load(field, depth + z, _VOXELS) * (1 - 2 * side), rows, places, depth + z
                    )
                    c = _cell(
                        ramp + z + load(field, 2 * depth + z, _VOXELS) * (1 - 2 * side), depth, places, 2 * depth + z
                    )
                    store(corners, z, flat_indices(a, b, c, plane, row))
                for channel in range(side * channels // 2, (side + 1) * channels // 2):
                    for z in range(first, last):
                        i, wx = channel * volume + corners[uintp(z)], places[uintp(z)]
                        near, far = load(images, i, (0, 0)), load(images, i + row, (0, 0))
                        near = near + (load(images, i + plane, (0, 0)) - near) * wx
                        far = far + (load(images, i + plane + row, (0, 0)) - far) * wx
                        both = near + (far - near) * places[uintp(depth + z)]
                        value = _first(both) + (_second(both) - _first(both)) * places[uintp(2 * depth + z)]
                        store(out, channel * volume + x * plane + y * depth + z, value)


@inlined
def _cell(point: Vector, size: int, places: Array, at: int) -> Vector:
    """Where the cell starts along one axis. The point's place in it is stored."""
    zero, limit = filled(point, 0), filled(point, max(size - 1.001, 0))
    point = where_above(point, zero, where_above(limit, point, point, limit), zero)
    store(places, at, point - truncated(point))
    return truncated(point)


@inlined
def _spline_line(control_points: Array, axis: int, x: int, y: int, first: int, last: int, out: Array) -> None:
    """The spline along the first two axes at voxel ``(x, y)``, for each cell of the last, with two more at each end."""
    _, planes, rows, cells = control_points.shape
    for z in range(first, last, 8):
        value = filled(load(control_points, 0, _CELLS), 0)
        for i in range(4):
            near = min(max(x // 2 + _OFFSETS[i] * (2 * (x % 2) - 1), 0), planes - 1)
            for j in range(4 if rows > 1 else 1):
                row = min(max(y // 2 + _OFFSETS[j] * (2 * (y % 2) - 1), 0), rows - 1)
                weight = _WEIGHTS[i] * (_WEIGHTS[j] if rows > 1 else 1.0)
                value = value + load(control_points, ((axis * planes + near) * rows + row) * cells + z, _CELLS) * weight
        store(out, z + 2, value)
    out[0] = out[1] = out[2]
    out[cells + 2] = out[cells + 3] = out[cells + 1]


@kernel
def cell_moments(start: int, stop: int, spans: Array, images: Array, weights: Array, channel: int, out: Array) -> None:
    """The weighted sums of 1, a, b, a², b² and ab over each cell."""
    (volume, plane, row), (field, cell_plane, _) = strides(images), strides(out)
    first, second = channel * volume, (channel + len(images) // 2) * volume
    for x in range(start, stop):
        for y in range(spans.shape[1]):
            for z in range(spans[x, y, 0], spans[x, y, 1], 8):
                n = sa = sb = saa = sbb = sab = filled(load(weights, 0, _VOXELS), 0)
                for corner in range(4 if row else 2):
                    i = (2 * x + corner % 2) * plane + (2 * y + corner // 2) * row + 2 * z
                    w, a, b = (
                        load(weights, i, _VOXELS),
                        load(images, first + i, _VOXELS),
                        load(images, second + i, _VOXELS),
                    )
                    n, sa, sb, saa, sbb, sab = (
                        n + w,
                        sa + w * a,
                        sb + w * b,
                        saa + w * a * a,
                        sbb + w * b * b,
                        sab + w * a * b,
                    )
                at = x * cell_plane + y * out.shape[3] + z
                for number, moment in enumerate((n, sa, sb, saa, sbb, sab)):
                    store(out, number * field + at, _in_pairs(moment))


@kernel
def smooth(start: int, stop: int, spans: Array, fields: Array, sides: Array, out: Array) -> None:
    """Filter values on the cells by ``[side, 1, side]`` along each axis."""
    volume, plane, row = strides(fields)
    for channel in range(len(fields)):
        for x in range(start, stop):
            for y in range(fields.shape[2]):
                for z in range(spans[x, y, 0], spans[x, y, 1], 8):
                    i = channel * volume + x * plane + y * row + z
                    around = _in_plane(fields, i - plane, row, sides) + _in_plane(fields, i + plane, row, sides)
                    store(out, i, _in_plane(fields, i, row, sides) + around * sides[0])


@inlined
def _in_plane(fields: Array, i: int, row: int, sides: Array) -> Vector:
    if row == 0:
        return _in_row(fields, i, sides[2])
    return (
        _in_row(fields, i, sides[2])
        + (_in_row(fields, i - row, sides[2]) + _in_row(fields, i + row, sides[2])) * sides[1]
    )


@inlined
def _in_row(fields: Array, i: int, side: Any) -> Vector:
    return load(fields, i, _CELLS) + (load(fields, i - 1, _CELLS) + load(fields, i + 1, _CELLS)) * side


@kernel
def correlation_derivatives(
    start: int, stop: int, spans: Array, cells: Array, windows: Array, epsilon: float, floor: float, out: Array
) -> tuple[float, float]:
    """From each window's moments, what it hands back to its voxels. Also sums the agreeing and opposing squares."""
    (field, plane, _), agreeing, opposing = strides(out), 0.0, 0.0
    for x in range(start, stop):
        for y in range(spans.shape[1]):
            for z in range(spans[x, y, 0], spans[x, y, 1], 8):
                i = x * plane + y * out.shape[3] + z
                weight = load(cells, i, _CELLS)
                zero, one = filled(weight, 0), filled(weight, 1)
                share = one / (load(windows, i, _CELLS) + 1e-6)
                a, b = load(windows, i + field, _CELLS) * share, load(windows, i + 2 * field, _CELLS) * share
                precision_a = one / (load(windows, i + 3 * field, _CELLS) * share - a * a + epsilon)
                precision_b = one / (load(windows, i + 4 * field, _CELLS) * share - b * b + epsilon)
                covariance = load(windows, i + 5 * field, _CELLS) * share - a * b
                square = covariance * covariance * precision_a * precision_b
                agreeing += total(where_above(covariance, zero, weight * square, zero))
                opposing += total(where_above(covariance, zero, zero, weight * square))
                share = share * weight * 2
                cross = (zero - covariance) * precision_a * precision_b * share
                own_a, own_b = square * precision_a * share, square * precision_b * share
                derivatives = cross, own_a, zero - own_a * a - cross * b, own_b, zero - own_b * b - cross * a
                for number, derivative in enumerate(derivatives):
                    store(out, i + number * field, derivative)
                store(out, i + 5 * field, (square + floor) * precision_a * share)
                store(out, i + 6 * field, (square + floor) * precision_b * share)
    return agreeing, opposing


@kernel
def add_terms(
    start: int,
    stop: int,
    spans: Array,
    images: Array,
    weights: Array,
    channel: int,
    count: int,
    derivatives: Array,
    out: Array,
) -> float:
    """Add each cell's gradient and Gauss–Newton Hessian for ``count`` channels, and sum their squared differences.

    ``derivatives`` holds what :func:`correlation_derivatives` gives, for each cell or as one vector for all.
    """
    (volume, plane, row), (field, cell_plane, _) = strides(images), strides(out)
    other, each_cell = len(images) // 2 * volume, derivatives[0].size > 8
    difference = 0.0
    for x in range(start, stop):
        for y in range(spans.shape[1]):
            for z in range(spans[x, y, 0], spans[x, y, 1], 8):
                at = x * cell_plane + y * out.shape[3] + z
                i, step = at * each_cell, derivatives[0].size
                cross, own_a, base_a = (
                    _wide(derivatives, i),
                    _wide(derivatives, i + step),
                    _wide(derivatives, i + 2 * step),
                )
                own_b, base_b = _wide(derivatives, i + 3 * step), _wide(derivatives, i + 4 * step)
                zero, alpha, beta = (
                    filled(cross, 0),
                    root(_wide(derivatives, i + 5 * step)),
                    root(_wide(derivatives, i + 6 * step)),
                )
                beta = where_above(cross, zero, zero - beta, beta)
                gx = gy = gz = xx = yy = zz = xy = xz = yz = squares = zero
                for corner in range(4 if row else 2):
                    voxel = (2 * x + corner % 2) * plane + (2 * y + corner // 2) * row + 2 * z
                    w = load(weights, voxel, _VOXELS)
                    for i in range(channel * volume + voxel, (channel + count) * volume, volume):
                        a, b = load(images, i, _VOXELS), load(images, i + other, _VOXELS)
                        squares = squares + w * (a - b) * (a - b)
                        ax, ay, az = _change(images, i, plane), _change(images, i, row), _change(images, i, 1)
                        j = i + other
                        bx, by, bz = _change(images, j, plane), _change(images, j, row), _change(images, j, 1)
                        da, db = w * (cross * b + own_a * a + base_a), w * (cross * a + own_b * b + base_b)
                        gx, gy, gz = gx + da * ax - db * bx, gy + da * ay - db * by, gz + da * az - db * bz
                        jx, jy, jz = alpha * ax + beta * bx, alpha * ay + beta * by, alpha * az + beta * bz
                        wx, wy = w * jx, w * jy
                        xx, yy, zz, xy, xz, yz = (
                            xx + wx * jx,
                            yy + wy * jy,
                            zz + w * jz * jz,
                            xy + wx * jy,
                            xz + wx * jz,
                            yz + wy * jz,
                        )
                for number, term in enumerate((gx, gy, gz, xx, yy, zz, xy, xz, yz)):
                    store(out, number * field + at, load(out, number * field + at, _CELLS) + _in_pairs(term))
                difference += total(_in_pairs(squares))
    return difference


@inlined
def _wide(cells: Array, i: int) -> Vector:
    return _doubled(load(cells, i, _CELLS))


@inlined
def _change(images: Array, i: int, step: int) -> Vector:
    return load(images, i + step, _VOXELS) - load(images, i - step, _VOXELS)


@kernel
def diagonal_squares(start: int, stop: int, spans: Array, images: Array, channel: int, out: Array) -> None:
    """Squared differences to the six neighbours that lie √2 ahead, each summed over three voxels of the last axis."""
    volume, plane, row = strides(images)
    for x in range(max(2 * start, 1), min(2 * stop, images.shape[1] - 2)):
        for y in range(images.shape[2]):
            for z in range(2 * spans[x // 2, y // 2, 0], 2 * spans[x // 2, y // 2, 1], 16):
                i = x * plane + y * row + z
                for number, step in enumerate((plane + row, plane - row, plane + 1, plane - 1, row + 1, row - 1)):
                    at = channel * volume + i
                    a = load(images, at + step - 1, _VOXELS) - load(images, at - 1, _VOXELS)
                    b = load(images, at + step, _VOXELS) - load(images, at, _VOXELS)
                    c = load(images, at + step + 1, _VOXELS) - load(images, at + 1, _VOXELS)
                    store(out, number * volume + i, a * a + b * b + c * c)


@kernel
def describe(start: int, stop: int, spans: Array, squares: Array, floor: float, side: int, out: Array) -> None:
    """The six merged channels of MIND, from :func:`diagonal_squares`. ``floor`` is for sums, not means."""
    (volume, plane, row), distances = strides(squares), np.empty(6 * 16, float32)
    starts = ((-plane, -row), (-plane, row), (-plane, -1), (-plane, 1), (-row, -1), (-row, 1))
    for x in range(2 * start, 2 * stop):
        for y in range(squares.shape[2]):
            for z in range(2 * spans[x // 2, y // 2, 0], 2 * spans[x // 2, y // 2, 1], 16):
                i, whole = x * plane + y * row + z, filled(load(squares, 0, _VOXELS), 0)
                least = filled(whole, np.inf)
                for number, (one, other) in enumerate(starts):
                    at = number * volume + i
                    distance = _patch(squares, at + one, plane, row) + _patch(squares, at + other, plane, row)
                    least, whole = where_above(least, distance, distance, least), whole + distance
                    store(distances, 16 * number, distance)
                scale = filled(least, -1 / 16) / (whole * (1 / 6) - least + floor)
                for number in range(6):
                    # The exponent is at least −6, so a few terms of its series and four squarings are exact enough.
                    t = (load(distances, 16 * number, _VOXELS) - least) * scale
                    value = (((t * (1 / 24) + 1 / 6) * t + 0.5) * t + 1) * t + 1
                    for _ in range(4):
                        value = value * value
                    store(out, (6 * side + number) * volume + i, value)


@inlined
def _patch(squares: Array, i: int, plane: int, row: int) -> Vector:
    if row == 0:
        return _three(squares, i, plane)
    return _three(squares, i - plane, row) + _three(squares, i, row) + _three(squares, i + plane, row)


@inlined
def _three(squares: Array, i: int, step: int) -> Vector:
    return load(squares, i - step, _VOXELS) + load(squares, i, _VOXELS) + load(squares, i + step, _VOXELS)
