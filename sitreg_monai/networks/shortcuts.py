"""Standard layers that take a faster way on the CPU. ``benchmarks/speed.py shortcuts`` measures what each gains."""

from collections.abc import Mapping
from types import MappingProxyType

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..ops import fused
from ..ops.tensors import channels_last, full_precision
from .slabs import convolve_slab, convolved_in_slabs, is_large_in_inference, takes_slabs

_LEAST_FOR_ONEDNN = 20_481  # PyTorch's rule for a lone float32 volume, in channels times its first two sizes


class _Conv3d(nn.Conv3d):
    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting() and self.kernel_size[0] == 3:
            if takes_slabs(input):
                return convolved_in_slabs(self, input)
            if _takes_winograd(input):
                return fused.convolve(input, self.weight, self.bias)
            if _misses_onednn(input):
                return self._in_halves(input)
        return self._conv_forward(input, self.weight, self.bias)

    def _in_halves(self, input: Tensor) -> Tensor:
        """A batch of two always goes to oneDNN."""
        size = input.shape[2]
        half = (size + 1) // 2
        planes = F.pad(input.movedim(1, -1), (0, 0, 0, 0, 0, 0, 1, 1 + size % 2))
        halves = convolve_slab(self, torch.cat([planes[:, : half + 2], planes[:, half:]]).movedim(-1, 1))
        return halves.movedim(1, -1).flatten(0, 1)[None, :size].movedim(-1, 1)


class GroupNormInPlace(nn.GroupNorm):
    """Overwrites an input that is taken in slabs."""

    def forward(self, input: Tensor) -> Tensor:
        weight = full_precision(self.weight)
        bias = full_precision(self.bias)
        if not torch.jit.is_scripting() and takes_slabs(input):
            return fused.normalise_groups_(channels_last(input), self.num_groups, weight, bias, self.eps)
        return F.group_norm(input, self.num_groups, weight, bias, self.eps)


def _is_float32(volume: Tensor) -> bool:
    return volume.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


def _takes_winograd(volume: Tensor) -> bool:
    return _is_float32(volume) and is_large_in_inference(volume)


def _misses_onednn(volume: Tensor) -> bool:
    """Whether PyTorch would use its own convolution, which is about five times slower."""
    is_small = len(volume) == 1 and volume.shape[1:4].numel() < _LEAST_FOR_ONEDNN
    return is_small and _is_float32(volume) and fused.handles([volume])


CONVOLUTIONS: Mapping[int, type[nn.Conv2d] | type[nn.Conv3d]] = MappingProxyType({2: nn.Conv2d, 3: _Conv3d})
