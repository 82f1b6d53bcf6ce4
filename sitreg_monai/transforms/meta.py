"""Carrying ``MetaTensor`` geometry through a transform."""

from copy import deepcopy
from typing import Any

import torch
from monai.data import MetaTensor
from monai.transforms import InvertibleTransform
from monai.utils import TraceKeys, convert_to_tensor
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


def recorded(transform: InvertibleTransform, result: Tensor, source: Any, **extra_info: Any) -> Any:
    """``result``, with what ``transform`` needs to take it back to ``source``. Only a ``MetaTensor`` can hold that."""
    if isinstance(result, MetaTensor) and isinstance(source, MetaTensor):
        extra_info["affine_before"] = source.affine.clone()
    if isinstance(result, MetaTensor):
        transform.push_transform(result, orig_size=tuple(source.shape[1:]), extra_info=extra_info)
    return result


def undoing(transform: InvertibleTransform, data: Any) -> tuple[Any, dict[str, Any]]:
    """``data`` without the last record of ``transform``, and that record's content."""
    if not isinstance(data, MetaTensor):
        raise ValueError(f"Expected a MetaTensor, which remembers how it was made, got {type(data).__name__}.")
    data = like(plain(data), data)
    record = transform.pop_transform(data)
    return data, {"shape_before": tuple(record[TraceKeys.ORIG_SIZE]), **record.get(TraceKeys.EXTRA_INFO, {})}
