"""Any network that maps a pair to fields, behind SITReg's interface."""

from typing import Any

from torch import Tensor, nn

from ..errors import InputError
from ..ops import invert
from ..ops.tensors import full_precision
from .kinds import NAMES
from .prediction import Prediction


class WrappedNetwork(nn.Module):
    """For a TorchScript file or a user's own module, whose output is both fields or the forward one alone.

    What such a network does not say about itself, ``spatial_dims`` or ``in_channels``, is ``None``.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        self.architecture: dict[str, Any] = {"module": repr(module)}
        self.spatial_dims: Any = getattr(module, "spatial_dims", None)
        is_ours = getattr(module, "original_name", None) in (kind.__name__ for kind in NAMES)
        self.in_channels: Any = module.in_channels if is_ours else None

    def predict(self, pair: Tensor) -> Prediction:
        fields = self.module(pair)
        n = pair.dim() - 2
        if not isinstance(fields, Tensor) or fields.shape[1] not in (n, 2 * n) or fields.shape[2:] != pair.shape[2:]:
            found = list(fields.shape) if isinstance(fields, Tensor) else type(fields).__name__
            raise InputError(f"network: expected {n} or {2 * n} channels of fields for {list(pair.shape)}, got {found}")
        forward, *inverse = full_precision(fields).split(n, dim=1)
        return Prediction.of_fields(forward, inverse[0] if inverse else invert(forward))
