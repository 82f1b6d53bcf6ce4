"""SYMNet, written from its description."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...geometry import Deformation
from ...ops.sampling import compose, integrate
from ..prediction import Prediction
from .parts import FieldUNet, check_sizes


class SYMNetBaseline(nn.Module):
    """A re-implementation of SYMNet (Mok and Chung, CVPR 2020). It is not its authors' code.

    One U-Net gives two velocity fields, which take the images half-way to each other. The two directions of a
    result are inverses by construction, but only the loss asks that swapping the images should swap them.

    Args:
        spatial_dims: 2 or 3.
        in_channels: channels of one image.
        channels: width of the U-Net at each level, finest first.
        checkpointing: recompute activations in the backward pass instead of keeping them.

    Example:
        >>> SYMNetBaseline(spatial_dims=2)(torch.rand(1, 2, 30, 41)).shape
        torch.Size([1, 4, 30, 41])
    """

    __jit_ignored_attributes__ = ("architecture",)

    def __init__(
        self,
        spatial_dims: int = 3,
        in_channels: int = 1,
        *,
        channels: Sequence[int] = (16, 32, 64, 64),
        checkpointing: bool = False,
    ) -> None:
        super().__init__()
        check_sizes(spatial_dims, channels, least_levels=2)
        self.spatial_dims = spatial_dims
        self.in_channels = in_channels
        self.architecture: dict[str, Any] = {
            "spatial_dims": spatial_dims,
            "in_channels": in_channels,
            "channels": list(channels),
        }
        self.unet = FieldUNet(spatial_dims, 2 * in_channels, 2 * spatial_dims, channels, checkpointing)

    def forward(self, pair: Tensor) -> Tensor:
        """From ``pair``, moving first, to the forward and the inverse field: ``(B, 2n, *spatial)``."""
        to_moving, from_moving, to_fixed, from_fixed = self._halves(pair)
        return torch.cat([compose(to_moving, from_fixed), compose(to_fixed, from_moving)], dim=1)

    def predict(self, pair: Tensor) -> Prediction:
        """Like :meth:`forward` on ``pair``, with the half-way deformations."""
        to_moving, from_moving, to_fixed, from_fixed = halves = self._halves(pair)
        fields = compose(to_moving, from_fixed), compose(to_fixed, from_moving)

        def chains(index: int) -> tuple[Deformation, Deformation]:
            own = [half[index, None].detach() for half in halves]
            return Deformation.from_fields(*own[:2]), Deformation.from_fields(*own[2:])

        return Prediction(*fields, fields, lambda _: (to_moving, to_fixed), chains)

    def _halves(self, pair: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each velocity field integrated to the times ½ and −½."""
        first, second = (self.unet(pair) / 2).chunk(2, dim=1)
        return integrate(first), integrate(-first), integrate(second), integrate(-second)
