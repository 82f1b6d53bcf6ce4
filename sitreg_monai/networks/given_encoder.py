"""An encoder of the user's choice, in the place of the paper's ``h``."""

from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..ops.tensors import channels_last, overhang, padded

_TRIAL_SIZE = 64


class GivenEncoder(nn.Module):
    """Takes images of any size to a module that gives a list of feature maps, each half the size of the one before.

    It sees one image at a time, so the network keeps its three properties.

    Attributes:
        first: the level of the module's first map: 0 if that has the image's size, 1 if it has half, and so on.
        widths: the channels of each map.
        skipped: how many of the finest maps no head needs.
    """

    def __init__(self, module: nn.Module, spatial_dims: int, in_channels: int, checkpointing: bool) -> None:
        super().__init__()
        self.module = module
        self.in_channels = in_channels
        self.checkpointing = checkpointing
        with torch.no_grad():
            trial = deepcopy(module).to("cpu", torch.float32).eval()
            maps = trial(torch.zeros(1, in_channels, *[_TRIAL_SIZE] * spatial_dims))
        self.first = _first_level(maps, spatial_dims)
        self.widths = [int(features.shape[1]) for features in maps]
        self.skipped = 0

    def forward(self, image: Tensor, on_cells: Tensor | None = None) -> list[Tensor]:
        """Channels that guidance has added to ``image`` are left out, since the module was not made for them."""
        amounts = overhang(image, 1 << (self.first + len(self.widths) - 1))
        whole = padded(image[:, : self.in_channels], amounts).contiguous()
        if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
            maps = checkpoint(self.module, whole, use_reentrant=False)
        else:
            maps = self.module(whole)
        levels: list[Tensor] = []
        for index in range(self.skipped, len(self.widths)):
            features = maps[index]
            cell = 1 << (self.first + index)
            for dim in range(2, image.dim()):
                features = features.narrow(dim, 0, (image.shape[dim] + cell - 1) // cell)
            levels.append(channels_last(features))
        return levels


def _first_level(maps: object, spatial_dims: int) -> int:
    if not isinstance(maps, Sequence) or not maps or not all(isinstance(features, Tensor) for features in maps):
        raise ValueError(f"Expected an encoder that gives a list of feature maps, got {type(maps).__name__}.")
    sizes = [list(features.shape[2:]) for features in maps]
    first = (_TRIAL_SIZE // sizes[0][0]).bit_length() - 1
    if first < 0 or sizes != [[_TRIAL_SIZE >> (first + index)] * spatial_dims for index in range(len(maps))]:
        raise ValueError(
            f"Expected feature maps from the finest on, each half the size of the one before. For {_TRIAL_SIZE} "
            f"voxels a side, the encoder gave {sizes}."
        )
    return first
