"""The paper's ``h`` (Equation 3): features of one image at every level."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..ops.separable import cell_means
from ..ops.tensors import channels_last, overhang, padded
from .shortcuts import CONVOLUTIONS, GroupNormInPlace
from .slabs import in_slabs, takes_slabs


class Encoder(nn.Module):
    """Level ``k`` has a vector for each cell of ``2**k`` voxels a side. Below ``finest`` it only downsamples.

    Level ``finest`` may take ``cell_channels`` more, which are given for each of its cells.
    """

    def __init__(
        self,
        spatial_dims: int,
        in_channels: int,
        channels: Sequence[int],
        finest: int,
        norm_groups: int,
        checkpointing: bool,
        cell_channels: int = 0,
    ) -> None:
        super().__init__()
        self.finest = finest
        self.checkpointing = checkpointing
        self.levels = nn.ModuleList()
        for level, (before, width) in enumerate(pairwise([in_channels, *channels])):
            entry = _Downsample(spatial_dims, before, width) if level else _Stem(before, width)
            block = ResidualBlock(spatial_dims, width, norm_groups) if level >= finest else nn.Identity()
            self.levels.append(_EncoderLevel(entry, block))
        self.of_cells = CONVOLUTIONS[spatial_dims](cell_channels, channels[finest], 1) if cell_channels else None
        if self.of_cells is not None:
            nn.init.normal_(self.of_cells.weight, std=0.2)

    def forward(self, image: Tensor, on_cells: Tensor | None = None) -> list[Tensor]:
        """The features from level ``finest`` on."""
        features = [image]
        for index, level in enumerate(self.levels):
            added: Tensor | None = None
            if self.of_cells is not None and on_cells is not None and index == self.finest:
                added = self.of_cells(channels_last(on_cells))
            if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
                features.append(checkpoint(level, features[-1], added, use_reentrant=False))
            else:
                features.append(level(features[-1], added))
        return features[1 + self.finest :]


class _EncoderLevel(nn.Module):
    """Features may be added between its entry and its block. Stored weights know those as ``0`` and ``1``."""

    def __init__(self, entry: nn.Module, block: nn.Module) -> None:
        super().__init__()
        self.add_module("0", entry)
        self.add_module("1", block)

    def forward(self, features: Tensor, added: Tensor | None) -> Tensor:
        features = getattr(self, "0")(features)
        return getattr(self, "1")(features if added is None else features + added)


class _Stem(nn.Linear):
    """A 1×1×1 convolution whose result is channels-last even for a one-channel image."""

    def forward(self, image: Tensor) -> Tensor:
        if not torch.jit.is_scripting() and takes_slabs(image):
            return in_slabs(self._mixed, image)
        return self._mixed(image)

    def _mixed(self, image: Tensor) -> Tensor:
        return F.linear(image.movedim(1, -1), self.weight, self.bias).movedim(-1, 1)


class _Downsample(nn.Module):
    def __init__(self, spatial_dims: int, in_channels: int, out_channels: int) -> None:
        super().__init__()
        self.strided = CONVOLUTIONS[spatial_dims](in_channels, out_channels, 2, stride=2)
        self.shortcut = CONVOLUTIONS[spatial_dims](in_channels, out_channels, 1)

    def forward(self, features: Tensor) -> Tensor:
        amounts = overhang(features, 2)
        even = padded(features, amounts) if sum(amounts) > 0 else features
        if not torch.jit.is_scripting() and takes_slabs(features):
            means = torch.cat([cell_means(slab, 2) for slab in features.split(8, 2)], 2)
        else:
            means = cell_means(features, 2)
        return self.shortcut(channels_last(means)).add_(self.strided(even).relu_())


class ResidualBlock(nn.Module):
    def __init__(self, spatial_dims: int, channels: int, norm_groups: int) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for _ in range(2):
            layers += [
                CONVOLUTIONS[spatial_dims](channels, channels, 3, padding=1),
                GroupNormInPlace(norm_groups, channels) if norm_groups else nn.Identity(),
                nn.ReLU(inplace=True),
            ]
        self.layers = nn.Sequential(*layers)

    def forward(self, features: Tensor) -> Tensor:
        change = self.layers(features)
        return features + change if change.requires_grad else change.add_(features)
