"""The fused form of :func:`sitreg_monai.ops.gauss_newton.solve_step`."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .lanes import filled, load, store
from .matching_kernels import strides
from .runtime import in_parallel, kernel

Array = np.ndarray
_CELLS = (0,) * 8


def solve_step(terms: Tensor, scales: Sequence[float], now: Tensor, laplacian: Tensor, momenta: list[float]) -> Tensor:
    system, planes, work = np.empty(terms.shape, np.float32), now.shape[1], now[0].numel() // 2
    latest, before, weights = _among_zeros(now), _among_zeros(now), _among_zeros(laplacian)
    in_parallel(_linear_system, planes, work, terms.numpy(), latest, weights, np.array(scales, np.float32), system)
    for momentum in momenta:
        in_parallel(_relax, planes, work, system, weights, latest, momentum, before)
        latest, before = before, latest
    return torch.from_numpy(latest)


def _among_zeros(values: Tensor) -> Array:
    """A copy with a plane of zeros before and after it, since the kernels read the outer cells' neighbours too."""
    planes = np.empty((3 * values.shape[1] + 2, *values.shape[2:]), np.float32)
    planes[0] = planes[-1] = 0
    inner = planes[1:-1].reshape(values.shape)
    torch.from_numpy(inner).copy_(values)
    return inner


@kernel
def _linear_system(
    start: int, stop: int, terms: Array, now: Array, laplacian: Array, scales: Array, out: Array
) -> None:
    """For each cell: the inverse of its diagonal block, and that times the right-hand side."""
    field, plane, row = strides(terms)
    for i in range(start * plane, stop * plane, 8):
        x, y, z = load(now, i, _CELLS), load(now, i + field, _CELLS), load(now, i + 2 * field, _CELLS)
        damping = filled(x, scales[9])
        xx = load(terms, i + 3 * field, _CELLS) * scales[3] + damping
        yy = load(terms, i + 4 * field, _CELLS) * scales[4] + damping
        zz = load(terms, i + 5 * field, _CELLS) * scales[5] + damping
        xy = load(terms, i + 6 * field, _CELLS) * scales[6]
        xz = load(terms, i + 7 * field, _CELLS) * scales[7]
        yz = load(terms, i + 8 * field, _CELLS) * scales[8]
        store(out, i, xx * x + xy * y + xz * z - load(terms, i, _CELLS) * scales[0])
        store(out, i + field, xy * x + yy * y + yz * z - load(terms, i + field, _CELLS) * scales[1])
        store(out, i + 2 * field, xz * x + yz * y + zz * z - load(terms, i + 2 * field, _CELLS) * scales[2])
        diagonal = filled(x, 0)
        for axis, step in enumerate((plane, row, 1)):
            diagonal = (
                diagonal + load(laplacian, axis * field + i, _CELLS) + load(laplacian, axis * field + i - step, _CELLS)
            )
        xx, yy, zz = xx + diagonal, yy + diagonal, zz + diagonal
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        scale = filled(x, 1) / (xx * a + xy * b + xz * c)
        for number, entry in enumerate((a, xx * zz - xz * xz, xx * yy - xy * xy, b, c, xy * xz - xx * yz)):
            store(out, i + (3 + number) * field, entry * scale)


@kernel
def _relax(start: int, stop: int, system: Array, laplacian: Array, now: Array, momentum: float, before: Array) -> None:
    """One accelerated Jacobi sweep, which overwrites the iterate before ``now``."""
    field, plane, row = strides(now)
    for i in range(start * plane, stop * plane, 8):
        x, y, z = load(system, i, _CELLS), load(system, i + field, _CELLS), load(system, i + 2 * field, _CELLS)
        for axis, step in enumerate((plane, row, 1)):
            ahead, behind = load(laplacian, axis * field + i, _CELLS), load(laplacian, axis * field + i - step, _CELLS)
            x = x + ahead * load(now, i + step, _CELLS) + behind * load(now, i - step, _CELLS)
            y = y + ahead * load(now, i + field + step, _CELLS) + behind * load(now, i + field - step, _CELLS)
            z = z + ahead * load(now, i + 2 * field + step, _CELLS) + behind * load(now, i + 2 * field - step, _CELLS)
        for axis, (a, b, c) in enumerate(((3, 6, 7), (6, 4, 8), (7, 8, 5))):
            solved = (
                x * load(system, i + a * field, _CELLS)
                + y * load(system, i + b * field, _CELLS)
                + z * load(system, i + c * field, _CELLS)
            )
            store(before, i + axis * field, solved + (solved - load(before, i + axis * field, _CELLS)) * momentum)
