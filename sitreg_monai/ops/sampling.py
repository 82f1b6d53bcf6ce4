"""Linear interpolation of volumes, and what is built on it: warping and composition."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from . import fused
from .tensors import check_field, converted_like, full_precision


def identity_grid(shape: list[int], like: Tensor) -> Tensor:
    """Each voxel's own index in an array of ``shape``: ``(1, n, *shape)``, with the dtype and device of ``like``."""
    axes = [torch.arange(size, dtype=like.dtype, device=like.device) for size in shape]
    return torch.stack(torch.meshgrid(axes, indexing="ij"), dim=-1).movedim(-1, 0).unsqueeze(0)


def sample(volume: Tensor, points: Tensor) -> Tensor:
    """Interpolate ``volume`` ``(B, C, *spatial)`` at voxel coordinates ``points`` ``(B, n, *any)``."""
    return interpolate(volume, points, relative=False, accumulate=False)


def warp(volume: Tensor, field: Tensor) -> Tensor:
    """``volume[x + field[x]]`` for ``volume`` ``(B, C, *spatial)`` and a ``field`` in voxels, in float32 or float64.

    MONAI's ``Warp`` gives the same, but builds its grid in the field's dtype, which may be half precision.
    """
    return interpolate(volume, field, relative=True, accumulate=False)


def compose(outer: Tensor, inner: Tensor) -> Tensor:
    """The field that goes through ``inner`` and then ``outer``: ``inner[x] + outer[x + inner[x]]``."""
    check_field(outer)
    return interpolate(outer, inner, relative=True, accumulate=True)


def integrate(velocity: Tensor, squarings: int = 7) -> Tensor:
    """Scaling and squaring. MONAI's ``DVF2DDF`` pads with zeros, so its velocities decay at the border."""
    field = velocity / (1 << squarings)
    for _ in range(squarings):
        field = compose(field, field)
    return field


def displace(field: Tensor, points: Tensor) -> Tensor:
    """Where ``field`` takes the voxel coordinates ``points``."""
    return interpolate(field, points, relative=False, accumulate=True)


def apply_affine(matrix: Tensor, points: Tensor) -> Tensor:
    """Apply homogeneous matrices ``(B, n + 1, n + 1)`` to ``points`` ``(B, n, *any)``, at the points' precision.

    It is spelt out because a matrix product may run in TF32 or bfloat16.
    """
    matrix = converted_like(matrix, points)
    if not torch.jit.is_scripting() and fused.handles([points]) and len(matrix) == 1:  # noqa: SIM102
        if not (matrix.requires_grad or points.requires_grad):
            return fused.apply_affine(matrix[0], points)
    columns = matrix[:, :-1].reshape([len(matrix), points.shape[1], -1] + [1] * (points.dim() - 2))
    mapped = columns[:, :, -1]
    for axis in range(points.shape[1]):
        mapped = torch.addcmul(mapped, columns[:, :, axis], points[:, axis : axis + 1])
    return mapped


def after_affine(matrix: Tensor | None, field: Tensor) -> Tensor:
    """The field of ``matrix ∘ field``. ``None`` is the identity."""
    if matrix is None:
        return field
    indices = identity_grid(list(field.shape[2:]), field)
    return apply_affine(matrix, indices + field) - indices


def around_affine(matrix: Tensor | None, field: Tensor) -> Tensor:
    """The field of ``matrix ∘ field ∘ matrix``."""
    if matrix is None:
        return field
    return after_affine(matrix, compose(field, after_affine(matrix, torch.zeros_like(field))))


def read(
    volume: Tensor, matrix: np.ndarray, points: Tensor | tuple[int, ...], relative: bool = False
) -> tuple[Tensor, Tensor]:
    """:func:`sample` and :func:`within` for one float32 ``volume``, where ``matrix`` takes ``points``. No gradients.

    A shape stands for its indices, and ``relative`` points are counted from theirs.
    """
    if fused.handles([volume]) and volume.shape[-1] > 1:
        return fused.chains.read(volume, matrix, points, relative)
    if isinstance(points, tuple):
        points = identity_grid(list(points), volume)
    elif relative:
        points = points + identity_grid(list(points.shape[2:]), points)
    points = apply_affine(torch.from_numpy(matrix)[None], points)
    return sample(volume, points), within(points, list(volume.shape[2:]))


def sample_nearest(volume: Tensor, points: Tensor) -> Tensor:
    """The voxels of ``volume`` ``(B, C, *spatial)`` nearest to ``points``. Values are copied, never converted."""
    index = nearest_index(points, list(volume.shape[2:])).flatten(1).unsqueeze(1)
    values = volume.flatten(2).gather(2, index.expand(-1, volume.shape[1], -1))
    return values.reshape(*volume.shape[:2], *points.shape[2:])


def nearest_index(points: Tensor, shape: list[int]) -> Tensor:
    """Flat indices ``(B, *any)`` of the voxels nearest to ``points``. Halves round up, as in ITK."""
    index = torch.zeros_like(points[:, 0], dtype=torch.long)
    for coordinate, size in zip(points.unbind(1), shape, strict=True):
        index.mul_(size).add_((coordinate + 0.5).nan_to_num_().clamp_(0, size - 1).int())
    return index


def within(points: Tensor, shape: list[int]) -> Tensor:
    """Whether ``points`` lie in a volume of ``shape``, which ends half a voxel past its centres: ``(B, 1, *any)``."""
    inside = torch.ones_like(points[:, 0], dtype=torch.bool)
    for coordinate, size in zip(points.unbind(1), shape, strict=True):
        inside &= (coordinate >= -0.5) & (coordinate < size - 0.5)
    return inside.unsqueeze(1)


def interpolate(volume: Tensor, offsets: Tensor, relative: bool, accumulate: bool) -> Tensor:
    """Read ``volume`` at ``offsets``, counted from each voxel if ``relative``; add them if ``accumulate``.

    A NaN coordinate reads NaN.
    """
    check_field(offsets)
    if volume.dim() != offsets.dim() or volume.shape[0] != offsets.shape[0]:
        raise ValueError(
            f"Expected equal batch sizes and dimensions, got {list(volume.shape)} and {list(offsets.shape)}."
        )
    volume, offsets = full_precision(volume), full_precision(offsets)
    if volume.dtype != offsets.dtype:
        volume, offsets = volume.double(), offsets.double()
    if not torch.jit.is_scripting() and fused.handles([volume, offsets]):
        return fused.interpolate(volume, offsets, relative, accumulate)

    points = offsets + identity_grid(list(offsets.shape[2:]), offsets) if relative else offsets
    scale = torch.tensor([2 / max(size - 1, 1) for size in volume.shape[2:]], dtype=points.dtype, device=points.device)
    grid = (torch.where(points.isnan(), 0.0, points).clamp(-1e9, 1e9).movedim(1, -1) * scale - 1).flip(-1)
    values = F.grid_sample(volume, grid, mode="bilinear", padding_mode="border", align_corners=True)
    values = values.masked_fill(points.isnan().any(dim=1, keepdim=True), float("nan"))
    return values + offsets if accumulate else values
