"""The smoothness of a field."""

import torch
from torch import Tensor

from . import fused
from .tensors import check_field, full_precision


def gradient_energy(field: Tensor) -> Tensor:
    """Squared forward differences of ``field`` ``(B, n, *spatial)``, averaged over everything but ``B``."""
    check_field(field)
    field = full_precision(field)
    n = field.shape[1]
    values = field.shape[1:].numel()
    weights = [1 / max(n * values * (size - 1) // size, 1) for size in field.shape[2:]]
    if fused.handles([field]):
        return fused.gradient_energy(field, weights)
    sums = [weight * field.diff(dim=axis + 2).square().flatten(1).sum(1) for axis, weight in enumerate(weights)]
    return torch.stack(sums).sum(dim=0)
