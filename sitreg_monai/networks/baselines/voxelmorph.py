"""MONAI's VoxelMorph behind SITReg's interface."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ...ops.tensors import channels_last, full_precision
from ..prediction import Prediction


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
        self.spatial_dims, self.in_channels, self.checkpointing = spatial_dims, in_channels, checkpointing
        self.architecture: dict[str, Any] = {"spatial_dims": spatial_dims, "in_channels": in_channels}
        self.backbone = VoxelMorphUNet(spatial_dims, 2 * in_channels, 32, (16, 32, 32, 32, 32, 32), (16, 16))
        # As in the original VoxelMorph, training starts from the identity.
        output = [module for module in self.modules() if isinstance(module, nn.Conv2d | nn.Conv3d)][-1]
        for parameter in output.parameters():
            nn.init.normal_(parameter, std=1e-5)

    def forward(self, pair: Tensor) -> Tensor:
        """From ``pair``, moving first, to its field and that of the swapped pair: ``(B, 2n, *spatial)``."""
        return torch.cat([self._field(pair), self._field(pair.roll(self.in_channels, dims=1))], dim=1)

    def predict(self, pair: Tensor) -> Prediction:
        """Like :meth:`forward`, with the fields of ``pair`` apart."""
        return Prediction.of_fields(*self(pair).chunk(2, dim=1))

    def _field(self, pair: Tensor) -> Tensor:
        overhang: list[int] = []
        for size in pair.shape[2:]:
            overhang = [0, -size % 16] + overhang
        padded = channels_last(F.pad(pair, overhang, mode="replicate"))
        if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
            field = checkpoint(self.backbone, padded, use_reentrant=False)
        else:
            field = self.backbone(padded)
        return full_precision(F.pad(field, [-amount for amount in overhang]))
