"""The bridge from tensors to kernels: layout, allocation and autograd."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from ..tensors import full_precision
from . import stencils, trilinear
from .runtime import in_parallel

_MOST_CHANNELS = 64  # in one vector


def interpolate(volume: Tensor, offsets: Tensor, relative: bool, accumulate: bool) -> Tensor:
    if volume.shape[1] > _MOST_CHANNELS:
        return torch.cat([interpolate(part, offsets, relative, False) for part in volume.split(_MOST_CHANNELS, 1)], 1)
    if volume.dim() == 5:
        return _Interpolate.apply(volume, offsets, relative, accumulate)
    values = _Interpolate.apply(volume.unsqueeze(3), _lift_field(offsets), relative, False).squeeze(3)
    return values + offsets if accumulate else values


def apply_affine(matrix: Tensor, points: Tensor) -> Tensor:
    source = _array(full_precision(points))
    out, n = np.empty_like(source), points.shape[1]
    rows = source.reshape(-1, n)
    in_parallel(
        trilinear.affine, len(rows), len(rows) // 4, matrix.numpy().astype(source.dtype), rows, out.reshape(-1, n)
    )
    return _tensor(out)


def solve_inverse(field: Tensor, points: Tensor | None, tolerance: float, iterations: int) -> tuple[Tensor, int]:
    source = _array(_lift_field(field))
    targets = source if points is None else _array(_lift_field(points))
    out = np.empty_like(targets)
    unsolved = _over_rows(trilinear.fixed_point, out, source, targets, points is None, tolerance, iterations)
    return _lower_field(_tensor(out), field), sum(unsolved)


def inverse_gradient(field: Tensor, inverse: Tensor, gradient: Tensor) -> Tensor:
    source, offsets, incoming = (_array(_lift_field(tensor)) for tensor in (field, inverse, gradient))
    weights = np.empty_like(source)
    _over_rows(trilinear.adjoint_weights, weights, source, offsets, incoming)
    return _lower_field(_scatter(source, offsets, True, weights), field)


def filter_axis(volume: Tensor, axis: int, taps: Tensor, weights: Tensor) -> Tensor:
    lines = np.repeat(np.arange(len(taps)), taps.shape[1])
    return _FilterAxis.apply(volume, axis, len(taps), lines, taps.numpy().ravel(), weights.numpy().ravel())


def correlation_sums(a: Tensor, b: Tensor, weights: Tensor, window: int, epsilon: float, floor: float) -> Tensor:
    a, b, weights = (x.unsqueeze(3) if x.dim() == 4 else x for x in (a, b, weights))
    return _Correlation.apply(a, b, weights, window // 2, (epsilon, floor))


def gradient_energy(field: Tensor, weights: list[float]) -> Tensor:
    if field.dim() == 4:
        return _GradientEnergy.apply(field.unsqueeze(3), [weights[0], 0.0, weights[1]])
    return _GradientEnergy.apply(field, weights)


class _Interpolate(Function):
    @staticmethod
    def forward(ctx: Any, volume: Tensor, offsets: Tensor, relative: bool, accumulate: bool) -> Tensor:
        ctx.save_for_backward(volume, offsets)
        ctx.flags = relative, accumulate
        source, positions = _array(volume), _array(offsets)
        out = np.empty((*positions.shape[:4], source.shape[4]), source.dtype)
        _over_rows(trilinear.gather, out, source, positions, *ctx.flags, _width(source))
        return _tensor(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        source, positions, incoming = map(_array, (*ctx.saved_tensors, gradient))
        of_volume = of_offsets = None
        if ctx.needs_input_grad[0]:
            of_volume = _scatter(source, positions, ctx.flags[0], incoming)
        if ctx.needs_input_grad[1]:
            out = np.empty_like(positions)
            _over_rows(trilinear.offset_gradient, out, source, positions, *ctx.flags, _width(source), incoming)
            of_offsets = _tensor(out)
        return of_volume, of_offsets, None, None


class _FilterAxis(Function):
    @staticmethod
    def forward(
        ctx: Any, volume: Tensor, axis: int, size: int, lines: np.ndarray, taps: np.ndarray, weights: np.ndarray
    ) -> Tensor:
        ctx.transposed = axis, volume.shape[axis + 2], taps, lines, weights
        source, order = _array(volume), np.argsort(lines, kind="stable")
        bounds = np.searchsorted(lines[order], np.arange(size + 1)).astype(np.uintp)
        before, after = source.shape[: axis + 1], source.shape[axis + 2 :]
        outer = int(np.prod(before))
        out = np.empty((*before, size, *after), source.dtype)
        matrix = bounds, taps[order].astype(np.uintp), weights[order]
        flat_source, flat_out = source.reshape(outer, source.shape[axis + 1], -1), out.reshape(outer, size, -1)
        in_parallel(
            stencils.filter_lines, outer * size, max(source.size, out.size) // 8, flat_source, *matrix, flat_out
        )
        return _tensor(out)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None, None, None]:
        return _FilterAxis.apply(gradient, *ctx.transposed), None, None, None, None, None


class _Correlation(Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, weights: Tensor, radius: int, settings: tuple) -> Tensor:
        images = [_array(x)[..., 0] for x in (a, b, weights)]
        means = np.stack([image.mean(axis=(1, 2, 3)) for image in images[:2]])
        totals, terms = np.empty(len(a) * a.shape[2]), np.empty((5, *images[0].shape), means.dtype)
        in_parallel(stencils.correlate, len(totals), a.numel(), *images, means, radius, *settings, totals, terms)
        ctx.save_for_backward(a, b, weights, torch.from_numpy(terms))
        ctx.means, ctx.radius = means, radius
        return torch.from_numpy(totals.reshape(len(a), -1).sum(axis=1)).to(a.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        a, b, weights, terms = ctx.saved_tensors
        images = [_array(x)[..., 0] for x in (a, b, weights)]
        out = np.empty((2, *images[0].shape), ctx.means.dtype)
        arguments = *images, ctx.means, ctx.radius, terms.numpy(), gradient.contiguous().numpy(), out
        in_parallel(stencils.correlation_gradient, len(a) * a.shape[2], a.numel(), *arguments)
        return _tensor(out[0, ..., None]), _tensor(out[1, ..., None]), None, None, None


class _GradientEnergy(Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, weights: list[float]) -> Tensor:
        source = _array(field)
        totals, gradient = np.empty(len(field) * field.shape[2]), np.empty_like(source)
        arguments = source, np.array(weights, source.dtype), totals, gradient
        in_parallel(stencils.difference_energy, len(totals), source.size // 3, *arguments)
        ctx.save_for_backward(_tensor(gradient))
        return torch.from_numpy(totals.reshape(len(field), -1).sum(axis=1)).to(field.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.saved_tensors[0] * gradient.reshape(-1, 1, 1, 1, 1), None


def _over_rows(task: Any, out: np.ndarray, *arguments: Any) -> list[Any]:
    rows = out.shape[0] * out.shape[1] * out.shape[2]
    return in_parallel(task, rows, max(rows * out.shape[3], out.size // 8), *arguments, out)


def _scatter(volume: np.ndarray, offsets: np.ndarray, relative: bool, gradient: np.ndarray) -> Tensor:
    out = np.zeros(volume.shape, volume.dtype)
    planes, work = out.shape[0] * out.shape[1], max(offsets.size // 3, gradient.size // 8)
    in_parallel(trilinear.scatter, planes, work, offsets, relative, _width(volume), gradient, out)
    return _tensor(out)


def _width(volume: np.ndarray) -> tuple[int, ...]:
    return (0,) * volume.shape[4]


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().movedim(1, -1).contiguous().numpy()


def _tensor(array: np.ndarray) -> Tensor:
    # Not a view in autograd's eyes, so that callers may change the result in place.
    return torch.from_numpy(np.moveaxis(array, -1, 1))


def _lift_field(field: Tensor) -> Tensor:
    if field.dim() == 5:
        return field
    x, z = field.unbind(1)
    return torch.stack([x, torch.zeros_like(x), z], dim=-1).movedim(-1, 1).unsqueeze(3)


def _lower_field(field: Tensor, like: Tensor) -> Tensor:
    return field if like.dim() == 5 else field[:, ::2, :, 0].contiguous()
