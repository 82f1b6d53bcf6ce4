"""Kernels that interpolate. Arrays are contiguous ``(B, X, Y, Z, C)``; a row is one line along ``Z``.

Numba's cache notices changes to a kernel's own file only, so the helpers stay in this one.
"""

from typing import Any

import numpy as np
from numpy import uintp

from .runtime import inlined, kernel

Array = np.ndarray
Real = Any  # a float32 or float64 scalar, like the arrays


@inlined
def _bracket(coordinate: Real, size: int, stride: int, real: Any) -> tuple[Any, Any, Real]:
    """Flat offset of the voxel below ``coordinate``, the step to the one above, and the weight of that one."""
    last = real(size - 1)
    clamped = real(0) if coordinate < real(0) else (last if coordinate > last else coordinate)  # NaN stays
    below = np.int32(clamped if clamped > real(0) else real(0))
    below = min(below, np.int32(size - 1))
    return uintp(below * stride), uintp(stride if below < size - 1 else 0), clamped - real(below)


@inlined
def _cell(x: Real, y: Real, z: Real, item: int, shape: Any, channels: int, real: Any) -> Any:
    plane, row = shape[2] * shape[3] * channels, shape[3] * channels
    at_x, step_x, weight_x = _bracket(x, shape[1], plane, real)
    at_y, step_y, weight_y = _bracket(y, shape[2], row, real)
    at_z, step_z, weight_z = _bracket(z, shape[3], channels, real)
    return uintp(item * shape[1] * plane) + at_x + at_y + at_z, step_x, step_y, step_z, weight_x, weight_y, weight_z


@inlined
def _mix(low: Real, high: Real, weight: Real) -> Real:
    return low + weight * (high - low)


@inlined
def _read(values: Array, cell: Any, channel: Any) -> tuple[Real, Real, Real, Real]:
    """The interpolated value and its three derivatives. The compiler drops what a caller leaves unused."""
    corner, dx, dy, dz, wx, wy, wz = cell
    i = corner + uintp(channel)
    v00, v01, v10, v11 = values[i], values[i + dy], values[i + dx], values[i + dx + dy]
    i += dz
    s00, s01, s10, s11 = values[i] - v00, values[i + dy] - v01, values[i + dx] - v10, values[i + dx + dy] - v11
    v00, v01, v10, v11 = v00 + wz * s00, v01 + wz * s01, v10 + wz * s10, v11 + wz * s11
    low, high = _mix(v00, v01, wy), _mix(v10, v11, wy)
    along_z = _mix(_mix(s00, s01, wy), _mix(s10, s11, wy), wx)
    return _mix(low, high, wx), high - low, _mix(v01 - v00, v11 - v10, wx), along_z


@inlined
def _row_origin(row: int, shape: Any, relative: bool, real: Any) -> tuple[int, Real, Real, Real]:
    """A row's batch item, and what to add to its offsets: x, y, and the factor of z."""
    scale = real(1) if relative else real(0)
    return row // (shape[1] * shape[2]), scale * real(row // shape[2] % shape[1]), scale * real(row % shape[2]), scale


@inlined
def _triple(values: Array, voxel: int) -> tuple[Real, Real, Real]:
    i = uintp(3 * voxel)
    return values[i], values[i + uintp(1)], values[i + uintp(2)]


@inlined
def _store_triple(values: Array, voxel: int, x: Real, y: Real, z: Real) -> None:
    i = uintp(3 * voxel)
    values[i], values[i + uintp(1)], values[i + uintp(2)] = x, y, z


@kernel
def gather(
    start: int, stop: int, volume: Array, offsets: Array, relative: bool, accumulate: bool, lanes: Any, out: Array
) -> None:
    """Interpolate. The tuple ``lanes``, unless empty, fixes the number of channels at compile time."""
    real, channels, depth = volume.dtype.type, len(lanes) or volume.shape[4], offsets.shape[3]
    values, flat_offsets, flat_out = volume.ravel(), offsets.ravel(), out.ravel()
    for row in range(start, stop):
        item, x, y, z_scale = _row_origin(row, offsets.shape, relative, real)
        for z in range(depth):
            voxel = row * depth + z
            u, v, w = _triple(flat_offsets, voxel)
            cell = _cell(x + u, y + v, z_scale * real(z) + w, item, volume.shape, channels, real)
            if len(lanes) == 3:
                a, b, c = _read(values, cell, 0)[0], _read(values, cell, 1)[0], _read(values, cell, 2)[0]
                if accumulate:
                    a, b, c = a + u, b + v, c + w
                _store_triple(flat_out, voxel, a, b, c)
            else:
                for channel in range(channels):
                    flat_out[uintp(voxel * channels) + uintp(channel)] = _read(values, cell, channel)[0]


@kernel
def offset_gradient(
    start: int,
    stop: int,
    volume: Array,
    offsets: Array,
    relative: bool,
    accumulate: bool,
    lanes: Any,
    gradient: Array,
    out: Array,
) -> None:
    """The gradient of :func:`gather` with respect to its offsets."""
    real, channels, depth = volume.dtype.type, len(lanes) or volume.shape[4], offsets.shape[3]
    values, flat_offsets, flat_gradient, flat_out = volume.ravel(), offsets.ravel(), gradient.ravel(), out.ravel()
    zero = real(0)
    for row in range(start, stop):
        item, x, y, z_scale = _row_origin(row, offsets.shape, relative, real)
        for z in range(depth):
            voxel = row * depth + z
            u, v, w = _triple(flat_offsets, voxel)
            px, py, pz = x + u, y + v, z_scale * real(z) + w
            cell = _cell(px, py, pz, item, volume.shape, channels, real)
            gx = gy = gz = zero
            for channel in range(channels):
                _, dx, dy, dz = _read(values, cell, channel)
                g = flat_gradient[uintp(voxel * channels) + uintp(channel)]
                gx, gy, gz = gx + g * dx, gy + g * dy, gz + g * dz
            a, b, c = _triple(flat_gradient, voxel) if accumulate else (zero, zero, zero)
            _store_triple(flat_out, voxel, a + gx * (px > zero), b + gy * (py > zero), c + gz * (pz > zero))


@kernel
def scatter(start: int, stop: int, offsets: Array, relative: bool, lanes: Any, gradient: Array, out: Array) -> None:
    """The gradient of :func:`gather` with respect to planes ``start:stop`` of its volume.

    Each thread owns its planes and visits the sources in order, so the sums do not depend on the threads.
    """
    real, channels, depth = out.dtype.type, len(lanes) or out.shape[4], offsets.shape[3]
    flat_offsets, flat_gradient, flat_out = offsets.ravel(), gradient.ravel(), out.ravel()
    one, planes = real(1), out.shape[1]
    for row in range(offsets.shape[0] * offsets.shape[1] * offsets.shape[2]):
        item, x, y, z_scale = _row_origin(row, offsets.shape, relative, real)
        first, last = start - item * planes, stop - item * planes
        if last <= 0 or first >= planes:
            continue
        for z in range(depth):
            voxel = row * depth + z
            u, v, w = _triple(flat_offsets, voxel)
            below = np.intp(_bracket(x + u, planes, 1, real)[0])
            if below < first - 1 or below >= last:
                continue
            corner, dx, dy, dz, wx, wy, wz = _cell(x + u, y + v, z_scale * real(z) + w, item, out.shape, channels, real)
            for side in range(2):
                if first <= below + side < min(last, planes):
                    share = wx if side else one - wx
                    near, far = share * (one - wy), share * wy
                    for channel in range(channels):
                        i = corner + uintp(side) * dx + uintp(channel)
                        g = flat_gradient[uintp(voxel * channels) + uintp(channel)]
                        flat_out[i] += g * (near * (one - wz))
                        flat_out[i + dz] += g * (near * wz)
                        flat_out[i + dy] += g * (far * (one - wz))
                        flat_out[i + dy + dz] += g * (far * wz)


@kernel
def fixed_point(
    start: int, stop: int, field: Array, points: Array, relative: bool, tolerance: float, iterations: int, out: Array
) -> int:
    """Solve ``v = −field[p + v]`` at each voxel (``relative``) or point, and count the unsolved.

    A row is swept again and again, dropping voxels as they finish: neighbours are independent, so the
    processor overlaps them, which it could not do with the iterations of one voxel.
    """
    real, depth, unsolved = field.dtype.type, out.shape[3], 0
    values, flat_points, flat_out = field.ravel(), points.ravel(), out.ravel()
    zero, limit = real(0), real(tolerance)
    pending = np.empty(depth, np.intp)
    for row in range(start, stop):
        item, x, y, _ = _row_origin(row, out.shape, relative, real)
        for z in range(depth):
            pending[z] = z
            u, v, w = _triple(values, row * depth + z) if relative else (zero, zero, zero)
            _store_triple(flat_out, row * depth + z, -u, -v, -w)
        count = depth
        for _ in range(iterations):
            kept = 0
            for slot in range(count):
                z = pending[uintp(slot)]
                voxel = row * depth + z
                px, py, pz = (x, y, real(z)) if relative else _triple(flat_points, voxel)
                u, v, w = _triple(flat_out, voxel)
                cell = _cell(px + u, py + v, pz + w, item, field.shape, 3, real)
                a, b, c = _read(values, cell, 0)[0], _read(values, cell, 1)[0], _read(values, cell, 2)[0]
                _store_triple(flat_out, voxel, -a, -b, -c)
                pending[uintp(kept)] = z
                kept += (abs(a + u) > limit) | (abs(b + v) > limit) | (abs(c + w) > limit)
            count = kept
            if count == 0:
                break
        unsolved += count
        for voxel in range(row * depth, (row + 1) * depth):
            u, v, w = _triple(flat_out, voxel)
            unsolved += not np.isfinite(u + v + w)
            if not relative:
                px, py, pz = _triple(flat_points, voxel)
                _store_triple(flat_out, voxel, px + u, py + v, pz + w)
    return unsolved


@kernel
def adjoint_weights(start: int, stop: int, field: Array, inverse: Array, gradient: Array, out: Array) -> None:
    """``−w`` with ``(I + Du(x + v))ᵀ w = gradient`` at each voxel, by Cramer's rule."""
    real, depth = field.dtype.type, out.shape[3]
    values, flat_inverse, flat_gradient, flat_out = field.ravel(), inverse.ravel(), gradient.ravel(), out.ravel()
    zero, one = real(0), real(1)
    for row in range(start, stop):
        item, x, y, _ = _row_origin(row, out.shape, True, real)
        for z in range(depth):
            voxel = row * depth + z
            u, v, w = _triple(flat_inverse, voxel)
            px, py, pz = x + u, y + v, real(z) + w
            cell = _cell(px, py, pz, item, field.shape, 3, real)
            in_x, in_y, in_z = real(px > zero), real(py > zero), real(pz > zero)
            _, a, d, g = _read(values, cell, 0)
            _, b, e, h = _read(values, cell, 1)
            _, c, f, i = _read(values, cell, 2)
            a, b, c = one + in_x * a, in_x * b, in_x * c
            d, e, f = in_y * d, one + in_y * e, in_y * f
            g, h, i = in_z * g, in_z * h, one + in_z * i
            p, q, r = _triple(flat_gradient, voxel)
            scale = -one / (a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g))
            u = p * (e * i - f * h) + q * (c * h - b * i) + r * (b * f - c * e)
            v = p * (f * g - d * i) + q * (a * i - c * g) + r * (c * d - a * f)
            w = p * (d * h - e * g) + q * (b * g - a * h) + r * (a * e - b * d)
            _store_triple(flat_out, voxel, scale * u, scale * v, scale * w)
