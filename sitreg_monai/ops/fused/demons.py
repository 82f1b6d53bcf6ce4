"""The sums over channels that :mod:`sitreg_monai.ops.demons` needs, in one pass each way."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from .functions import _array, _over_rows, _tensor, _width
from .lanes import load, store, total
from .runtime import inlined, kernel

Array = np.ndarray


def demons_terms(difference: Tensor, total: Tensor) -> Tensor:
    if difference.dim() == 5:
        return _Terms.apply(difference, total)
    return _Terms.apply(difference.unsqueeze(3), total.unsqueeze(3))[:, [0, 2, 3], :, 0]


class _Terms(Function):
    @staticmethod
    def forward(ctx: Any, difference: Tensor, total: Tensor) -> Tensor:
        ctx.save_for_backward(difference, total)
        d, s = _array(difference), _array(total)
        out = np.empty((*d.shape[:4], 4), d.dtype)
        _over_rows(_terms, out, d, s, _width(d))
        return _tensor(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        d, s, incoming = map(_array, (*ctx.saved_tensors, gradient))
        of_difference, of_total = np.empty_like(d), np.empty_like(s)
        _over_rows(_gradients, of_total, d, s, _width(d), incoming.ravel(), of_difference)
        return _tensor(of_difference), _tensor(of_total)


@inlined
def _slope(sums: Array, width: Any, voxel: int, index: int, size: int, step: int) -> Any:
    """Of the mean of both, at the ``index`` of ``size`` along an axis whose voxels are ``step`` apart."""
    after, before = voxel + step * (index < size - 1), voxel - step * (index > 0)
    return (load(sums, len(width) * after, width) - load(sums, len(width) * before, width)) * 0.25


@kernel
def _terms(start: int, stop: int, differences: Array, sums: Array, width: Any, out: Array) -> None:
    (_, nx, ny, nz, _), flat = out.shape, out.ravel()
    for row in range(start, stop):
        x, y = row // ny % nx, row % ny
        for z in range(nz):
            voxel = row * nz + z
            d = load(differences, len(width) * voxel, width)
            a = _slope(sums, width, voxel, x, nx, ny * nz)
            b = _slope(sums, width, voxel, y, ny, nz)
            c = _slope(sums, width, voxel, z, nz, 1)
            flat[4 * voxel], flat[4 * voxel + 1], flat[4 * voxel + 2] = total(d * a), total(d * b), total(d * c)
            flat[4 * voxel + 3] = total(d * d + a * a + b * b + c * c)


@inlined
def _of_slope(given: Any, axis: int, voxel: int, index: int, size: int, step: int) -> Any:
    differences, sums, width, incoming = given
    slope = _slope(sums, width, voxel, index, size, step) * incoming[4 * voxel + 3]
    return load(differences, len(width) * voxel, width) * incoming[4 * voxel + axis] + slope + slope


@inlined
def _along(given: Any, axis: int, voxel: int, index: int, size: int, step: int) -> tuple[Any, Any]:
    """One axis's share of both gradients. At an end, a voxel stands in for its own neighbour."""
    _, sums, width, incoming = given
    back, on = int(index > 0), int(index < size - 1)
    before = _of_slope(given, axis, voxel - step * back, index - back, size, step) * (0.5 * back - 0.25)
    after = _of_slope(given, axis, voxel + step * on, index + on, size, step) * (0.5 * on - 0.25)
    return _slope(sums, width, voxel, index, size, step) * incoming[4 * voxel + axis], before - after


@kernel
def _gradients(
    start: int, stop: int, differences: Array, sums: Array, width: Any, incoming: Array, of_d: Array, of_s: Array
) -> None:
    (_, nx, ny, nz, _), given = of_s.shape, (differences, sums, width, incoming)
    for row in range(start, stop):
        x, y = row // ny % nx, row % ny
        for z in range(nz):
            voxel = row * nz + z
            a, p = _along(given, 0, voxel, x, nx, ny * nz)
            b, q = _along(given, 1, voxel, y, ny, nz)
            c, r = _along(given, 2, voxel, z, nz, 1)
            own = load(differences, len(width) * voxel, width) * incoming[4 * voxel + 3]
            store(of_d, len(width) * voxel, a + b + c + own + own)
            store(of_s, len(width) * voxel, p + q + r)
