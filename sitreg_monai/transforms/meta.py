"""Carrying ``MetaTensor`` geometry through a transform."""

from copy import deepcopy
from typing import Any

import torch
from monai.data import MetaTensor
from monai.utils import convert_to_tensor
from torch import Tensor


def plain(data: Any) -> Tensor:
    if isinstance(data, MetaTensor) and data.pending_operations:
        raise ValueError("Expected no pending lazy operations; put MONAI's ApplyPending before this transform.")
    return convert_to_tensor(data, track_meta=False)


def like(values: Tensor, source: Any, affine: Tensor | None = None) -> Tensor:
    """``values`` with the metadata of ``source``, if it has any, and perhaps another affine."""
    if not isinstance(source, MetaTensor):
        return values if affine is None else MetaTensor(values, affine=affine.clone())
    result = MetaTensor(values, meta=deepcopy(source.meta), applied_operations=deepcopy(source.applied_operations))
    if affine is not None:
        result.affine = affine.to(torch.float64, copy=True)
    return result
