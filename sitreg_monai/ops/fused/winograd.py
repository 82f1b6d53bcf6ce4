"""A 3×3×3 convolution in half the multiplications: Winograd's F(4, 3) along the first axis.

Six mixtures of input planes, each convolved in 2D, give four output planes. That much stays in the processor's
cache, which the whole volume does not.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .runtime import in_parallel, inlined, kernel

Planes = tuple[np.ndarray, ...]
_WEIGHT_MIXTURES = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


@torch.no_grad()
def convolve(volume: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """``F.conv3d`` with padding 1, for float32 without gradients."""
    source = volume.detach().movedim(1, -1).contiguous().numpy()
    batch, planes, rows, columns, _ = source.shape
    filters = torch.einsum("mx,oixyz->moyzi", _WEIGHT_MIXTURES, weight.detach()).contiguous().movedim(-1, 2)
    # The second mixture enters all four outputs with weight 1, so it can carry the bias.
    biases = [bias if index == 1 else None for index in range(6)]
    out = np.empty((batch, planes, rows, columns, len(weight)), np.float32)
    mixed = np.empty((6, *source.shape[2:]), np.float32)
    zeros, spare = np.zeros(source[0, 0].size, np.float32), np.empty(out[0, 0].size, np.float32)
    for item in range(batch):
        for first in range(0, planes, 4):
            inputs = tuple(source[item, x].ravel() if 0 <= x < planes else zeros for x in range(first - 1, first + 5))
            in_parallel(_mix_inputs, len(zeros), len(zeros), inputs, mixed.reshape(6, -1))
            images = torch.from_numpy(mixed).movedim(-1, 1).split(1)
            products = [F.conv2d(*operands, padding=1) for operands in zip(images, filters, biases, strict=True)]
            flat = tuple(product.movedim(1, -1).contiguous().numpy().ravel() for product in products)
            outputs = tuple(out[item, x].ravel() if x < planes else spare for x in range(first, first + 4))
            in_parallel(_mix_outputs, len(spare), len(spare), flat, outputs)
    return torch.from_numpy(np.moveaxis(out, -1, 1))


@inlined
def _parts(planes: Planes, part: slice) -> Planes:
    return planes[0][part], planes[1][part], planes[2][part], planes[3][part], planes[4][part], planes[5][part]


@kernel
def _mix_inputs(start: int, stop: int, planes: Planes, out: np.ndarray) -> None:
    two, four = np.float32(2), np.float32(4)
    for block in range(start, stop, 4096):
        part = slice(block, min(block + 4096, stop))
        a, b, c, d, e, f = _parts(planes, part)
        m0, m1, m2, m3, m4, m5 = out[0, part], out[1, part], out[2, part], out[3, part], out[4, part], out[5, part]
        for i in range(len(a)):
            m0[i] = four * (a[i] - c[i]) + (e[i] - c[i])
        for i in range(len(a)):
            even, odd = e[i] - four * c[i], d[i] - four * b[i]
            m1[i], m2[i] = even + odd, even - odd
        for i in range(len(a)):
            even, odd = e[i] - c[i], two * (d[i] - b[i])
            m3[i], m4[i] = even + odd, even - odd
        for i in range(len(a)):
            m5[i] = four * (b[i] - d[i]) + (f[i] - d[i])


@kernel
def _mix_outputs(start: int, stop: int, planes: Planes, out: Planes) -> None:
    two, four, eight = np.float32(2), np.float32(4), np.float32(8)
    for block in range(start, stop, 4096):
        part = slice(block, min(block + 4096, stop))
        a, b, c, d, e, f = _parts(planes, part)
        y0, y1, y2, y3 = out[0][part], out[1][part], out[2][part], out[3][part]
        for i in range(len(a)):
            near, far = b[i] + c[i], d[i] + e[i]
            y0[i], y2[i] = a[i] + near + far, near + four * far
        for i in range(len(a)):
            near, far = b[i] - c[i], d[i] - e[i]
            y1[i], y3[i] = near + two * far, near + eight * far + f[i]
