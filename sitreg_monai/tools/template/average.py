"""One round of a template: the mean of the warped scans, moved to the mean of their shapes."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import torch

from ...geometry import Deformation, Grid
from ...geometry.fields import DenseMap
from ...geometry.grid import homogeneous, least_squares_matrix, nearest_orthonormal
from ...geometry.interpolation import interpolated
from ...geometry.volume import Volume
from ...ops.sampling import compose, identity_grid
from ...ops.separable import gaussian_filter
from ...registration.pair.scan import Scan

_OUTSIDE = 0.02  # what a scan counts beyond its field of view, where its edge continues
_SHAPE_DETAIL = 1.0  # voxels over which the mean shape is smoothed, which keeps it invertible


@dataclass
class Sums:
    """Over scans, in the template's world.

    Attributes:
        count: the scans' share in ``shape``, ``turn`` and ``centre``, which are weighted by it.
        image: ``(*shape, channels)``, weighted.
        shape: displacements with each scan's rotation taken out. With it, their mean would shrink the template.
        turn: the rotations.
        centre: where each scan has the template's centre.
    """

    count: np.ndarray
    image: np.ndarray
    weight: np.ndarray
    shape: np.ndarray
    turn: np.ndarray
    centre: np.ndarray

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, field.name) - getattr(other, field.name) for field in fields(self)))


def sums_of(scan: Scan, deformation: Deformation, grid: Grid, linear: np.ndarray, share: float = 1.0) -> Sums:
    """``deformation``, whose ``linear`` part is given, takes the world of the template's ``grid`` to the scan's."""
    n = grid.ndim
    scan = scan.at_spacing(grid.spacing.min() * np.linalg.det(linear) ** (1 / grid.ndim))
    mapping = DenseMap(deformation, grid, scan.grid)
    image, weight = (x[0].movedim(0, -1).numpy() for x in scan.at(mapping.points))
    weight = weight.clip(_OUTSIDE)
    rotation = nearest_orthonormal(linear[:n, :n])
    centre = linear[:n] @ [*grid.centre, 1]
    unrotated = Deformation.from_matrix(homogeneous(rotation.T, grid.centre - rotation.T @ centre) @ scan.grid.affine)
    shape = Deformation.from_matrix(np.linalg.inv(grid.affine) @ unrotated.matrix)(mapping.points)
    shape -= identity_grid(list(grid.shape), shape)
    return Sums(np.array(share), image * weight, weight, share * shape.numpy(), share * rotation, share * centre)


class Average(NamedTuple):
    """The next template.

    Attributes:
        shift_mm: how far its structure moved to the mean shape, as a root mean square.
        to_earlier: the matrix that takes its anatomy nearest to where the template before had it.
    """

    image: Volume
    shift_mm: float
    to_earlier: np.ndarray


def averaged(sums: Sums, grid: Grid) -> Average:
    mean = sums.image / sums.weight
    image = Volume(mean[..., 0] if mean.shape[-1] == 1 else mean, grid)
    shape = gaussian_filter(torch.from_numpy(sums.shape / sums.count).float(), [_SHAPE_DETAIL] * grid.ndim)
    rotation = _nearest_rotation(sums.turn)
    placed = Grid(grid.shape, homogeneous(rotation, sums.centre / sums.count - rotation @ grid.centre) @ grid.affine)
    # The grid moves with the mean position, and keeps its axes: the mean rotation is resampled.
    moved = Grid(grid.shape, homogeneous(np.eye(grid.ndim), placed.centre - grid.centre) @ grid.affine)
    back = Deformation().between(moved, placed).then(Deformation.from_fields(damped_inverse(shape)))
    points = back.map_voxels(grid.shape)
    inside = points.clamp(min=0).minimum(points.new_tensor(grid.shape).reshape(1, -1, *[1] * grid.ndim) - 1)
    structure = np.abs(mean - image.background).sum(axis=-1) + 1e-9
    squares = np.square(shape[0].movedim(0, -1).numpy() * grid.spacing).sum(axis=-1)
    values = interpolated(image, inside, "cubic", 0).clip(0, 1)
    shift_mm = float(np.sqrt(np.average(squares, weights=structure)))
    voxels = moved.some_voxels()
    to_earlier = least_squares_matrix(moved.to_world(voxels), grid.to_world(back.map_points(voxels)))
    return Average(Volume(np.where(values < 1e-4, 0, values), moved), shift_mm, to_earlier)


def damped_inverse(field: torch.Tensor) -> torch.Tensor:
    """In a few damped steps. A mean of maps keeps no bound, so that :func:`invert` might not converge."""
    inverse = -field
    for _ in range(12):
        inverse = inverse - compose(field, inverse) / 2
    return inverse


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return left @ right
