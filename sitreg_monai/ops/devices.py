"""Where tensors live, and in which precision a network runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

from ..errors import InputError, check_choice

PRECISIONS = ("auto", "float32", "bfloat16")
HOST = torch.device("cpu")


def usable_device(name: str | torch.device) -> torch.device:
    """``auto`` is a GPU if there is one."""
    if name == "auto":
        name = available_gpu() or HOST
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device: {name!r} cannot be used: {str(error).splitlines()[0]}") from error


def available_gpu() -> str | None:
    """The kind of GPU that PyTorch could use here."""
    return "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None


@contextmanager
def explaining_gpu_memory(remedy: str = "try a larger --spacing, fewer --jobs, or --device cpu") -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise InputError(f"the GPU ran out of memory; {remedy}") from error


def uses_bfloat16(precision: str, device: torch.device) -> bool:
    """``auto`` takes bfloat16 where the processor has instructions for it; emulated, it is slower than float32."""
    check_choice("precision", precision, PRECISIONS)
    if precision != "auto":
        return precision == "bfloat16"
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if not hasattr(torch.cpu, "get_capabilities"):  # older releases of PyTorch have only a private test
        return device.type == "cpu" and getattr(torch._C._cpu, "_is_avx512_bf16_supported", bool)()
    capabilities = torch.cpu.get_capabilities()
    return device.type == "cpu" and bool(capabilities.get("amx_bf16") or capabilities.get("avx512_bf16"))


def autocast(precision: str, device: torch.device) -> AbstractContextManager:
    if uses_bfloat16(precision, device):
        return torch.autocast(device.type, torch.bfloat16)
    return torch.autocast(device.type, enabled=False) if torch.amp.is_autocast_available(device.type) else nullcontext()


def precision_of(network: torch.nn.Module, device: torch.device) -> AbstractContextManager:
    """Run only the convolutions of a network in half precision, if its weights are: that holds no coordinate."""
    dtype = next(network.parameters()).dtype
    return torch.autocast(device.type, dtype) if dtype in (torch.float16, torch.bfloat16) else nullcontext()
