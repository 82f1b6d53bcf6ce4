"""The options of a registration, the same for the library, the command line and the workflows."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import InputError, check_choice, check_positive
from ..io.files import PathLike
from ..io.models import PREALIGNMENTS
from ..io.transforms import read_linear
from .mismatch import SIMILARITIES

PRECISIONS = ("auto", "float32", "bfloat16")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of :func:`sitreg_monai.register`, which explains each.

    They are ``refine``, ``prealign``, ``preset``, ``smoothness``, ``similarity``, ``spacing``, ``variant``,
    ``precision``, ``device``, ``max_memory``, ``linear_only`` and ``initial``.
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
    linear_only: bool = False
    initial: PathLike | ArrayLike | None = None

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
        check_choice("linear_only", self.linear_only, (False, True))
        if self.linear_only and (self.refine, self.preset, self.smoothness) != (False, "accurate", 1):
            raise InputError("linear_only: deforms nothing, so it cannot go with refine, preset or smoothness")
        if self.initial is not None and self.prealign == "centre":
            raise InputError("initial: gives the start, so prealign cannot be centre; none keeps it as it is")
        usable_device(self.device)
        _ = self.initial_pose

    @cached_property
    def initial_pose(self) -> np.ndarray | None:
        """The matrix of ``initial``, from the fixed world to the moving one."""
        return None if self.initial is None else read_linear(self.initial)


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
