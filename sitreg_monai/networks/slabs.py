"""Large volumes in bfloat16 on the CPU, a few planes at a time, since filling fresh memory is what takes the time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..ops import fused
from ..ops.tensors import channels_last

_LEAST_VALUES_PER_PLANE = 16_000  # below it, the calls cost more than they save
_SLAB = 8  # planes


@torch.jit.unused
def is_large_in_inference(volume: Tensor) -> bool:
    is_large = volume.dim() == 5 and volume.shape[1] * volume.shape[3:].numel() >= _LEAST_VALUES_PER_PLANE
    return not torch.is_grad_enabled() and is_large and volume.shape[2] > _SLAB and fused.handles([volume])


@torch.jit.unused
def takes_slabs(volume: Tensor) -> bool:
    is_bfloat16 = torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu") == torch.bfloat16
    return is_bfloat16 and volume.dtype != torch.float64 and is_large_in_inference(volume)


def for_sampling(features: Tensor) -> Tensor:
    """The same values, in the float32 that sampling would otherwise copy them to more slowly."""
    if not torch.jit.is_scripting() and takes_slabs(features):
        return _empty(features.shape, torch.float32).copy_(features)
    return features


def convolved_in_slabs(layer: nn.Conv3d, volume: Tensor) -> Tensor:
    out = _empty((len(volume), layer.out_channels, *volume.shape[2:]), torch.bfloat16)
    for slab, place in zip(_slabs_of(volume), out.split(_SLAB, 2), strict=True):
        place.copy_(convolve_slab(layer, slab))
    return out


def compared_in_slabs(layers: Any, z1: Tensor, z2: Tensor) -> tuple[Tensor, Tensor]:
    """What a head's comparison gives, with none of its wide ``layers`` ever whole in memory."""
    parts = []
    carried = None
    for a, b in zip(_slabs_of(z1), _slabs_of(z2), strict=True):
        odd = convolve_slab(layers.of_difference, a - b)
        even = convolve_slab(layers.of_sum, a + b)
        first = torch.cat([even + odd, even.sub_(odd)]).relu_()
        carried = torch.cat([torch.zeros_like(first[:, :, :1]) if carried is None else carried[:, :, -2:], first], 2)
        parts.append(layers.output(convolve_slab(layers.hidden, carried).relu_()))
    assert carried is not None
    last = torch.cat([carried[:, :, -2:], torch.zeros_like(carried[:, :, :1])], 2)
    parts.append(layers.output(convolve_slab(layers.hidden, last).relu_()))
    one_way, other_way = _joined(parts, torch.float32).chunk(2)
    return one_way, other_way


def _slabs_of(volume: Tensor) -> Iterator[Tensor]:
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


def _joined(slabs: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    sizes = [slab.shape[2] for slab in slabs]
    out = _empty((*slabs[0].shape[:2], sum(sizes), *slabs[0].shape[3:]), dtype)
    for slab, place in zip(slabs, out.split(sizes, 2), strict=True):
        place.copy_(slab)
    return out


def _empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Channels-last. NumPy asks for huge pages, which are far quicker to fill than PyTorch's small ones."""
    memory = np.empty((shape[0], *shape[2:], shape[1]), f"i{dtype.itemsize}")
    return torch.from_numpy(memory).view(dtype).movedim(-1, 1)
