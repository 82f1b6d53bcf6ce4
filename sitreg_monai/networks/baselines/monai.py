"""Any of MONAI's networks behind SITReg's interface, in a form that a model file can describe."""

import inspect
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ...ops.tensors import constant, full_precision, overhang, padded
from ..blueprints import class_named
from ..prediction import Prediction
from .parts import cropped

_LARGEST_MULTIPLE = 64


class MonaiBaseline(nn.Module):
    """A network that maps a pair to a field in voxels, such as ``RegUNet``, ``LocalNet``, ``VoxelMorph`` or ``UNet``.

    It takes images of any size. If the network gives one field, the prediction for the swapped pair takes the place of
    the inverse. The training workflow makes one of any other ``network_def``.

    Args:
        spatial_dims: 2 or 3.
        in_channels: channels of one image.
        network: the dotted name of its ``class``, and its arguments, which may be such dictionaries in turn. A class
            that is not MONAI's must have been imported, since a model file never imports anything else.
        multiple: of which the network needs its sizes. By default that is found by trial.
        checkpointing: recompute activations in the backward pass instead of keeping them.

    Example:
        >>> sizes = {"spatial_dims": 2, "in_channels": 2, "out_channels": 2, "channels": [4, 8], "strides": [2]}
        >>> MonaiBaseline(2, network={"class": "monai.networks.nets.UNet", **sizes})(torch.rand(1, 2, 9, 14)).shape
        torch.Size([1, 4, 9, 14])
    """

    __jit_ignored_attributes__ = ("architecture",)
    size: list[int]

    def __init__(
        self,
        spatial_dims: int = 3,
        in_channels: int = 1,
        *,
        network: Mapping[str, Any],
        multiple: int | None = None,
        checkpointing: bool = False,
    ) -> None:
        super().__init__()
        self.spatial_dims = spatial_dims
        self.in_channels = in_channels
        self.checkpointing = checkpointing
        built = _built(network)
        required = [x for x in inspect.signature(built.forward).parameters.values() if x.default is x.empty]
        self.backbone = _OfTwoImages(built) if len(required) == 2 else built
        fixed_size = network.get("image_size") or network.get("img_size") or []
        self.size = list(fixed_size) if isinstance(fixed_size, Sequence) else [fixed_size] * spatial_dims
        self.multiple = multiple or (1 if self.size else self._least_multiple())
        self.architecture: dict[str, Any] = {
            "spatial_dims": spatial_dims,
            "in_channels": in_channels,
            "network": dict(network),
            "multiple": self.multiple,
        }

    def forward(self, pair: Tensor) -> Tensor:
        """From ``pair``, moving first, to both fields ``(B, 2n, *spatial)``."""
        fields = self._fields(pair)
        if fields.shape[1] == 2 * self.spatial_dims:
            return fields
        return torch.cat([fields, self._fields(pair.roll(self.in_channels, dims=1))], dim=1)

    def predict(self, pair: Tensor) -> Prediction:
        """Like :meth:`forward`, with the fields of ``pair`` apart."""
        return Prediction.of_fields(*self(pair).chunk(2, dim=1))

    def _fields(self, pair: Tensor) -> Tensor:
        if len(self.size) == 0:
            amounts = overhang(pair, self.multiple)
            return cropped(self._run(padded(pair, amounts).contiguous()), amounts)
        mode = "trilinear" if self.spatial_dims == 3 else "bilinear"
        shape = list(pair.shape[2:])
        fields = F.interpolate(full_precision(self._run(F.interpolate(pair, self.size, mode=mode))), shape, mode=mode)
        scales = [shape[channel % len(shape)] / self.size[channel % len(shape)] for channel in range(fields.shape[1])]
        return fields * constant(scales, fields).reshape([-1] + [1] * len(shape))

    def _run(self, pair: Tensor) -> Tensor:
        if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
            return checkpoint(self.backbone, pair, use_reentrant=False)
        return self.backbone(pair)

    def _least_multiple(self) -> int:
        """Tried on tensors that have shapes but no values."""
        backbone = deepcopy(self.backbone).to("meta").eval()
        n = self.spatial_dims
        found = ""
        for multiple in (2**power for power in range(_LARGEST_MULTIPLE.bit_length())):
            shape = [2 * _LARGEST_MULTIPLE + multiple] * n
            try:
                fields = backbone(torch.empty(1, 2 * self.in_channels, *shape, device="meta"))
            except (RuntimeError, ValueError, TypeError, AssertionError) as error:
                found = f"it raises {type(error).__name__}: {error}"
                continue
            if isinstance(fields, Tensor) and list(fields.shape[1:]) in ([n, *shape], [2 * n, *shape]):
                return multiple
            found = f"it gives {list(fields.shape) if isinstance(fields, Tensor) else type(fields).__name__}"
        raise ValueError(
            f"Expected a network from {2 * self.in_channels} channels to {n} or {2 * n} of fields, but {found}."
        )


class _OfTwoImages(nn.Module):
    """For a network that takes the moving and the fixed image apart, and returns the warped one and then the field."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, pair: Tensor) -> Tensor:
        moving, fixed = pair.chunk(2, dim=1)
        output = self.network(moving, fixed)
        return output if isinstance(output, Tensor) else output[-1]


def _built(description: Any) -> Any:
    if not isinstance(description, Mapping) or "class" not in description:
        return description
    kind = class_named(description["class"], nn.Module)
    return kind(**{key: _built(value) for key, value in description.items() if key != "class"})
