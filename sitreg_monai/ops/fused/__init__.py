"""Numba kernels for CPU tensors, behind autograd functions. The kernels are 3D; 2D gains an axis of length 1."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..tensors import is_recording

try:
    from . import chains
    from .costs import shifted_products
    from .cubic import cubic_spline_at
    from .demons import demons_terms
    from .functions import (
        apply_affine,
        correlation_sums,
        filter_axis,
        gradient_energy,
        interpolate,
        inverse_gradient,
        solve_inverse,
    )
    from .gauss_newton import solve_step
    from .information import JointHistogram
    from .matching import FusedMatcher, merged_mind
    from .normalisation import normalise_groups_
    from .overlap import warped_label_volumes
    from .winograd import convolve
except ImportError:
    _enabled = False
else:
    _enabled = os.environ.get("SITREG_PLAIN_PYTORCH", "0") == "0"

_MOST_VALUES = 2**32  # some kernels count voxels in 32 bits

__all__ = [
    "FusedMatcher",
    "JointHistogram",
    "apply_affine",
    "chains",
    "convolve",
    "correlation_sums",
    "cubic_spline_at",
    "demons_terms",
    "filter_axis",
    "gradient_energy",
    "handles",
    "interpolate",
    "inverse_gradient",
    "merged_mind",
    "normalise_groups_",
    "plain_pytorch",
    "shifted_products",
    "solve_inverse",
    "solve_step",
    "warped_label_volumes",
]


@torch.jit.unused
def handles(tensors: list[Tensor]) -> bool:
    """Whether the kernels can take these tensors."""
    fit = all(tensor.device.type == "cpu" and 0 < tensor.numel() < _MOST_VALUES for tensor in tensors)
    return _enabled and not is_recording() and fit


@contextmanager
def plain_pytorch() -> Iterator[None]:
    """Switch the fused kernels off in this process for the length of a ``with`` block."""
    global _enabled
    previous, _enabled = _enabled, False
    try:
        yield
    finally:
        _enabled = previous
