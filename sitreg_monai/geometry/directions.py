"""Vectors and tensors in the voxels of an image, which have to turn with the anatomy."""

from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from .grid import Grid, flip_lps_ras, nearest_orthonormal

# For each entry of a tensor, the channel that holds it.
_TENSORS = MappingProxyType(
    {
        ("lower", 3): [[0, 1], [1, 2]],
        ("upper", 3): [[0, 1], [1, 2]],
        ("full", 4): [[0, 1], [2, 3]],
        ("lower", 6): [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
        ("upper", 6): [[0, 1, 2], [1, 3, 4], [2, 4, 5]],
        ("diagonal first", 6): [[0, 3, 4], [3, 1, 5], [4, 5, 2]],
        ("masked", 7): [[1, 2, 3], [2, 4, 5], [3, 5, 6]],
        ("full", 9): [[0, 1, 2], [3, 4, 5], [6, 7, 8]],
    }
)


@dataclass(frozen=True, eq=False)
class Directions:
    """How the channels of a voxel make vectors or a tensor.

    Attributes:
        layout: ``vectors``; or the order of a tensor's entries, row by row: its ``lower`` or ``upper`` triangle,
            the ``full`` matrix, the ``diagonal first``, or the upper triangle after a ``masked`` voxel's weight.
        frame: the axes that they count along: ``ras``, ``lps``, the ``voxel`` axes, those as ``fsl`` takes them, or
            a matrix to RAS.
    """

    layout: str
    channels: int
    frame: str | np.ndarray

    @classmethod
    def if_possible(cls, layout: str, channels: int, frame: str | np.ndarray, grid: Grid) -> "Directions | None":
        """``None`` if so many channels cannot have that layout on ``grid``."""
        directions = cls(layout, channels, frame)
        fits = channels in (2, 3) if layout == "vectors" else (layout, channels) in _TENSORS
        return directions if fits and directions.size >= grid.ndim else None

    @property
    def is_tensor(self) -> bool:
        return self.layout != "vectors"

    @property
    def entries(self) -> np.ndarray:
        """The channel of each entry: of the tensor, or with a column for each vector."""
        if self.is_tensor:
            return np.array(_TENSORS[self.layout, self.channels])
        return np.arange(self.channels).reshape(-1, min(self.channels, 3)).T

    @property
    def size(self) -> int:
        """The dimensions of the space that they point into."""
        return len(self.entries)

    def axes(self, grid: Grid) -> np.ndarray:
        """The matrix from their own components to those of the world of ``grid``.

        The world of a 2D grid gains its normal as a third axis, if they have three components.
        """
        if self.size == 2:
            in_plane = {"ras": np.eye(2), "lps": -np.eye(2), "voxel": nearest_orthonormal(grid.direction)}
            return in_plane[self.frame] if isinstance(self.frame, str) else self.frame[:2, :2]
        return _world_axes(grid).T @ self._to_ras(grid)

    def _to_ras(self, grid: Grid) -> np.ndarray:
        if not isinstance(self.frame, str):
            return self.frame
        if self.frame in ("ras", "lps"):
            return np.eye(3) if self.frame == "ras" else flip_lps_ras(np.eye(3))
        steps = grid.stored_affine[:3, :3]
        axes = nearest_orthonormal(steps / np.linalg.norm(steps, axis=0))
        return axes * [np.sign(fsl_steps(grid)[0]), 1, 1] if self.frame == "fsl" else axes


def fsl_steps(grid: Grid) -> np.ndarray:
    """The voxel sizes as FSL takes them. It reverses the first axis of an image whose axes are right-handed."""
    if grid.fsl_steps:
        return np.array(grid.fsl_steps)
    steps = grid.stored_affine[:3, :3]
    return np.linalg.norm(steps, axis=0) * [-np.sign(np.linalg.det(steps)), 1, 1]


def turned(
    values: np.ndarray, rotations: np.ndarray, before: tuple[Directions, Grid], after: tuple[Directions, Grid]
) -> np.ndarray:
    """``values`` ``(N, channels)``, turned by ``rotations`` ``(N, n, n)`` from the world of one grid to the other's."""
    (old, old_grid), (new, new_grid) = before, after
    n = rotations.shape[-1]
    in_space = np.tile(np.eye(old.size), (len(rotations), 1, 1))
    in_space[:, :n, :n] = rotations
    matrices = np.linalg.inv(new.axes(new_grid)) @ in_space @ old.axes(old_grid)
    entries = matrices @ values[:, old.entries]
    if old.is_tensor:
        entries = entries @ matrices.swapaxes(1, 2)
    result = values.copy() if new.layout == old.layout else np.empty((len(values), new.channels), values.dtype)
    result[:, new.entries] = entries
    return result


def _world_axes(grid: Grid) -> np.ndarray:
    """As columns in 3D RAS."""
    if grid.ndim == 3:
        return np.eye(3)
    origin, *ends = grid.out_of_plane(np.eye(3, 2, -1))
    first, second = ends - origin
    return np.column_stack([first, second, np.cross(first, second)])
