"""The options of a registration, the same for the library, the command line and the workflows."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import torch

from ..errors import InputError, check_choice, check_positive
from ..io.models import PREALIGNMENTS
from .mismatch import SIMILARITIES

PRECISIONS = ("auto", "float32", "bfloat16")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of :func:`sitreg_monai.register`, which explains each.

    They are ``refine``, ``prealign``, ``preset``, ``smoothness``, ``similarity``, ``spacing``, ``variant``,
    ``precision``, ``device`` and ``max_memory``.
    """

    refine: bool = False
    prealign: str | None = None
    preset: str = "accurate"
    smoothness: float = 1.0
    similarity: str = "auto"
    spacing: float | None = None
    variant: str = "complete"
    precision: str = "auto"
    device: str | torch.device = "cpu"
    max_memory: float | None = None

    def __post_init__(self) -> None:
        check_choice("refine", self.refine, (False, True))
        if self.prealign is not None:
            check_choice("prealign", self.prealign, PREALIGNMENTS)
        check_choice("preset", self.preset, ("fast", "accurate"))
        check_choice("similarity", self.similarity, SIMILARITIES)
        check_choice("variant", self.variant, ("complete", "standard"))
        check_choice("precision", self.precision, PRECISIONS)
        for name in ("smoothness", "spacing", "max_memory"):
            check_positive(name, getattr(self, name))
        if self.refine and self.variant == "standard":
            raise InputError("variant: refinement builds on the complete variant, so it cannot be standard")
        usable_device(self.device)


def usable_device(name: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device: {name!r} cannot be used: {str(error).splitlines()[0]}") from error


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
