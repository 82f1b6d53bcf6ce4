"""Conditional LapIRN, written from its description."""

import math
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ...ops.sampling import warp
from ...ops.separable import cell_means, field_on_voxels
from ...ops.tensors import channels_last, full_precision, overhang, padded
from ..prediction import Prediction
from .parts import SLOPE, check_sizes, cropped, keep_variance, start_at_identity

_LEVELS = 3
_BLOCKS = 5
_CODE = 32
_GOLDEN = (5**0.5 - 1) / 2


class CLapIRNBaseline(nn.Module):
    """A re-implementation of conditional LapIRN (Mok and Chung, MICCAI 2020 and 2021). It is not its authors' code.

    Three residual networks work on an image pyramid, and each adds to the upsampled displacements of the last. The
    smoothness weight is an input: ``stiffness``, from 0.1 to 10, is its ratio to the loss's ``smoothness``. There is
    no inverse, so its place is taken by the prediction for the swapped pair.

    Args:
        spatial_dims: 2 or 3.
        in_channels: channels of one image.
        width: channels of each of the three networks.
        checkpointing: recompute activations in the backward pass instead of keeping them.

    Example:
        >>> CLapIRNBaseline(spatial_dims=2)(torch.rand(1, 2, 30, 41), stiffness=3.0).shape
        torch.Size([1, 4, 30, 41])
    """

    __jit_ignored_attributes__ = ("architecture",)
    draws: Tensor

    def __init__(
        self, spatial_dims: int = 3, in_channels: int = 1, *, width: int = 32, checkpointing: bool = False
    ) -> None:
        super().__init__()
        check_sizes(spatial_dims, [width], least_levels=1)
        self.spatial_dims = spatial_dims
        self.in_channels = in_channels
        self.checkpointing = checkpointing
        self.architecture: dict[str, Any] = {"spatial_dims": spatial_dims, "in_channels": in_channels, "width": width}
        self.stiffness_range = (0.1, 10.0)
        self.levels = nn.ModuleList(_PyramidLevel(spatial_dims, in_channels, width) for _ in range(_LEVELS))
        self.register_buffer("draws", torch.zeros((), dtype=torch.long))

    def forward(self, pair: Tensor, stiffness: float = 1.0) -> Tensor:
        """From ``pair``, moving first, to its field and that of the swapped pair at ``stiffness``."""
        least, most = self.stiffness_range
        if not least <= stiffness <= most:
            raise ValueError(f"Expected a stiffness from {least} to {most}, got {stiffness}.")
        cell = 1 << len(self.levels)
        amounts = overhang(pair, 2 * cell)  # normalisation needs more than one cell
        pairs = padded(torch.cat([pair, pair.roll(self.in_channels, dims=1)]), amounts)
        condition = pairs.new_full([1, 1], math.log10(stiffness))
        field: Tensor | None = None
        features: Tensor | None = None
        for level in self.levels:
            cell = cell // 2
            if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
                field, features = checkpoint(
                    level, cell_means(pairs, cell), field, features, condition, use_reentrant=False
                )
            else:
                field, features = level(cell_means(pairs, cell), field, features, condition)
        assert field is not None
        return torch.cat(cropped(field, amounts).chunk(2), dim=1)

    def predict(self, pair: Tensor, stiffness: float | None = None) -> Prediction:
        """Like :meth:`forward` on ``pair``. Without a ``stiffness`` it takes 1, or in training a new one each time."""
        if stiffness is None:
            stiffness = self._draw() if self.training else 1.0
        return replace(Prediction.of_fields(*self(pair, stiffness).chunk(2, dim=1)), stiffness=stiffness)

    def _draw(self) -> float:
        """Spread evenly on a logarithmic scale. The count is among the weights, so a resumed run goes on alike."""
        self.draws = self.draws + 1
        least, most = self.stiffness_range
        return least * (most / least) ** (int(self.draws) * _GOLDEN % 1)


class _PyramidLevel(nn.Module):
    """Its residual blocks work at half the resolution of its images."""

    def __init__(self, spatial_dims: int, in_channels: int, width: int) -> None:
        super().__init__()
        convolution, transposed = (
            (nn.Conv2d, nn.ConvTranspose2d) if spatial_dims == 2 else (nn.Conv3d, nn.ConvTranspose3d)
        )
        narrow = -(-width // 2)
        self.entry = nn.Sequential(
            convolution(2 * in_channels + spatial_dims, narrow, 3, padding=1), nn.LeakyReLU(SLOPE)
        )
        self.down = convolution(narrow, width, 3, stride=2, padding=1)
        self.mapping = nn.Sequential(
            nn.Linear(1, _CODE), nn.LeakyReLU(SLOPE), nn.Linear(_CODE, _CODE), nn.LeakyReLU(SLOPE)
        )
        self.blocks = nn.ModuleList(_ConditionalBlock(convolution, width) for _ in range(_BLOCKS))
        self.up = nn.Sequential(nn.LeakyReLU(SLOPE), transposed(width, width, 2, stride=2))
        self.output = nn.Sequential(
            convolution(width + narrow, narrow, 3, padding=1),
            nn.LeakyReLU(SLOPE),
            convolution(narrow, spatial_dims, 3, padding=1),
        )
        keep_variance(nn.ModuleList([self.entry, self.down, self.output]))
        start_at_identity(self.output)

    def forward(
        self, pair: Tensor, coarse_field: Tensor | None, coarse_features: Tensor | None, condition: Tensor
    ) -> tuple[Tensor, Tensor]:
        moving, fixed = pair.chunk(2, dim=1)
        shape = list(pair.shape[2:])
        if coarse_field is None:
            field = pair.new_zeros([len(pair), len(shape)] + shape)
        else:
            field = field_on_voxels(coarse_field, 2, shape)
        fine = self.entry(channels_last(torch.cat([warp(moving, field), fixed, field], dim=1)))
        features = self.down(fine)
        code = self.mapping(condition)
        features = features if coarse_features is None else features + coarse_features
        for block in self.blocks:
            features = block(features, code)
        features = self.up(features)
        return field + full_precision(self.output(torch.cat([features, fine], dim=1))), features


class _ConditionalBlock(nn.Module):
    """A residual block whose instance normalisation takes its scale and shift from the smoothness weight's code."""

    def __init__(self, convolution: type[nn.Conv2d] | type[nn.Conv3d], width: int) -> None:
        super().__init__()
        self.styles = nn.ModuleList(nn.Linear(_CODE, 2 * width) for _ in range(2))
        self.layers = nn.ModuleList(
            nn.Sequential(nn.LeakyReLU(SLOPE), convolution(width, width, 3, padding=1, bias=False)) for _ in range(2)
        )

    def forward(self, features: Tensor, code: Tensor) -> Tensor:
        change = features
        for style, layer in zip(self.styles, self.layers):  # noqa: B905  (TorchScript's zip takes no strict)
            scale, shift = style(code)[0].to(change.dtype).chunk(2)
            change = layer(F.group_norm(change, len(scale), 1 + scale, shift))
        return features + change
