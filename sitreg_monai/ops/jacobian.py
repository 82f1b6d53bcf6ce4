"""Jacobian determinants of a field, by finite differences."""

import itertools
import math

import torch
from torch import Tensor

from .matrices import determinant
from .tensors import check_field, full_precision, interior


def jacobian_determinant(field: Tensor) -> Tensor:
    """Forward-difference determinants of ``x + field[x]``: ``(B, *spatial)`` without each axis's last slice."""
    check_field(field)
    cells = [slice(0, size - 1) for size in field.shape[2:]]
    return determinant([_edges(field, axis)[(slice(None), slice(None), *cells)] for axis in range(field.shape[1])])


def non_diffeomorphic_volume(field: Tensor) -> Tensor:
    """The folded volume, in voxels, at each interior voxel: ``(B, *spatial)`` without the outer slices.

    This is the measure of Liu et al. (arXiv:2212.06060). A cell is cut into triangles or tetrahedra in two
    ways, and the volume of those that the field turns inside out is averaged over the two.
    """
    check_field(field)
    field, n = full_precision(field), field.shape[1]

    def towards(offset: tuple[int, ...]) -> Tensor:
        return interior(field, offset) - interior(field, [0] * n) + field.new_tensor(offset).reshape(n, *[1] * n)

    def along(axis: int, sign: int) -> Tensor:
        return sign * towards(tuple(sign * (other == axis) for other in range(n)))

    one_sided = [(along(axis, 1), along(axis, -1)) for axis in range(n)]
    folded = sum(torch.relu(-determinant(list(columns))) for columns in itertools.product(*one_sided))
    if n == 3:
        for diagonals in (((-1, -1, 0), (-1, 0, -1), (0, -1, -1)), ((1, 1, 0), (0, 1, 1), (1, 0, 1))):
            folded = folded + torch.relu(-determinant([towards(diagonal) for diagonal in diagonals]))
    return torch.as_tensor(folded) / (2 * math.factorial(n))


def _edges(field: Tensor, axis: int) -> Tensor:
    edges = full_precision(field).diff(dim=axis + 2)
    edges[:, axis] += 1
    return edges
