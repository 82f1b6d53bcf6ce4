"""What a file of any tool says about a registration."""

from dataclasses import dataclass, replace

import numpy as np

from ...geometry import Deformation, Grid


@dataclass(frozen=True)
class StoredTransform:
    """``deformation`` takes RAS points of the fixed image to the moving one. Other tools may not record the grids.

    ``frames`` are DICOM's names for the fixed and the moving world, from a file that has no grids to carry them.
    """

    deformation: Deformation
    fixed: Grid | None = None
    moving: Grid | None = None
    frames: tuple[str | None, str | None] = (None, None)

    @property
    def fixed_frame(self) -> str | None:
        return self.frames[0] or (self.fixed.frame_of_reference if self.fixed else None)

    @property
    def moving_frame(self) -> str | None:
        return self.frames[1] or (self.moving.frame_of_reference if self.moving else None)

    def inverse(self) -> "StoredTransform":
        return StoredTransform(self.deformation.inverse(), self.moving, self.fixed, (self.frames[1], self.frames[0]))

    def with_way_back(self, inverse: "StoredTransform | None") -> "StoredTransform":
        if inverse is None:
            return self
        return replace(
            self, deformation=Deformation(self.deformation.steps, inverse.deformation.steps), moving=inverse.fixed
        )


def matrix_transform(matrix: np.ndarray) -> Deformation:
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:-1, :-1]) < len(matrix) - 1:
        raise ValueError("its matrix is singular or not finite")
    return Deformation.from_matrix(matrix)
