"""How regular a deformation is. Fields are ``(B, n, *spatial)`` in voxels, and results ``(B,)``."""

import numpy as np
import torch
from torch import Tensor

from ..geometry import Deformation
from ..geometry.chains import fused_determinants, has_kernels
from ..ops import compose
from ..ops.jacobian import non_diffeomorphic_volume
from ..ops.sampling import identity_grid, within

_CHUNK = 60_000  # voxels


def folding_percent(determinants: Tensor) -> Tensor:
    """Of determinants ``(B, ...)``. One that is NaN counts as folded."""
    return 100 - 100 * (determinants > 0).flatten(1).sum(dim=1).cpu().double() / determinants[0].numel()


def non_diffeomorphic_percent(field: Tensor) -> Tensor:
    """A few planes at a time, which then stay in the processor's cache."""
    planes = max(2, _CHUNK // field[0, 0, 0].numel())
    slabs = (
        field[:, :, start : start + planes + 2].contiguous() for start in range(0, max(field.shape[2] - 2, 1), planes)
    )
    volumes = [non_diffeomorphic_volume(slab).flatten(1) for slab in slabs]
    return 100 * torch.cat(volumes, dim=1).mean(dim=1)


def round_trip_error(there: Tensor, back: Tensor, spacing: Tensor) -> Tensor:
    """Mean squared distance from the start after both fields, over the voxels that ``there`` keeps on the grid."""
    shape = list(there.shape[2:])
    stays = within(there + identity_grid(shape, there), shape).flatten(1)
    squared = (compose(back, there).flatten(2) * spacing.to(there).reshape(-1, 1)).square().sum(dim=1)
    return (squared * stays).sum(dim=1) / stays.sum(dim=1)


def sampled_determinants(deformation: Deformation, points: np.ndarray, step: float = 1e-7) -> np.ndarray:
    """Jacobian determinants at ``points`` ``(N, n)`` from tiny perturbations, as the paper takes them.

    The CPU's kernels give the limit of that, and take a tenth of the time.
    """
    n = points.shape[1]
    columns = torch.from_numpy(points.T).float().reshape(1, n, *[1] * (n - 1), -1)
    if has_kernels(deformation.steps, columns):
        return fused_determinants(deformation.steps, columns)
    perturbed = points + step * np.eye(n + 1, n, -1)[:, None]
    start, *ends = deformation.map_points(perturbed.reshape(-1, n)).reshape(perturbed.shape)
    return np.linalg.det(np.stack([end - start for end in ends], axis=-1) / step)
