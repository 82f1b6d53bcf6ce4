"""Convolutions by the number of spatial dimensions."""

import torch
from torch import Tensor, nn

from ..ops import fused

_LEAST_WORK_PER_PLANE = 1.5e6  # multiplications for one tap; below it, the calls cost more than Winograd saves


class _Conv3d(nn.Conv3d):
    """Takes Winograd's shortcut for large volumes in float32 inference on the CPU."""

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting() and self._has_shortcut(input):
            return fused.convolve(input, self.weight, self.bias)
        return self._conv_forward(input, self.weight, self.bias)

    @torch.jit.unused
    def _has_shortcut(self, input: Tensor) -> bool:
        exact = input.dtype == self.weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        large = self.weight.shape[:2].numel() * input.shape[3:].numel() >= _LEAST_WORK_PER_PLANE
        return (
            self.kernel_size == (3, 3, 3) and exact and large and not torch.is_grad_enabled() and fused.handles([input])
        )


CONVOLUTIONS: dict[int, type[nn.Conv2d] | type[nn.Conv3d]] = {2: nn.Conv2d, 3: _Conv3d}
