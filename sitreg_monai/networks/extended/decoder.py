"""A way back from coarse features to fine ones, which may learn to segment."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ...ops.separable import cell_means
from ...ops.tensors import channels_last, full_precision
from ..encoder import ResidualBlock
from ..shortcuts import CONVOLUTIONS

_LEAST_OTHERS = 8  # features beside the probabilities
_CHANNEL_BLOCK = 16  # convolutions cost as much for a part of a block as for all of it


class Decoder(nn.Module):
    """Makes a U-Net of the encoder. The heads then compare a few of its features, and any classes' probabilities.

    It sees one image at a time, like the encoder, so the network stays symmetric. ``summaries`` are the channels
    that each level's head compares, or 0 for a level without one. Each of their ``groups`` is a unit vector.
    """

    def __init__(
        self,
        spatial_dims: int,
        channels: Sequence[int],
        summaries: Sequence[int],
        groups: int,
        classes: int,
        norm_groups: int,
        checkpointing: bool,
    ) -> None:
        super().__init__()
        convolution = CONVOLUTIONS[spatial_dims]
        self.checkpointing = checkpointing
        merges = [_Merge(spatial_dims, fine, coarse, norm_groups) for fine, coarse in pairwise(channels)]
        self.merges = nn.ModuleList(reversed(merges))
        self.classifier = convolution(channels[0], classes, 1) if classes else None
        self.groups = groups
        self.summaries = nn.ModuleList(
            convolution(width, summary - classes, 1) if summary else nn.Identity()
            for width, summary in zip(channels, summaries, strict=True)
        )

    def forward(self, features: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """From the encoder's features, which it uses up, to new ones and any logits at the finest level."""
        decoded = [features.pop()]
        for merge in self.merges:
            if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
                decoded.append(checkpoint(merge, features.pop(), decoded[-1], use_reentrant=False))
            else:
                decoded.append(merge(features.pop(), decoded[-1]))
        logits: list[Tensor] = []
        if self.classifier is not None:
            logits.append(full_precision(self.classifier(decoded[-1])).contiguous())
        probabilities = [x.softmax(dim=1) for x in logits]
        for level, summary in enumerate(self.summaries):
            # Of fixed length: segmenting makes features grow, until they would saturate the heads for good.
            compared = _of_unit_length(summary(decoded.pop()), self.groups)
            if len(probabilities) > 0:
                compared = torch.cat([cell_means(probabilities[0], 1 << level), compared / 2], dim=1)
            features.append(channels_last(compared))
        return features, logits


def summary_width(classes: int) -> int:
    return _CHANNEL_BLOCK * math.ceil((classes + _LEAST_OTHERS) / _CHANNEL_BLOCK)


def _of_unit_length(features: Tensor, groups: int) -> Tensor:
    """``F.normalize`` takes up to three times as long."""
    vectors = full_precision(features).movedim(1, -1).unflatten(-1, [groups, -1])
    return (vectors * (vectors.square().sum(dim=-1, keepdim=True) + 1e-12).rsqrt()).flatten(-2).movedim(-1, 1)


class _Merge(nn.Module):
    def __init__(self, spatial_dims: int, channels: int, coarse_channels: int, norm_groups: int) -> None:
        super().__init__()
        self.narrow = CONVOLUTIONS[spatial_dims](coarse_channels, channels, 1)
        self.block = ResidualBlock(spatial_dims, channels, norm_groups)

    def forward(self, fine: Tensor, coarse: Tensor) -> Tensor:
        context = F.interpolate(self.narrow(coarse), scale_factor=2.0)
        for dim in range(2, fine.dim()):
            context = context.narrow(dim, 0, fine.shape[dim])
        return self.block(channels_last(fine + context))
