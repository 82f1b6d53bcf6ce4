"""Cubic B-splines: upsampling of control points, and the bound that keeps the result invertible."""

import functools
import itertools

import torch
from torch import Tensor

from .separable import cell_coordinates, filter_axis


def cubic_bspline(x: Tensor) -> Tensor:
    return ((2 - x.abs()).clamp(min=0) ** 3 - 4 * (1 - x.abs()).clamp(min=0) ** 3) / 6


def spline_upsample(control_points: Tensor, factor: int, shape: list[int] | None = None) -> Tensor:
    """Evaluate the cubic B-spline of ``control_points`` ``(B, C, *cells)`` at every voxel.

    Each control point sits at the centre of a cell of ``factor`` voxels a side. Values are not rescaled.

    Args:
        control_points: continued beyond the border by their edge value.
        factor: voxels per cell along each axis.
        shape: spatial size of the result, ``factor * cells`` by default.
    """
    values = control_points
    # The last axis is the slowest to filter, so it goes first, while the volume is small.
    for axis in range(control_points.dim() - 3, -1, -1):
        size = factor * control_points.shape[axis + 2] if shape is None else shape[axis]
        position = cell_coordinates(size, factor)
        taps = position.floor().long() + torch.arange(-1, 2 if factor == 1 else 3)
        values = filter_axis(values, axis, taps, cubic_bspline(position - taps))
    return values


@functools.cache
def control_point_bound(spatial_dims: int, level: int) -> float:
    """``1 / K`` of the paper's Equation 9: control points below it in magnitude give an invertible deformation.

    Args:
        spatial_dims: 2 or 3.
        level: control points lie ``2**level`` voxels apart. The bound is in units of that spacing.

    Example:
        >>> round(1 / control_point_bound(3, 0), 4)
        2.7778
    """
    if spatial_dims not in (2, 3) or level < 0:
        raise ValueError(f"Expected 2 or 3 dimensions and a level of at least 0, got {spatial_dims} and {level}.")
    step = 2.0**-level
    positions = (0.5 + step / 2 + step * torch.arange(2**level, dtype=torch.float64, device="cpu")) % 1
    distances = positions.unsqueeze(1) - torch.arange(-1, 4, device="cpu")
    values = cubic_bspline(distances)
    slopes = (cubic_bspline(distances + step) - values) / step

    # The summand is symmetric in the axes, so positions on the leading axes are only taken in order.
    largest = 0.0
    for first, *others in itertools.combinations_with_replacement(range(len(positions)), spatial_dims - 1):
        value = values[first]
        slope = slopes[first]
        for other in others:
            value, slope = value.outer(values[other]), slope.outer(values[other]) + value.outer(slopes[other])
        last = slice(max([first, *others]), None)
        terms = slope.reshape(-1, 1, 1) * values[last] + value.reshape(-1, 1, 1) * slopes[last]
        largest = max(largest, terms.abs().sum(dim=(0, 2)).max().item())
    return 1 / largest
