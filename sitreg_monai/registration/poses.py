"""An affine pose between two scans, and its halves."""

import numpy as np

from ..geometry import Deformation
from ..geometry.grid import homogeneous, transform_points

Placements = tuple[Deformation, Deformation]


def shift(origin: np.ndarray) -> Deformation:
    return Deformation.from_matrix(homogeneous(np.eye(len(origin)), origin))


def pose_of(placements: Placements) -> np.ndarray:
    """The matrix from the fixed world to the moving one."""
    return placements[0].matrix @ np.linalg.inv(placements[1].matrix)


def halves(pose: np.ndarray, origin: np.ndarray) -> Placements:
    """Maps from a working space to the moving and the fixed world. Each stretches by half as much as ``pose``.

    A rotation distorts nothing, so it is not split. The working space starts at ``origin`` of the fixed world.
    """
    _, stretches, axes = np.linalg.svd(pose[:-1, :-1])
    to_fixed = homogeneous(axes.T * stretches**-0.5 @ axes, origin)
    return Deformation.from_matrix(pose @ to_fixed), Deformation.from_matrix(to_fixed)


def distance(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> float:
    """How far apart two poses put ``points``, as a root mean square."""
    return float(
        np.sqrt(np.square(transform_points(first, points) - transform_points(second, points)).sum(axis=1).mean())
    )


def turn_and_stretches(pose: np.ndarray) -> tuple[float, np.ndarray]:
    """The angle of its rotation in radians, and the logarithms of its stretches."""
    left, stretches, right = np.linalg.svd(pose[:-1, :-1])
    return float(np.arccos(np.clip((np.trace(left @ right) - len(left) + 2) / 2, -1, 1))), np.log(stretches)
