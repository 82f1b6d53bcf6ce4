"""Operations on tensors: plain PyTorch, with fused CPU kernels behind the same functions.

A field is ``(B, n, *spatial)`` in voxels, channel *i* along array axis *i*, and
``warped[x] = image[x + field[x]]``. Volumes and fields continue beyond their border by their edge value.
"""

from .correlation import local_correlation
from .fused import plain_pytorch
from .inversion import invert
from .penalties import gradient_energy
from .sampling import compose, identity_grid, sample, warp
from .separable import box_filter
from .splines import control_point_bound, spline_upsample

__all__ = [
    "box_filter",
    "compose",
    "control_point_bound",
    "gradient_energy",
    "identity_grid",
    "invert",
    "local_correlation",
    "plain_pytorch",
    "sample",
    "spline_upsample",
    "warp",
]
