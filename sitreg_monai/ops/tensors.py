"""Precision and memory layout that the operations share."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar, cast

import torch
import torch.nn.functional as F
from torch import Tensor

_Maker = TypeVar("_Maker", bound=Callable[..., Any])


def full_precision(tensor: Tensor) -> Tensor:
    """Float32 unless the tensor is float64: half precision cannot hold a coordinate or a variance."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def channels_last(tensor: Tensor) -> Tensor:
    """The same ``(B, C, *spatial)`` values, with the channels of a voxel side by side in memory."""
    return tensor.movedim(1, -1).contiguous().movedim(-1, 1)


def overhang(volume: Tensor, multiple: int) -> list[int]:
    """The amounts by which ``F.pad`` makes each size a ``multiple``."""
    amounts: list[int] = []
    for size in volume.shape[2:]:
        amounts = [0, -size % multiple] + amounts
    return amounts


def padded(volume: Tensor, amounts: list[int]) -> Tensor:
    return channels_last(F.pad(volume, amounts, mode="replicate"))


def check_field(field: Tensor) -> None:
    if field.dim() < 4 or field.dim() > 5 or field.shape[1] != field.dim() - 2:
        raise ValueError(f"Expected a field of shape (B, 2, X, Y) or (B, 3, X, Y, Z), got {list(field.shape)}.")


def interior(volume: Tensor, offset: Sequence[int]) -> Tensor:
    """For each voxel of ``(B, C, *spatial)`` but the outermost, its neighbour at ``offset``, of steps −1, 0 or 1."""
    for dim, step in enumerate(offset, start=2):
        volume = volume.narrow(dim, 1 + step, volume.shape[dim] - 2)
    return volume


def converted_like(tensor: Tensor, other: Tensor) -> Tensor:
    """``tensor.to(other)``, but float64 never crosses between devices, which Apple's MPS cannot do."""
    if tensor.dtype == torch.float64:
        return tensor.to(other.dtype).to(other.device)
    return tensor.to(other.device).to(other.dtype)


@torch.jit.unused
def is_recording() -> bool:
    """Whether a graph is being traced, exported or compiled, so that values must not decide what runs."""
    return torch.jit.is_tracing() or torch.compiler.is_compiling()


@torch.jit.unused
def multiplies_exactly() -> bool:
    """Whether a float32 matrix product keeps all its digits. A program may have allowed TF32 or bfloat16 instead."""
    with suppress(RuntimeError):  # the backends have been given different precisions
        return torch.get_float32_matmul_precision() == "highest"
    return False


def kept(make: _Maker) -> _Maker:
    """Keep the small constant tensors that ``make`` returns, since a GPU stalls whenever the host sends it one."""
    return cast(_Maker, functools.lru_cache(maxsize=1024)(torch.inference_mode(False)(make)))


def constant(values: list[float], like: Tensor) -> Tensor:
    """``values`` with the dtype and device of ``like``. It must not be changed in place."""
    if not torch.jit.is_scripting() and not is_recording():
        return _kept_constant(values, like)
    return torch.tensor(values, dtype=like.dtype, device=like.device)


@torch.jit.unused
def _kept_constant(values: list[float], like: Tensor) -> Tensor:
    return _constant(tuple(values), like.dtype, like.device)


@kept
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)
