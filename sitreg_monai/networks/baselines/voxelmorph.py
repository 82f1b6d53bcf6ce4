"""MONAI's VoxelMorph behind SITReg's interface."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ...ops.tensors import overhang, padded
from ..prediction import Prediction
from .parts import cropped, start_at_identity


class VoxelMorphBaseline(nn.Module):
    """MONAI's VoxelMorph with its default U-Net, predicting displacements, for images of any size.

    VoxelMorph has no inverse. Its place is taken by the prediction for the swapped pair, so the inverse error
    of this network is its cycle error.

    Args:
        spatial_dims: 2 or 3.
        in_channels: channels of one image.
        checkpointing: recompute activations in the backward pass instead of keeping them.
    """

    __jit_ignored_attributes__ = ("architecture",)

    def __init__(self, spatial_dims: int = 3, in_channels: int = 1, *, checkpointing: bool = False) -> None:
        from monai.networks.nets import VoxelMorphUNet  # here, so that SITReg alone does not wait for MONAI

        super().__init__()
        self.spatial_dims = spatial_dims
        self.in_channels = in_channels
        self.checkpointing = checkpointing
        self.architecture: dict[str, Any] = {"spatial_dims": spatial_dims, "in_channels": in_channels}
        self.backbone = VoxelMorphUNet(spatial_dims, 2 * in_channels, 32, (16, 32, 32, 32, 32, 32), (16, 16))
        start_at_identity(self.backbone)

    def forward(self, pair: Tensor) -> Tensor:
        """From ``pair``, moving first, to its field and that of the swapped pair: ``(B, 2n, *spatial)``."""
        return torch.cat([self._field(pair), self._field(pair.roll(self.in_channels, dims=1))], dim=1)

    def predict(self, pair: Tensor) -> Prediction:
        """Like :meth:`forward`, with the fields of ``pair`` apart."""
        return Prediction.of_fields(*self(pair).chunk(2, dim=1))

    def _field(self, pair: Tensor) -> Tensor:
        amounts = overhang(pair, 16)
        if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
            return cropped(checkpoint(self.backbone, padded(pair, amounts), use_reentrant=False), amounts)
        return cropped(self.backbone(padded(pair, amounts)), amounts)
