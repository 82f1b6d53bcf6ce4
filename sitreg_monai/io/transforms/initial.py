"""A transform to start a registration from."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...geometry import Deformation, Grid
from ...geometry.deformation import is_linear, linear_part, with_inverse
from ...geometry.fields import with_linear_parts
from ..files import PathLike, content_digest
from . import open_transform, transform_files


@dataclass(frozen=True, eq=False)
class Initial:
    """A ``deformation`` from the fixed world to the moving one, with its inverse.

    Attributes:
        path: the file or folder that it was read from, if any.
        is_reversed: that file leads the other way.
    """

    deformation: Deformation
    path: Path | None = None
    is_reversed: bool = False

    @classmethod
    def of(cls, source: PathLike | ArrayLike | Deformation) -> "Initial":
        """From a file or a result folder. A linear transform may be given as its RAS matrix."""
        if isinstance(source, Deformation):
            return cls(source)
        if isinstance(source, str | os.PathLike):
            return cls(_read(Path(source), None, None), Path(source))
        return cls(Deformation.from_matrix(_checked("initial", np.array(source, dtype=np.float64))))

    def __str__(self) -> str:
        return str(self.path or "initial")

    @property
    def is_linear(self) -> bool:
        return is_linear(self.deformation)

    @property
    def files(self) -> list[Path]:
        return transform_files(self.path) if self.path else []

    def digest(self) -> list[Any]:
        if self.is_linear:
            return linear_part(self.deformation).round(9).tolist()
        return [content_digest(file) for file in sorted(self.files)]

    def inverse(self) -> "Initial":
        return Initial(self.deformation.inverse(), self.path, not self.is_reversed)

    def between(self, fixed: Grid, moving: Grid) -> Deformation:
        """The deformation for two scans, which ITK may have placed elsewhere than their headers do."""
        if self.path is None or not (fixed.in_itk or moving.in_itk):
            return self.deformation
        if self.is_reversed:
            return _read(self.path, moving, fixed).inverse()
        return _read(self.path, fixed, moving)


def _read(path: Path, fixed: Grid | None, moving: Grid | None) -> Deformation:
    deformation = open_transform(path).between(fixed, moving).deformation
    if deformation.inverse_steps is None:
        # The scans are compared where the linear part brings them together.
        deformation = with_inverse(with_linear_parts(deformation), str(path))
    _checked(str(path), linear_part(deformation))
    return deformation


def _checked(name: str, matrix: np.ndarray) -> np.ndarray:
    if matrix.shape not in ((3, 3), (4, 4)) or not np.allclose(matrix[-1], np.eye(len(matrix))[-1]):
        raise InputError(f"{name}: expected a homogeneous matrix of shape (3, 3) or (4, 4)")
    if not np.isfinite(matrix).all() or not np.linalg.det(matrix) > 1e-12:
        raise InputError(f"{name}: mirrors or flattens the image, and a registration does neither")
    return matrix
