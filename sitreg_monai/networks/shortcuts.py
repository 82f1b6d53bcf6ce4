"""Standard layers that take a faster way for large volumes in float32 inference on the CPU."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..ops import fused
from ..ops.tensors import channels_last

_LEAST_VALUES_PER_PLANE = 16_000  # below it, the calls cost more than the shortcuts save


class _Conv3d(nn.Conv3d):
    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting() and self.weight.shape[2] == 3 and _has_shortcut(input):
            return fused.convolve(input, self.weight, self.bias)
        return self._conv_forward(input, self.weight, self.bias)


class GroupNormInPlace(nn.GroupNorm):
    """May overwrite its input."""

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting() and _has_shortcut(input):
            return fused.normalise_groups_(channels_last(input), self.num_groups, self.weight, self.bias, self.eps)
        return F.group_norm(input, self.num_groups, self.weight, self.bias, self.eps)


@torch.jit.unused
def _has_shortcut(input: Tensor) -> bool:
    inferring = not torch.is_grad_enabled() and input.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    large = input.dim() == 5 and input.shape[1] * input.shape[3:].numel() >= _LEAST_VALUES_PER_PLANE
    return inferring and large and fused.handles([input])


CONVOLUTIONS: dict[int, type[nn.Conv2d] | type[nn.Conv3d]] = {2: nn.Conv2d, 3: _Conv3d}
