"""The paper's head, with hints."""

import torch
from torch import Tensor, nn

from ..heads import ControlPointHead
from .hints import Hints


class GuidedHead(ControlPointHead):
    """Takes a number of ``fields`` as hints. A learnt share of each goes straight into the control points."""

    def __init__(
        self, spatial_dims: int, level: int, in_channels: int, width: int, checkpointing: bool, fields: int
    ) -> None:
        super().__init__(spatial_dims, level, in_channels, width, checkpointing, fields * spatial_dims)
        self.shares = nn.Parameter(torch.full([fields], 0.4))

    def forward(self, z1: Tensor, z2: Tensor, hints: Hints) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        one_way, other_way = self.comparison(z1, z2, torch.cat(hints.fields, dim=1))
        for number, hint in enumerate(hints.fields):
            direct = self.shares[number] * hint
            one_way = one_way + direct
            other_way = other_way - direct
        return self._bounded(one_way), self._bounded(other_way)


class UnguidedHead(ControlPointHead):
    """The paper's head, which is handed hints like the others and has no use for them."""

    def forward(self, z1: Tensor, z2: Tensor, hints: Hints) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        one_way, other_way = self.comparison(z1, z2)
        return self._bounded(one_way), self._bounded(other_way)
