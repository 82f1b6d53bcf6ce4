"""Kernels behind :class:`sitreg_monai.ops.matching.Matcher`.

Arrays are float32 ``(C, X, Y, Z)``, and ``Z`` is a multiple of 16 voxels or 8 cells, which is one vector. A kernel
works on ``spans`` ``(X, Y, 2)``: for each row of cells, the first and the last cell that matter. The spans keep off
the border, so neighbours are read at fixed flat offsets, unchecked. Along an axis of length 1 that offset is 0.
"""

from typing import Any

import numpy as np
from numpy import float32

from .lanes import filled, load, picker, root, store, total, where_above
from .runtime import inlined, kernel
from .tiles import GROUP, LANES, interpolated, load_group, locate

Array = np.ndarray
Vector = Any
_VOXELS, _CELLS = (0,) * 16, (0,) * 8
_RAMP = np.arange(GROUP, dtype=float32)
_HALF = (0,) * 4  # the cells of a group of voxels
_even_half, _odd_half, _doubled_half = picker(0, 2, 4, 6), picker(1, 3, 5, 7), picker(0, 0, 1, 1, 2, 2, 3, 3)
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
    line = np.empty(cells + 16, float32)
    field = np.empty((3, depth), float32)
    places = np.empty_like(field)
    corners = np.empty(depth, np.uint32)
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
                sign = 1 - 2 * side
                for z in range(first, last, GROUP):
                    u, v, w = load_group(field, z)
                    along = load(_RAMP, 0, LANES) + z
                    locate(u * sign + x, v * sign + y, w * sign + along, (planes, rows, depth), corners, places, z)
                for channel in range(side * channels // 2, (side + 1) * channels // 2):
                    for z in range(first, last, GROUP):
                        values = interpolated(images, channel * volume, plane, row, corners, places, z)
                        store(out, channel * volume + x * plane + y * depth + z, values)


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
def add_correlation_terms(
    start: int, stop: int, spans: Array, images: Array, weights: Array, channel: int, derivatives: Array, out: Array
) -> None:
    """Add each cell's gradient and Gauss–Newton Hessian, from what :func:`correlation_derivatives` gives."""
    volume, plane, row = strides(images)
    field, cell_plane, _ = strides(out)
    other = len(images) // 2 * volume
    for x in range(start, stop):
        for y in range(spans.shape[1]):
            for z in range(spans[x, y, 0], spans[x, y, 1], GROUP // 2):
                at = x * cell_plane + y * out.shape[3] + z
                cross = _on_voxels(derivatives, at)
                own_a = _on_voxels(derivatives, at + field)
                base_a = _on_voxels(derivatives, at + 2 * field)
                own_b = _on_voxels(derivatives, at + 3 * field)
                base_b = _on_voxels(derivatives, at + 4 * field)
                alpha = root(_on_voxels(derivatives, at + 5 * field))
                beta = root(_on_voxels(derivatives, at + 6 * field))
                zero = filled(cross, 0)
                beta = where_above(cross, zero, zero - beta, beta)
                gx = gy = gz = zero
                hessian = zero, zero, zero, zero, zero, zero
                for corner in range(4 if row else 2):
                    voxel = (2 * x + corner % 2) * plane + (2 * y + corner // 2) * row + 2 * z
                    i = channel * volume + voxel
                    w = load(weights, voxel, LANES)
                    a = load(images, i, LANES)
                    b = load(images, i + other, LANES)
                    ax, ay, az = _differences(images, i, plane, row)
                    bx, by, bz = _differences(images, i + other, plane, row)
                    by_a = w * (cross * b + own_a * a + base_a)
                    by_b = w * (cross * a + own_b * b + base_b)
                    gx = gx + by_a * ax - by_b * bx
                    gy = gy + by_a * ay - by_b * by
                    gz = gz + by_a * az - by_b * bz
                    jacobian = alpha * ax + beta * bx, alpha * ay + beta * by, alpha * az + beta * bz
                    hessian = _with_outer_product(hessian, jacobian, w)
                _add_to_cells(out, at, (gx, gy, gz) + hessian)


@kernel
def add_mind_terms(start: int, stop: int, spans: Array, described: Array, weights: Array, out: Array) -> float:
    """The same for the squared difference of two descriptors, which is summed and returned.

    The scans move opposite ways, so that difference changes by the gradient of their sum. ``described`` holds the six
    sums and then the six differences.
    """
    volume, plane, row = strides(described)
    cell_plane = strides(out)[1]
    value = 0.0
    for x in range(start, stop):
        for y in range(spans.shape[1]):
            for z in range(spans[x, y, 0], spans[x, y, 1], GROUP // 2):
                gx = gy = gz = squares = zero = filled(load(weights, 0, LANES), 0)
                hessian = zero, zero, zero, zero, zero, zero
                for corner in range(4 if row else 2):
                    voxel = (2 * x + corner % 2) * plane + (2 * y + corner // 2) * row + 2 * z
                    w = load(weights, voxel, LANES) * 2
                    for channel in range(6):
                        i = channel * volume + voxel
                        difference = load(described, i + 6 * volume, LANES)
                        dx, dy, dz = _differences(described, i, plane, row)
                        squares = squares + w * difference * difference
                        gx = gx + w * dx * difference
                        gy = gy + w * dy * difference
                        gz = gz + w * dz * difference
                        hessian = _with_outer_product(hessian, (dx, dy, dz), w)
                _add_to_cells(out, x * cell_plane + y * out.shape[3] + z, (gx, gy, gz) + hessian)
                value += total(squares) / 2
    return value


@inlined
def _with_outer_product(hessian: tuple[Vector, ...], jacobian: tuple[Vector, ...], w: Vector) -> tuple[Vector, ...]:
    xx, yy, zz, xy, xz, yz = hessian
    x, y, z = jacobian
    return xx + w * x * x, yy + w * y * y, zz + w * z * z, xy + w * x * y, xz + w * x * z, yz + w * y * z


@inlined
def _add_to_cells(out: Array, at: int, terms: tuple[Vector, ...]) -> None:
    field = strides(out)[0]
    for number, term in enumerate(terms):
        i = number * field + at
        store(out, i, load(out, i, _HALF) + _even_half(term) + _odd_half(term))


@inlined
def _on_voxels(cells: Array, i: int) -> Vector:
    return _doubled_half(load(cells, i, _HALF))


@inlined
def _differences(images: Array, i: int, plane: int, row: int) -> tuple[Vector, Vector, Vector]:
    """Central ones, over two voxels."""
    return (
        load(images, i + plane, LANES) - load(images, i - plane, LANES),
        load(images, i + row, LANES) - load(images, i - row, LANES),
        load(images, i + 1, LANES) - load(images, i - 1, LANES),
    )


@kernel
def diagonal_squares(start: int, stop: int, spans: Array, images: Array, channel: int, out: Array) -> None:
    """Squared differences to the six neighbours that lie √2 ahead, each summed over its 3 × 3 in the last two axes."""
    volume, plane, row = strides(images)
    lines = np.zeros(plane + 2 * row, float32)  # sums along the last axis, between two spare rows
    for x in range(max(2 * start, 1), min(2 * stop, images.shape[1] - 2)):
        for number, step in enumerate((plane + row, plane - row, plane + 1, plane - 1, row + 1, row - 1)):
            for y in range(images.shape[2]):
                for z in range(2 * spans[x // 2, y // 2, 0], 2 * spans[x // 2, y // 2, 1], 16):
                    at = channel * volume + x * plane + y * row + z
                    a = load(images, at + step - 1, _VOXELS) - load(images, at - 1, _VOXELS)
                    b = load(images, at + step, _VOXELS) - load(images, at, _VOXELS)
                    c = load(images, at + step + 1, _VOXELS) - load(images, at + 1, _VOXELS)
                    store(lines, (y + 1) * row + z, a * a + b * b + c * c)
            for y in range(images.shape[2]):
                for z in range(2 * spans[x // 2, y // 2, 0], 2 * spans[x // 2, y // 2, 1], 16):
                    summed = _three(lines, (y + 1) * row + z, row) if row else load(lines, z, _VOXELS)
                    store(out, number * volume + x * plane + y * row + z, summed)


@kernel
def describe(start: int, stop: int, spans: Array, squares: Array, floor: float, is_second: bool, out: Array) -> None:
    """The six merged channels of MIND, from :func:`diagonal_squares`. ``floor`` is for sums, not means.

    A second scan's are added to those that ``out`` holds, and their differences follow as six more channels.
    """
    (volume, plane, row), distances = strides(squares), np.empty(6 * 16, float32)
    starts = ((-plane, -row), (-plane, row), (-plane, -1), (-plane, 1), (-row, -1), (-row, 1))
    for x in range(2 * start, 2 * stop):
        for y in range(squares.shape[2]):
            for z in range(2 * spans[x // 2, y // 2, 0], 2 * spans[x // 2, y // 2, 1], 16):
                i, whole = x * plane + y * row + z, filled(load(squares, 0, _VOXELS), 0)
                least = filled(whole, np.inf)
                for number, (one, other) in enumerate(starts):
                    at = number * volume + i
                    distance = _three(squares, at + one, plane) + _three(squares, at + other, plane)
                    least, whole = where_above(least, distance, distance, least), whole + distance
                    store(distances, 16 * number, distance)
                scale = filled(least, -1 / 16) / (whole * (1 / 6) - least + floor)
                for number in range(6):
                    # The exponent is at least −6, so a few terms of its series and four squarings are exact enough.
                    t = (load(distances, 16 * number, _VOXELS) - least) * scale
                    value = (((t * (1 / 24) + 1 / 6) * t + 0.5) * t + 1) * t + 1
                    for _ in range(4):
                        value = value * value
                    at = number * volume + i
                    if is_second:
                        first = load(out, at, _VOXELS)
                        store(out, at + 6 * volume, first - value)
                        value = first + value
                    store(out, at, value)


@inlined
def _three(squares: Array, i: int, step: int) -> Vector:
    return load(squares, i - step, _VOXELS) + load(squares, i, _VOXELS) + load(squares, i + step, _VOXELS)
