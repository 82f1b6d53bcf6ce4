"""The paper's ``u`` (Section 3.4): convolutions that compare two feature maps, in both orders at once."""

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..ops.matrices import solve
from ..ops.sampling import identity_grid
from ..ops.tensors import channels_last, full_precision, is_recording
from .shortcuts import CONVOLUTIONS
from .slabs import compared_in_slabs, takes_slabs
from .updates import control_point_limit


class Comparison(nn.Module):
    """A small network of ``(z1, z2)``, evaluated for that order and for ``(z2, z1)``.

    It may take ``odd`` channels more, which change sign with the order. They say what differences between neighbours
    would, so the sum of the features is then read at one cell alone.
    """

    def __init__(
        self, spatial_dims: int, in_channels: int, width: int, out_channels: int, checkpointing: bool, odd: int = 0
    ) -> None:
        super().__init__()
        convolution = CONVOLUTIONS[spatial_dims]
        self.checkpointing = checkpointing
        self.of_difference = convolution(in_channels + odd, width, 3, padding=1, bias=False)
        self.of_sum = convolution(in_channels, width, 1 if odd else 3, padding=0 if odd else 1)
        self.hidden = convolution(width, width, 3, padding=1)
        # Without a bias, which would cancel between the orders, and small, so that training starts near the identity.
        self.output = convolution(width, out_channels, 1, bias=False)
        nn.init.normal_(self.output.weight, std=0.01)

    def forward(self, z1: Tensor, z2: Tensor, odd: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
            return checkpoint(self._both_orders, z1, z2, odd, use_reentrant=False)
        if not torch.jit.is_scripting() and odd is None and takes_slabs(z1):
            return compared_in_slabs(self, z1, z2)
        return self._both_orders(z1, z2, odd)

    def _both_orders(self, z1: Tensor, z2: Tensor, odd: Tensor | None) -> tuple[Tensor, Tensor]:
        difference = z1 - z2 if odd is None else torch.cat([z1 - z2, odd], dim=1)
        # The first layer is linear, so its two halves serve both orders.
        odd_part = self.of_difference(channels_last(difference))
        even_part = self.of_sum(channels_last(z1 + z2))
        return self._finish(even_part + odd_part), self._finish(even_part.sub_(odd_part))

    def _finish(self, first_layer: Tensor) -> Tensor:
        return full_precision(self.output(self.hidden(first_layer.relu_()).relu_()))


class ControlPointHead(nn.Module):
    """The control points, in voxels, of ``u(z1, z2)`` and ``u(z2, z1)`` at one ``level``: steps 1 to 3 of ``u``."""

    def __init__(
        self, spatial_dims: int, level: int, in_channels: int, width: int, checkpointing: bool, odd: int = 0
    ) -> None:
        super().__init__()
        self.level = level
        self.limit = control_point_limit(spatial_dims, level)
        self.comparison = Comparison(spatial_dims, in_channels, width, spatial_dims, checkpointing, odd)

    def forward(self, z1: Tensor, z2: Tensor) -> tuple[Tensor, Tensor]:
        one_way, other_way = self.comparison(z1, z2)
        return self._bounded(one_way), self._bounded(other_way)

    def _bounded(self, values: Tensor) -> Tensor:
        """``γ · tanh``, with the ``γ`` of Equation 9. It works in place where no gradient is needed."""
        if values.requires_grad or (not torch.jit.is_scripting() and is_recording()):
            return self.limit * values.tanh()
        return values.tanh_().mul_(self.limit)


class AffineHead(nn.Module):
    """The logarithm of the half-way affine map of voxels, ``(B, n + 1, n + 1)``; swapping the inputs negates it.

    Each cell votes for a velocity and says how sure it is. The affine velocity is their weighted least-squares
    fit, so nothing depends on the size of the image.
    """

    def __init__(self, spatial_dims: int, level: int, in_channels: int, width: int) -> None:
        super().__init__()
        self.cell = float(2**level)
        self.comparison = Comparison(spatial_dims, in_channels, width, spatial_dims + 1, checkpointing=False)

    def forward(self, z1: Tensor, z2: Tensor) -> Tensor:
        one_way, other_way = self.comparison(z1, z2)
        votes = self.cell * (one_way - other_way)[:, :-1].flatten(2)
        weights = (one_way + other_way)[:, -1:].flatten(2).softmax(dim=2)
        centres = (identity_grid(list(z1.shape[2:]), votes).flatten(2) + 0.5) * self.cell - 0.5

        # Products are spelt out, because autocast would take a matrix product to half precision.
        centroid = (weights * centres).sum(2, keepdim=True)
        drift = (weights * votes).sum(2, keepdim=True)
        arms = centres - centroid
        spread = ((weights * arms).unsqueeze(2) * arms.unsqueeze(1)).sum(3)
        torque = ((weights * arms).unsqueeze(2) * votes.unsqueeze(1)).sum(3)
        own_spread = self.cell**2 / 12 * torch.eye(votes.shape[1], device=votes.device)
        linear = solve(list((spread + own_spread).unsqueeze(3).unbind(2)), torque).transpose(1, 2)
        rows = torch.cat([linear, drift - (linear * centroid.transpose(1, 2)).sum(2, keepdim=True)], dim=2)
        return torch.cat([rows, torch.zeros_like(rows[:, :1])], dim=1)
