"""A transform between two scans as its two halves, which meet in a half-way space."""

from typing import NamedTuple

import numpy as np
import torch

from ...geometry import Deformation
from ...geometry.deformation import on_device
from ...geometry.grid import homogeneous, transform_points
from ...geometry.steps import is_finite


class Halves(NamedTuple):
    """Maps from the half-way space towards the moving and towards the fixed scan. By default they move nothing."""

    moving: Deformation = Deformation()
    fixed: Deformation = Deformation()

    @classmethod
    def of_pose(cls, pose: np.ndarray, origin: np.ndarray) -> "Halves":
        """Each half scales by the root of ``pose``, a matrix from the fixed world to the moving one.

        A rotation distorts nothing, so it is not split. The half-way space starts at ``origin`` of the fixed world.
        """
        _, scales, axes = np.linalg.svd(pose[:-1, :-1])
        to_fixed = homogeneous(axes.T * scales**-0.5 @ axes, origin)
        return cls(Deformation.from_matrix(pose @ to_fixed), Deformation.from_matrix(to_fixed))

    @property
    def pose(self) -> np.ndarray:
        """Of affine halves, the matrix from the fixed world to the moving one."""
        return self.moving.matrix @ np.linalg.inv(self.fixed.matrix)

    @property
    def is_identity(self) -> bool:
        return not self.moving.steps and not self.fixed.steps

    @property
    def is_finite(self) -> bool:
        return all(is_finite(step) for half in self for step in (*half.steps, *(half.inverse_steps or ())))

    def to(self, device: torch.device) -> "Halves":
        return Halves(*on_device(self, device))

    def swapped(self) -> "Halves":
        return Halves(self.fixed, self.moving)

    def then(self, other: "Halves") -> "Halves":
        return Halves(self.moving.then(other.moving), self.fixed.then(other.fixed))

    def joined(self) -> Deformation:
        """The whole transform, from the fixed side to the moving one."""
        return self.fixed.inverse().then(self.moving)


UNDEFORMED = Halves()


def shift(origin: np.ndarray) -> Deformation:
    return Deformation.from_matrix(homogeneous(np.eye(len(origin)), origin))


def pose_distance(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> float:
    """How far apart two poses put ``points``, as a root mean square."""
    differences = transform_points(first, points) - transform_points(second, points)
    return float(np.sqrt(np.square(differences).sum(axis=1).mean()))


def rotation_and_scales(pose: np.ndarray) -> tuple[float, np.ndarray]:
    """The angle of its rotation in radians, and the logarithms of its principal scales."""
    left, scales, right = np.linalg.svd(pose[:-1, :-1])
    cosine = (np.trace(left @ right) - len(left) + 2) / 2
    return float(np.arccos(np.clip(cosine, -1, 1))), np.log(scales)
