"""What the baselines share."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ...ops.tensors import channels_last, full_precision, overhang, padded

SLOPE = 0.2  # of the leaky rectifiers


def cropped(volume: Tensor, amounts: list[int]) -> Tensor:
    return channels_last(full_precision(F.pad(volume, [-amount for amount in amounts])))


def start_at_identity(network: nn.Module) -> None:
    """Make the last layer's weights tiny."""
    last = [module for module in network.modules() if hasattr(module, "weight")][-1]
    for parameter in last.parameters():
        nn.init.normal_(parameter, std=1e-5)


def keep_variance(network: nn.Module) -> None:
    """He's initialisation. With PyTorch's, the images fade in a few layers that have no normalisation."""
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.Conv3d | nn.ConvTranspose2d | nn.ConvTranspose3d):
            nn.init.kaiming_normal_(layer.weight, SLOPE)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)


def check_sizes(spatial_dims: int, channels: Sequence[int], least_levels: int) -> None:
    if spatial_dims not in (2, 3):
        raise ValueError(f"Expected spatial_dims 2 or 3, got {spatial_dims!r}.")
    if not isinstance(channels, Sequence) or len(channels) < least_levels or min(channels) < 1:
        raise ValueError(f"Expected channels to list at least {least_levels} positive widths, got {channels!r}.")


class FieldUNet(nn.Module):
    """MONAI's ``UNet`` from full resolution down, for images of any size. Its output starts near zero."""

    def __init__(
        self, spatial_dims: int, in_channels: int, out_channels: int, channels: Sequence[int], checkpointing: bool
    ) -> None:
        from monai.networks.nets import UNet  # here, so that SITReg alone does not wait for MONAI

        super().__init__()
        plain: dict[str, Any] = {"act": ("leakyrelu", {"negative_slope": SLOPE}), "norm": None}
        strides = [1] + [2] * (len(channels) - 1)
        self.multiple = 2 ** (len(channels) - 1)
        self.checkpointing = checkpointing
        self.layers = nn.Sequential(
            UNet(spatial_dims, in_channels, channels[0], [*channels, channels[-1]], strides, **plain),
            nn.LeakyReLU(SLOPE),
            (nn.Conv2d if spatial_dims == 2 else nn.Conv3d)(channels[0], out_channels, 3, padding=1),
        )
        keep_variance(self.layers)
        start_at_identity(self.layers)

    def forward(self, images: Tensor) -> Tensor:
        amounts = overhang(images, self.multiple)
        if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
            return cropped(checkpoint(self.layers, padded(images, amounts), use_reentrant=False), amounts)
        return cropped(self.layers(padded(images, amounts)), amounts)
