"""Linear filters that act on one axis at a time."""

from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from . import fused
from .tensors import full_precision, is_recording, kept, multiplies_exactly

_LONGEST_DENSE_AXIS = 512  # voxels; beyond them, a filter's matrix has too many zeros


def filter_axis(volume: Tensor, axis: int, taps: Tensor, weights: Tensor) -> Tensor:
    """``out[i] = Σₜ weights[i, t] · volume[taps[i, t]]`` along spatial ``axis``, with edge extension."""
    volume = full_precision(volume)
    dim = axis + 2
    taps, weights = taps.clamp(0, volume.shape[dim] - 1), weights.to(volume.dtype).expand_as(taps)
    if not torch.jit.is_scripting() and fused.handles([volume]):
        return fused.filter_axis(volume, axis, taps, weights)
    if not torch.jit.is_scripting() and _suits_a_matrix(volume, dim):
        return _multiplied(volume, dim, taps, weights)
    taps = taps.to(volume.device)
    weights = weights.to(volume.device).reshape(list(taps.shape) + [1] * (volume.dim() - dim - 1))
    if not torch.jit.is_scripting() and is_recording():  # more memory, but a smaller graph
        return (volume.index_select(dim, taps.flatten()).unflatten(dim, list(taps.shape)) * weights).sum(dim + 1)
    filtered = volume.index_select(dim, taps[:, 0]) * weights[:, 0]
    for tap in range(1, taps.shape[1]):
        filtered = filtered + volume.index_select(dim, taps[:, tap]) * weights[:, tap]
    return filtered


@torch.jit.unused
def _suits_a_matrix(volume: Tensor, dim: int) -> bool:
    return not is_recording() and volume.shape[dim] <= _LONGEST_DENSE_AXIS and multiplies_exactly()


@torch.jit.unused
def _multiplied(volume: Tensor, dim: int, taps: Tensor, weights: Tensor) -> Tensor:
    """The filter as one matrix product, which is one launch on a GPU."""
    shape = volume.shape
    matrix = _matrix(
        taps.numpy().tobytes(), weights.numpy().tobytes(), len(taps), shape[dim], volume.dtype, volume.device
    )
    with torch.autocast(volume.device.type, enabled=False) if _is_autocast(volume) else nullcontext():
        if dim == volume.dim() - 1:
            return volume @ matrix.T
        rows = volume.reshape(shape[:dim].numel(), shape[dim], shape[dim + 1 :].numel())
        return torch.bmm(matrix.expand(len(rows), -1, -1), rows).reshape(*shape[:dim], len(matrix), *shape[dim + 1 :])


def _is_autocast(volume: Tensor) -> bool:
    return torch.amp.is_autocast_available(volume.device.type) and torch.is_autocast_enabled(volume.device.type)


@kept
def _matrix(taps: bytes, weights: bytes, rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    indices = torch.tensor(np.frombuffer(taps, np.int64)).reshape(rows, -1)
    values = torch.tensor(np.frombuffer(weights, f"f{dtype.itemsize}")).reshape(rows, -1)
    return values.new_zeros(rows, columns).scatter_add_(1, indices, values).to(device)


def filter_neighbours(volume: Tensor, axis: int, weights: list[float]) -> Tensor:
    """The ``weights`` of the voxel before, the voxel itself and the one after, along spatial ``axis``."""
    taps = torch.arange(volume.shape[axis + 2]).unsqueeze(1) + torch.arange(-1, 2)
    return filter_axis(volume, axis, taps, torch.tensor(weights, dtype=torch.float64))


def softened(volume: Tensor) -> Tensor:
    """By the binomial filter of three voxels along each axis."""
    for axis in range(volume.dim() - 2):
        volume = filter_neighbours(volume, axis, [0.25, 0.5, 0.25])
    return volume


def box_filter(volume: Tensor, window: int) -> Tensor:
    """Sum of ``volume`` ``(B, C, *spatial)`` over the part inside it of a box of odd width ``window``."""
    return box_sums(volume, window, 1)


def box_sums(volume: Tensor, window: int, step: int) -> Tensor:
    """:func:`box_filter` at every ``step``-th voxel."""
    for axis, size in enumerate(volume.shape[2:]):
        taps = torch.arange(0, size, step).unsqueeze(1) + torch.arange(window) - window // 2
        volume = filter_axis(volume, axis, taps, (taps >= 0) & (taps < size))
    return volume


def gaussian_filter(volume: Tensor, sigmas: list[float], cells: list[int] | None = None) -> Tensor:
    """Smooth each axis by its standard deviation in voxels, keeping only the centres of ``cells`` if given."""
    for axis, sigma in enumerate(sigmas):
        cell = 1 if cells is None else cells[axis]
        if sigma > 0 or cell > 1:
            offsets = torch.arange(-int(3 * sigma), int(3 * sigma) + cell)
            weights = torch.softmax(-0.5 * ((offsets - (cell - 1) / 2) / max(sigma, 1e-3)) ** 2, dim=0)
            taps = torch.arange(0, volume.shape[axis + 2], cell).unsqueeze(1) + offsets
            volume = filter_axis(volume, axis, taps, weights)
    return volume


def cell_means(volume: Tensor, cell: int) -> Tensor:
    """The mean over cells of ``cell`` voxels a side. Cells start at voxel 0, and the last may overhang."""
    return _reduce_cells(volume, cell, torch.arange(cell))


def field_on_cells(field: Tensor, cell: int) -> Tensor:
    """A field interpolated at the centres of cells of ``cell`` voxels a side, in units of cells."""
    if cell == 1:
        return field
    return _reduce_cells(field, cell, torch.tensor([(cell - 1) // 2, cell // 2])) / cell


def field_on_voxels(field: Tensor, cell: int, shape: list[int]) -> Tensor:
    """The way back from :func:`field_on_cells`, by linear interpolation."""
    return field if cell == 1 else values_on_voxels(field * cell, cell, shape)


def values_on_voxels(volume: Tensor, cell: int, shape: list[int]) -> Tensor:
    """Values at the centres of cells of ``cell`` voxels a side, interpolated linearly at the voxels of ``shape``."""
    if cell > 1:
        for axis in range(len(shape) - 1, -1, -1):
            position = cell_coordinates(shape[axis], cell)
            taps = position.floor().long() + torch.arange(2)
            volume = filter_axis(volume, axis, taps, 1 - (position - taps).abs())
    return volume


def cell_coordinates(size: int, cell: int) -> Tensor:
    """Where each of ``size`` voxels lies among the centres of cells: ``(size, 1)``."""
    return (torch.arange(size, dtype=torch.float64).unsqueeze(1) + 0.5) / cell - 0.5


def _reduce_cells(volume: Tensor, cell: int, offsets: Tensor) -> Tensor:
    if cell > 1:
        for axis, size in enumerate(volume.shape[2:]):
            taps = torch.arange(0, size, cell).unsqueeze(1) + offsets
            volume = filter_axis(volume, axis, taps, torch.full([1], 1 / len(offsets), dtype=torch.float64))
    return volume
