"""Numba kernels for CPU tensors, behind autograd functions. The kernels are 3D; 2D gains an axis of length 1."""

from .functions import correlation_sums, filter_axis, gradient_energy, interpolate, inverse_gradient, solve_inverse
from .runtime import handles, plain_pytorch

__all__ = [
    "correlation_sums",
    "filter_axis",
    "gradient_energy",
    "handles",
    "interpolate",
    "inverse_gradient",
    "plain_pytorch",
    "solve_inverse",
]
