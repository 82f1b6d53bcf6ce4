"""Linear interpolation of volumes, and what is built on it: warping and composition."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from . import fused
from .tensors import check_field, constant, converted_like, full_precision, is_recording, kept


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


def apply_matrix(matrix: np.ndarray, points: Tensor) -> Tensor:
    """:func:`apply_affine` for one matrix of the host."""
    if points.device.type == "cpu":
        return apply_affine(torch.from_numpy(matrix)[None], points)
    return apply_affine(constant(matrix.ravel().tolist(), points).reshape(1, *matrix.shape), points)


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
    points = apply_matrix(matrix, points)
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
    if not fused.handles([points]):  # fewer launches, but more memory
        ends = constant([size - 0.5 for size in shape], points).reshape([-1] + [1] * (points.dim() - 2))
        return ((points >= -0.5) & (points < ends)).all(dim=1, keepdim=True)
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
    volume = full_precision(volume)
    offsets = full_precision(offsets)
    if volume.dtype != offsets.dtype:
        volume = volume.double()
        offsets = offsets.double()
    if not torch.jit.is_scripting() and fused.handles([volume, offsets]):
        return fused.interpolate(volume, offsets, relative, accumulate)

    shape = list(volume.shape[2:])
    values = look_up(volume, on_unit_cube(offsets, shape, relative).nan_to_num(0.0))
    values = values.masked_fill(offsets.isnan().any(dim=1, keepdim=True), float("nan"))
    return values + offsets if accumulate else values


def on_unit_cube(offsets: Tensor, shape: list[int], relative: bool) -> Tensor:
    """Voxel coordinates in a volume of ``shape`` as :func:`look_up` takes them, from −1 to 1."""
    scale = unit_scale(shape, offsets)
    if not relative:
        return offsets * scale - 1
    return torch.addcmul(_unit_positions(list(offsets.shape[2:]), shape, offsets), offsets, scale)


def unit_scale(shape: list[int], like: Tensor) -> Tensor:
    """The length of a voxel of ``shape`` on the unit cube, ``(n, 1, ...)``."""
    return constant([2 / max(size - 1, 1) for size in shape], like).reshape([-1] + [1] * len(shape))


def look_up(volume: Tensor, positions: Tensor) -> Tensor:
    """Interpolate ``volume`` at ``positions`` ``(B, n, *any)`` on the unit cube, of which none is NaN."""
    reversed_axes = volume.transpose(2, -1)  # grid_sample counts the axes from the last
    return F.grid_sample(reversed_axes, positions.movedim(1, -1), "bilinear", "border", align_corners=True)


def _unit_positions(own_shape: list[int], shape: list[int], like: Tensor) -> Tensor:
    if not torch.jit.is_scripting() and not is_recording():
        return _from_kept_axes(own_shape, shape, like)
    return identity_grid(own_shape, like) * unit_scale(shape, like) - 1


@torch.jit.unused
def _from_kept_axes(own_shape: list[int], shape: list[int], like: Tensor) -> Tensor:
    first, others = _unit_axes(tuple(own_shape), tuple(shape), like.dtype, like.device)
    return first + others


@kept
def _unit_axes(
    own_shape: tuple[int, ...], shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Two small tensors whose sum holds every voxel's position: a line along the first axis, and the plane across."""
    like = torch.empty(0, dtype=dtype, device="cpu")
    scale = unit_scale(list(shape), like)
    line = identity_grid([own_shape[0]] + [1] * (len(shape) - 1), like)
    plane = identity_grid([1, *own_shape[1:]], like)
    return (line * scale).contiguous().to(device), (plane * scale - 1).contiguous().to(device)
