"""The volumes of linearly warped labels, and their gradient, without one-hot maps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from .functions import _array, _lift_field, _lower_field, _tensor
from .runtime import in_parallel, inlined, kernel

Array = np.ndarray


def warped_label_volumes(field: Tensor, moving: Tensor, fixed: Tensor, labels: int) -> Tensor:
    return _Volumes.apply(field, *(x.unsqueeze(1) if x.dim() == 2 else x for x in (moving, fixed)), labels)


class _Volumes(Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, moving: Tensor, fixed: Tensor, labels: int) -> Tensor:
        ctx.save_for_backward(field, moving, fixed)
        offsets, maps = _array(_lift_field(field))[0], [x.contiguous().numpy() for x in (moving, fixed)]
        planes = np.zeros((len(fixed), labels, 2))  # apart, so that the sums do not depend on the threads
        in_parallel(_count, len(fixed), fixed.numel(), offsets, *maps, planes)
        return torch.from_numpy(planes.sum(axis=0)).to(field.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        field, moving, fixed = ctx.saved_tensors
        offsets, maps = _array(_lift_field(field))[0], [x.contiguous().numpy() for x in (moving, fixed)]
        out = np.zeros_like(offsets)
        in_parallel(_slopes, len(fixed), fixed.numel(), offsets, *maps, gradient.contiguous().numpy(), out)
        return _lower_field(_tensor(out[None]), field), None, None, None


@inlined
def _between(coordinate: Any, size: int) -> tuple[int, int, Any, bool]:
    """The voxels on both sides, the share of the upper one, which is NaN for NaN, and whether it can change."""
    clamped = 0.0 if coordinate < 0 else size - 1.0 if coordinate > size - 1 else coordinate
    below = int(clamped) if clamped > 0 else 0
    return below, min(below + 1, size - 1), clamped - below, coordinate >= 0


@inlined
def _corners(moving: Array, offsets: Array, x: int, y: int, z: int) -> tuple[Any, Any, Any]:
    """The eight labels around a point, with z changing fastest, its place among them, and where that can change."""
    nx, ny, nz = moving.shape
    x0, x1, u, along_x = _between(x + offsets[x, y, z, 0], nx)
    y0, y1, v, along_y = _between(y + offsets[x, y, z, 1], ny)
    z0, z1, w, along_z = _between(z + offsets[x, y, z, 2], nz)
    a, b, c, d = moving[x0, y0, z0], moving[x0, y0, z1], moving[x0, y1, z0], moving[x0, y1, z1]
    e, f, g, h = moving[x1, y0, z0], moving[x1, y0, z1], moving[x1, y1, z0], moving[x1, y1, z1]
    return (a, b, c, d, e, f, g, h), (u, v, w), (along_x, along_y, along_z)


@inlined
def _all_alike(labels: Any) -> bool:
    a, b, c, d, e, f, g, h = labels
    return ((a ^ b) | (a ^ c) | (a ^ d) | (a ^ e) | (a ^ f) | (a ^ g) | (a ^ h)) == 0


@inlined
def _shares(corner: int, place: Any) -> tuple[Any, Any, Any]:
    u, v, w = place
    return u if corner & 4 else 1 - u, v if corner & 2 else 1 - v, w if corner & 1 else 1 - w


@kernel
def _count(start: int, stop: int, offsets: Array, moving: Array, fixed: Array, out: Array) -> None:
    ny, nz = fixed.shape[1], fixed.shape[2]
    for row in range(start * ny, stop * ny):
        x, y = row // ny, row % ny
        for z in range(nz):
            target = fixed[x, y, z]
            if target >= 0:
                labels, place, _ = _corners(moving, offsets, x, y, z)
                if _all_alike(labels):
                    out[x, labels[0], int(labels[0] == target)] += 1.0
                    continue
                for corner in range(8):
                    u, v, w = _shares(corner, place)
                    out[x, labels[corner], int(labels[corner] == target)] += u * v * w


@kernel
def _slopes(start: int, stop: int, offsets: Array, moving: Array, fixed: Array, gradient: Array, out: Array) -> None:
    ny, nz = fixed.shape[1], fixed.shape[2]
    for row in range(start * ny, stop * ny):
        x, y = row // ny, row % ny
        for z in range(nz):
            labels, place, inside = _corners(moving, offsets, x, y, z)
            target = fixed[x, y, z]
            if target >= 0 and not _all_alike(labels):
                dx = dy = dz = 0.0
                for corner in range(8):
                    (u, v, w), value = _shares(corner, place), gradient[labels[corner], int(labels[corner] == target)]
                    dx += value * v * w if corner & 4 else -value * v * w
                    dy += value * u * w if corner & 2 else -value * u * w
                    dz += value * u * v if corner & 1 else -value * u * v
                out[x, y, z, 0], out[x, y, z, 1], out[x, y, z, 2] = dx * inside[0], dy * inside[1], dz * inside[2]
