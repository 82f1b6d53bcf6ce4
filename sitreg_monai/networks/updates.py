"""One level's update ``δ`` from the control points of ``u(z1, z2)`` and ``u(z2, z1)``."""

import numpy as np
import torch
from torch import Tensor

from ..geometry import Deformation
from ..geometry.steps import Spline
from ..ops import compose, control_point_bound, fused, invert, spline_upsample
from ..ops.sampling import integrate

UPDATES = ("symmetric", "non_symmetric", "velocity")


def control_point_limit(spatial_dims: int, level: int) -> float:
    """``γ = 0.99 / K``, with the ``K`` of Equation 9, in voxels."""
    return 0.99 * control_point_bound(spatial_dims, level) * 2**level


def update_fields(c12: Tensor, c21: Tensor, level: int, shape: list[int], update: str) -> tuple[Tensor, Tensor]:
    """``δ`` and ``δ⁻¹`` as fields of ``shape``, by the paper's rule or by one of its ablations."""
    if update == "velocity":
        velocity = spline_upsample(c12 - c21, 1 << level, shape)
        return integrate(velocity), integrate(-velocity)
    u12 = spline_upsample(c12, 1 << level, shape)
    u21 = spline_upsample(c21, 1 << level, shape)
    if update == "non_symmetric":  # Equations 11 and 12
        return compose(u12, u12), compose(u21, u21)
    return symmetric_fields(u12, u21)


def symmetric_fields(u12: Tensor, u21: Tensor) -> tuple[Tensor, Tensor]:
    """Equation 5, in the form of Equation 2: ``δ = u12 ∘ u21⁻¹``. Swapping the two gives its inverse."""
    if not torch.jit.is_scripting() and not fused.handles([u12]):
        # One batch makes half the graph, and half the launches on a GPU.
        both = compose(torch.cat([u12, u21]), invert(torch.cat([u21, u12])))
        return both[: len(u12)], both[len(u12) :]
    return compose(u12, invert(u21)), compose(u21, invert(u12))


def symmetric_update(u12: Spline, u21: Spline) -> Deformation:
    """Equation 5 exactly, without sampling."""
    return Deformation.of(u21.inverse(), u12)


def exact_update(c12: Tensor, c21: Tensor, level: int, shape: tuple[int, ...], update: str) -> Deformation:
    """What :func:`update_fields` samples, for one pair. A velocity field has no exact form."""
    if update == "velocity":
        return Deformation.from_fields(*update_fields(c12, c21, level, list(shape), update))
    # Half precision halves a saved transform, and γ's 1% margin more than covers its rounding.
    u12 = Spline(c12.half(), level, shape)
    u21 = Spline(c21.half(), level, shape)
    return Deformation((u12, u12), (u21, u21)) if update == "non_symmetric" else symmetric_update(u12, u21)


def random_deformation(
    shape: tuple[int, ...], level: int, strength: float, random: np.random.Generator | np.random.RandomState
) -> Deformation:
    """A fold-free map of voxels: two splines with control points drawn within ``strength`` times their bound."""
    n = len(shape)
    cells = [-(-size // 2**level) for size in shape]
    limit = strength * control_point_limit(n, level)
    first, second = torch.from_numpy(random.uniform(-limit, limit, (2, 1, n, *cells))).float()
    return Deformation.of(Spline(first, level, shape), Spline(second, level, shape))
