"""A head that searches for each cell's counterpart in a cost volume.

The cost volume is that of PWC-Net (Sun et al., 2018), and its soft argmax that of VFA (Liu et al., 2024).
"""

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ...ops.costs import cost_volume, expected_displacement
from ...ops.separable import softened
from ...ops.tensors import channels_last, full_precision
from ..encoder import ResidualBlock
from ..shortcuts import CONVOLUTIONS
from ..updates import control_point_limit
from .hints import Hints, feature_hint

GROUPS = 2  # of features, which are compared apart, so that one can keep the sign of a contrast and one ignore it


class SearchingHead(nn.Module):
    """Gives what the paper's head gives, mostly by weighing hints cell by cell.

    It adds its own to the ``fields`` and ``scalars`` that it is given: each group's force, and its best displacement
    within ``radius`` cells.
    """

    def __init__(
        self,
        spatial_dims: int,
        level: int,
        in_channels: int,
        width: int,
        radius: int,
        fields: int,
        scalars: int,
        checkpointing: bool,
    ) -> None:
        super().__init__()
        convolution = CONVOLUTIONS[spatial_dims]
        self.level = level
        self.limit = control_point_limit(spatial_dims, level)
        self.radius = radius
        self.groups = GROUPS
        self.checkpointing = checkpointing
        fields += GROUPS * (2 if radius else 1)
        opposites = GROUPS * ((2 * radius + 1) ** spatial_dims // 2)
        self.of_fields = convolution(fields * spatial_dims, width, 3, padding=1, bias=False)
        self.of_differences = convolution(in_channels + opposites, width, 1, bias=False)
        self.of_sums = convolution(2 * in_channels + opposites + scalars, width, 1)
        self.hidden = nn.Sequential(
            convolution(width, width, 3, padding=1),
            nn.ReLU(inplace=True),
            *(ResidualBlock(spatial_dims, width, 0) for _ in range(min(level, 2))),
        )
        self.output = convolution(width, spatial_dims + fields, 1, bias=False)
        nn.init.normal_(self.output.weight, std=0.003)
        self.shares = nn.Parameter(torch.full([fields], 0.15))
        self.log_sharpness = nn.Parameter(torch.tensor([2.5])) if radius else None

    def forward(self, z1: Tensor, z2: Tensor, hints: Hints) -> tuple[Tensor, Tensor]:
        if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
            return checkpoint(self._both_orders, z1, z2, hints, use_reentrant=False)
        return self._both_orders(z1, z2, hints)

    def _both_orders(self, z1: Tensor, z2: Tensor, hints: Hints) -> tuple[Tensor, Tensor]:
        a = self._in_groups(z1)
        b = self._in_groups(z2)
        fields = hints.fields + [self._side_by_side(feature_hint(a, b))]
        differences = [2 * (z1 - z2)]
        sums = [z1 + z2, 8 * (z1 * z2)] + hints.scalars
        if self.log_sharpness is not None:
            costs = softened(cost_volume(a, b, self.radius))
            fields.append(self._side_by_side(expected_displacement(self.log_sharpness.exp() * costs, self.radius)))
            half = costs.shape[1] // 2
            there = costs[:, :half]
            back = costs[:, half + 1 :].flip(1)
            differences.append(self._side_by_side(3 * (there - back)))
            sums.append(self._side_by_side(there + back - 2 * costs[:, half : half + 1]))
        stacked = torch.cat(fields, dim=1)
        # The first layer is linear, so its two halves serve both orders.
        odd = self.of_fields(channels_last(stacked)) + self.of_differences(channels_last(torch.cat(differences, dim=1)))
        even = self.of_sums(channels_last(torch.cat(sums, dim=1)))
        return self._control_points(even + odd, stacked), self._control_points(even - odd, -stacked)

    def _control_points(self, first_layer: Tensor, fields: Tensor) -> Tensor:
        n = fields.dim() - 2
        output = full_precision(self.output(self.hidden(first_layer.relu_()))).contiguous()
        shares = output[:, n:] + self.shares.reshape([-1] + [1] * n)
        weighed = (shares.unsqueeze(2) * fields.unflatten(1, [-1, n])).sum(dim=1)
        return self.limit * (output[:, :n] + weighed).tanh()

    def _in_groups(self, features: Tensor) -> Tensor:
        """Each group as an item of the batch."""
        return features.unflatten(1, [self.groups, -1]).flatten(0, 1)

    def _side_by_side(self, of_groups: Tensor) -> Tensor:
        return of_groups.unflatten(0, [-1, self.groups]).flatten(1, 2)
