"""Standard layers that take a faster way on the CPU: for large volumes in inference, and for small ones always."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..ops import fused
from ..ops.tensors import channels_last, full_precision

_LEAST_VALUES_PER_PLANE = 16_000  # below it, the calls cost more than the shortcuts save
_SLAB = 8  # planes
_LEAST_FOR_ONEDNN = 20_481  # PyTorch's rule for a lone float32 volume, in channels times its first two sizes


class _Conv3d(nn.Conv3d):
    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting() and self.weight.shape[2] == 3 and has_shortcut(input):
            return self._shortcut(input)
        if not torch.jit.is_scripting() and self._misses_onednn(input):
            return self._as_product(input) if self.kernel_size[0] == 1 else self._in_halves(input)
        return self._conv_forward(input, self.weight, self.bias)

    @torch.jit.unused
    def _shortcut(self, input: Tensor) -> Tensor:
        if not torch.is_autocast_enabled("cpu"):
            return fused.convolve(input, self.weight, self.bias)
        out = _empty((len(input), self.out_channels, *input.shape[2:]), torch.bfloat16)
        for slab, place in zip(slabs_of(input), out.split(_SLAB, 2), strict=True):
            place.copy_(convolve_slab(self, slab))
        return out

    @torch.jit.unused
    def _misses_onednn(self, input: Tensor) -> bool:
        """Whether PyTorch would use its own convolution, which is about five times slower."""
        if torch.is_autocast_enabled("cpu") or input.dtype != torch.float32 or not fused.handles([input]):
            return False
        small = len(input) == 1 and input.shape[1:4].numel() < _LEAST_FOR_ONEDNN
        return self.kernel_size[0] == 1 or (self.kernel_size[0] == 3 and small)

    @torch.jit.unused
    def _as_product(self, input: Tensor) -> Tensor:
        return F.linear(input.movedim(1, -1), self.weight.flatten(1), self.bias).movedim(-1, 1)

    @torch.jit.unused
    def _in_halves(self, input: Tensor) -> Tensor:
        """A batch of two always goes to oneDNN."""
        size = input.shape[2]
        half = (size + 1) // 2
        planes = F.pad(input.movedim(1, -1), (0, 0, 0, 0, 0, 0, 1, 1 + size % 2))
        halves = convolve_slab(self, torch.cat([planes[:, : half + 2], planes[:, half:]]).movedim(-1, 1))
        return halves.movedim(1, -1).flatten(0, 1)[None, :size].movedim(-1, 1)


class GroupNormInPlace(nn.GroupNorm):
    """May overwrite its input."""

    def forward(self, input: Tensor) -> Tensor:
        weight = full_precision(self.weight)
        bias = full_precision(self.bias)
        if not torch.jit.is_scripting() and has_shortcut(input):
            return fused.normalise_groups_(channels_last(input), self.num_groups, weight, bias, self.eps)
        return F.group_norm(input, self.num_groups, weight, bias, self.eps)


@torch.jit.unused
def has_shortcut(input: Tensor) -> bool:
    if torch.is_autocast_enabled("cpu"):
        suits = torch.get_autocast_dtype("cpu") == torch.bfloat16 and input.dtype != torch.float64
    else:
        suits = input.dtype == torch.float32
    large = input.dim() == 5 and input.shape[1] * input.shape[3:].numel() >= _LEAST_VALUES_PER_PLANE
    return not torch.is_grad_enabled() and suits and large and input.shape[2] > _SLAB and fused.handles([input])


@torch.jit.unused
def takes_slabs(input: Tensor) -> bool:
    """In bfloat16. Float32 gains more by Winograd's form, which takes a whole volume."""
    return torch.is_autocast_enabled("cpu") and has_shortcut(input)


def slabs_of(volume: Tensor) -> Iterator[Tensor]:
    """Each with a plane more at both ends, which is 0 beyond the volume."""
    size = volume.shape[2]
    for start in range(0, size, _SLAB):
        slab = volume[:, :, max(start - 1, 0) : start + _SLAB + 1]
        missing = (int(start == 0), int(start + _SLAB >= size))
        yield channels_last(F.pad(slab, (0, 0, 0, 0, *missing))) if any(missing) else slab


def convolve_slab(layer: nn.Conv2d | nn.Conv3d, slab: Tensor) -> Tensor:
    return F.conv3d(channels_last(slab), layer.weight, layer.bias, padding=(0, 1, 1))


def in_slabs(function: Callable[[Tensor], Tensor], volume: Tensor) -> Tensor:
    """A ``function`` that takes each voxel on its own."""
    first = function(volume[:, :, :1])
    out = _empty((*first.shape[:2], *volume.shape[2:]), first.dtype)
    for slab, place in zip(volume.split(_SLAB, 2), out.split(_SLAB, 2), strict=True):
        place.copy_(function(slab))
    return out


@torch.jit.unused
def widened(volume: Tensor) -> Tensor:
    return _empty(volume.shape, torch.float32).copy_(volume)


def joined(slabs: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    sizes = [slab.shape[2] for slab in slabs]
    out = _empty((*slabs[0].shape[:2], sum(sizes), *slabs[0].shape[3:]), dtype)
    for slab, place in zip(slabs, out.split(sizes, 2), strict=True):
        place.copy_(slab)
    return out


def _empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Channels-last. NumPy asks for huge pages, which are far quicker to fill than PyTorch's small ones."""
    memory = np.empty((shape[0], *shape[2:], shape[1]), f"i{dtype.itemsize}")
    return torch.from_numpy(memory).view(dtype).movedim(-1, 1)


CONVOLUTIONS: Mapping[int, type[nn.Conv2d] | type[nn.Conv3d]] = MappingProxyType({2: nn.Conv2d, 3: _Conv3d})
