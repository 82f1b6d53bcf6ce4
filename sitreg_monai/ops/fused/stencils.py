"""Kernels that combine neighbouring voxels: filters, local correlation and the gradient penalty.

Inner loops run over contiguous one-dimensional slices, which the compiler vectorises.
"""

from typing import Any

import numpy as np
from numpy import uintp

from .runtime import inlined, kernel

Array = np.ndarray


@inlined
def _add_scaled(out: Array, values: Array, weight: Any) -> None:
    for i in range(len(out)):
        out[i] += weight * values[i]


@kernel
def filter_lines(start: int, stop: int, source: Array, bounds: Array, taps: Array, weights: Array, out: Array) -> None:
    """Apply a sparse matrix, in compressed rows, to the middle axis of ``source`` ``(outer, size, inner)``."""
    size, inner, zero = out.shape[1], out.shape[2], out.dtype.type(0)
    for outer in range(start // size, (stop + size - 1) // size):
        values, result = source[outer].ravel(), out[outer].ravel()
        for line in range(max(start - outer * size, 0), min(stop - outer * size, size)):
            first, last = bounds[line], bounds[line + 1]
            if inner == 3:
                a = b = c = zero
                for entry in range(first, last):
                    i, weight = uintp(3) * taps[entry], weights[entry]
                    a, b, c = (
                        a + weight * values[i],
                        b + weight * values[i + uintp(1)],
                        c + weight * values[i + uintp(2)],
                    )
                result[uintp(3 * line)], result[uintp(3 * line + 1)], result[uintp(3 * line + 2)] = a, b, c
            elif inner == 1:
                a = zero
                for entry in range(first, last):
                    a += weights[entry] * values[taps[entry]]
                result[uintp(line)] = a
            else:
                for i in range(uintp(inner)):
                    result[uintp(line * inner) + i] = zero
                for entry in range(first, last):
                    weight, origin = weights[entry], taps[entry] * uintp(inner)
                    for i in range(uintp(inner)):
                        result[uintp(line * inner) + i] += weight * values[origin + i]


@inlined
def _sum_windows_in_plane(sums: Array, scratch: Array, radius: int, pitch: int) -> None:
    """Box-filter a flat plane in place. Its rows are ``pitch`` apart, with ``radius`` zeros between them."""
    one, size = sums.dtype.type(1), len(sums)
    for source, out, stride in ((sums, scratch, pitch), (scratch, sums, 1)):
        for i in range(size):
            out[i] = source[i]
        for shift in range(stride, min(radius * stride + 1, size), stride):
            _add_scaled(out[shift:], source, one)
            _add_scaled(out[: size - shift], source[shift:], one)


@kernel
def correlate(
    start: int,
    stop: int,
    first: Array,
    second: Array,
    weights: Array,
    means: Array,
    radius: int,
    epsilon: float,
    floor: float,
    totals: Array,
    terms: Array,
) -> None:
    """Sum the squared local correlation of images ``(B, X, Y, Z)`` into ``totals``, one per plane.

    ``terms`` ``(5, B, X, Y, Z)`` receives what each window hands back in :func:`correlation_gradient`.
    """
    real, (_, planes, rows, depth) = first.dtype.type, first.shape
    pitch, inflation, one, two = depth + radius, real(1 + floor), real(1), real(2)
    sums, scratch = np.empty((6, rows * pitch), first.dtype), np.empty(rows * pitch, first.dtype)
    column_totals = np.empty(depth, first.dtype)
    for plane in range(start, stop):
        item, x = plane // planes, plane % planes
        centre_a, centre_b = means[0, item], means[1, item]
        sums[:] = 0
        for y in range(rows):
            at = y * pitch
            # Spelt out twice: a helper that returns these slices makes the kernel a tenth slower.
            n, sa, sb, saa, sbb, sab = (
                sums[0, at:],
                sums[1, at:],
                sums[2, at:],
                sums[3, at:],
                sums[4, at:],
                sums[5, at:],
            )
            for near in range(max(x - radius, 0), min(x + radius + 1, planes)):
                a, b, w = first[item, near, y], second[item, near, y], weights[item, near, y]
                _add_scaled(n[:depth], w, one)
                _add_moments(sa, saa, a, centre_a, w)
                _add_moments(sb, sbb, b, centre_b, w)
                for z in range(depth):
                    sab[z] += w[z] * ((a[z] - centre_a) * (b[z] - centre_b))
        for moment in range(6):
            _sum_windows_in_plane(sums[moment], scratch, radius, pitch)
        column_totals[:] = 0
        for y in range(rows):
            at, w = y * pitch, weights[item, x, y]
            n, sa, sb, saa, sbb, sab = (
                sums[0, at:],
                sums[1, at:],
                sums[2, at:],
                sums[3, at:],
                sums[4, at:],
                sums[5, at:],
            )
            for z in range(depth):
                n[z] = one / max(n[z], real(1e-6))
            _to_mean_and_precision(sa, saa, n[:depth], inflation, real(epsilon))
            _to_mean_and_precision(sb, sbb, n[:depth], inflation, real(epsilon))
            cross = terms[0, item, x, y]
            for z in range(depth):
                sab[z] = sab[z] * n[z] - sa[z] * sb[z]
            for z in range(depth):
                slope = w[z] * sab[z] * (saa[z] * sbb[z])
                column_totals[z] += slope * sab[z]
                cross[z] = two * slope * n[z]
            _own_terms(terms[1, item, x, y], terms[2, item, x, y], cross, sab, saa, sa, sb, inflation)
            _own_terms(terms[3, item, x, y], terms[4, item, x, y], cross, sab, sbb, sb, sa, inflation)
        totals[plane] = column_totals.sum()


@inlined
def _add_moments(sums: Array, squares: Array, values: Array, centre: Any, weights: Array) -> None:
    for z in range(len(values)):
        value = values[z] - centre
        sums[z] += weights[z] * value
        squares[z] += weights[z] * value * value


@inlined
def _to_mean_and_precision(sums: Array, squares: Array, scale: Array, inflation: Any, epsilon: Any) -> None:
    one = sums.dtype.type(1)
    for z in range(len(scale)):
        mean = sums[z] * scale[z]
        sums[z], squares[z] = mean, one / (inflation * squares[z] * scale[z] - mean * mean + epsilon)


@inlined
def _own_terms(
    linear: Array, constant: Array, cross: Array, covariance: Array, precision: Array, mean: Array, other: Array, k: Any
) -> None:
    for z in range(len(cross)):
        own = cross[z] * covariance[z] * precision[z]
        linear[z], constant[z] = -k * own, own * mean[z] - cross[z] * other[z]


@kernel
def correlation_gradient(
    start: int,
    stop: int,
    first: Array,
    second: Array,
    weights: Array,
    means: Array,
    radius: int,
    terms: Array,
    gradient: Array,
    out: Array,
) -> None:
    """The gradients of :func:`correlate` with respect to both images, into ``out`` ``(2, B, X, Y, Z)``."""
    one, (_, planes, rows, depth) = first.dtype.type(1), first.shape
    pitch = depth + radius
    sums, scratch = np.empty((5, rows * pitch), first.dtype), np.empty(rows * pitch, first.dtype)
    for plane in range(start, stop):
        item, x = plane // planes, plane % planes
        sums[:] = 0
        for term in range(5):
            for near in range(max(x - radius, 0), min(x + radius + 1, planes)):
                for y in range(rows):
                    _add_scaled(sums[term, y * pitch : y * pitch + depth], terms[term, item, near, y], one)
            _sum_windows_in_plane(sums[term], scratch, radius, pitch)
        for side, own, other in ((0, first, second), (1, second, first)):
            centre_a, centre_b, scale = means[side, item], means[1 - side, item], gradient[item]
            for y in range(rows):
                at, result = y * pitch, out[side, item, x, y]
                a, b, w = own[item, x, y], other[item, x, y], weights[item, x, y]
                cross, linear, constant = sums[0, at:], sums[1 + 2 * side, at:], sums[2 + 2 * side, at:]
                for z in range(depth):
                    result[z] = (
                        scale * w[z] * (cross[z] * (b[z] - centre_b) + linear[z] * (a[z] - centre_a) + constant[z])
                    )


@kernel
def difference_energy(start: int, stop: int, field: Array, weights: Array, totals: Array, gradient: Array) -> None:
    """Weighted squared forward differences of ``field`` ``(B, X, Y, Z, C)`` per plane, and their gradient."""
    _, planes, _, depth, channels = field.shape
    row = depth * channels
    for plane in range(start, stop):
        item, x = plane // planes, plane % planes
        here, out = field[item, x].ravel(), gradient[item, x].ravel()
        squares = np.zeros_like(here)
        out[:] = 0
        if x > 0:
            _pull(out, squares, here, field[item, x - 1].ravel(), weights[0])
        if x < planes - 1:
            _pull(out, squares, here, field[item, x + 1].ravel(), weights[0])
        _pull_both_ways(out, squares, here, row, weights[1])
        for at in range(0, len(here), row):
            _pull_both_ways(out[at : at + row], squares, here[at : at + row], channels, weights[2])
        total = 0.0
        for square in squares:
            total += square
        totals[plane] = total / 2


@inlined
def _pull(out: Array, squares: Array, here: Array, neighbour: Array, weight: Any) -> None:
    for i in range(len(neighbour)):
        difference = here[i] - neighbour[i]
        out[i] += (weight + weight) * difference
        squares[i] += weight * difference * difference


@inlined
def _pull_both_ways(out: Array, squares: Array, values: Array, shift: int, weight: Any) -> None:
    _pull(out, squares, values, values[shift:], weight)
    _pull(out[shift:], squares, values[shift:], values[: len(values) - shift], weight)
