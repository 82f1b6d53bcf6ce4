"""The products of :mod:`sitreg_monai.ops.costs`, without an array for each channel and displacement."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from .runtime import in_parallel, kernel

Array = np.ndarray


def shifted_products(padded: Tensor, still: Tensor) -> Tensor:
    """Summed over the channels, for each place of ``still`` inside ``padded``: ``(B, places, *spatial)``."""
    if still.dim() == 5:
        return _Products.apply(padded.contiguous(), still.contiguous())
    return shifted_products(padded.unsqueeze(3), still.unsqueeze(3)).squeeze(3)


class _Products(Function):
    @staticmethod
    def forward(ctx: Any, padded: Tensor, still: Tensor) -> Tensor:
        ctx.save_for_backward(padded, still)
        places = [outer - inner + 1 for outer, inner in zip(padded.shape[2:], still.shape[2:], strict=True)]
        out = still.new_zeros(len(still), *places, *still.shape[2:])
        in_parallel(
            _products, still.shape[2], out.numel(), padded.detach().numpy(), still.detach().numpy(), out.numpy()
        )
        ctx.shape = out.shape
        return out.flatten(1, 3)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        padded, still = ctx.saved_tensors
        of_padded = torch.zeros_like(padded)
        of_still = torch.zeros_like(still)
        tensors = padded, still, gradient.contiguous().view(ctx.shape), of_padded, of_still
        in_parallel(_gradients, still.shape[1], gradient.numel(), *(x.detach().numpy() for x in tensors))
        return of_padded, of_still


@kernel
def _products(start: int, stop: int, padded: Array, still: Array, out: Array) -> None:
    for item, plane, y in np.ndindex(len(still), stop - start, still.shape[3]):
        x = start + plane
        for i, j, k in np.ndindex(out.shape[1], out.shape[2], out.shape[3]):
            total = out[item, i, j, k, x, y]
            for channel in range(still.shape[1]):
                shifted = padded[item, channel, x + i, y + j, k:]
                own = still[item, channel, x, y]
                for z in range(len(own)):
                    total[z] += shifted[z] * own[z]


@kernel
def _gradients(
    start: int, stop: int, padded: Array, still: Array, gradient: Array, of_padded: Array, of_still: Array
) -> None:
    for item, offset, x, y in np.ndindex(len(still), stop - start, still.shape[2], still.shape[3]):
        channel = start + offset
        own = still[item, channel, x, y]
        of_own = of_still[item, channel, x, y]
        for i, j, k in np.ndindex(gradient.shape[1], gradient.shape[2], gradient.shape[3]):
            incoming = gradient[item, i, j, k, x, y]
            shifted = padded[item, channel, x + i, y + j, k:]
            of_shifted = of_padded[item, channel, x + i, y + j, k:]
            for z in range(len(own)):
                of_own[z] += incoming[z] * shifted[z]
            for z in range(len(own)):
                of_shifted[z] += incoming[z] * own[z]
