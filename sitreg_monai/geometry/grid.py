"""Where voxels lie in the world."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.orientations import inv_ornt_aff, io_orientation
from numpy.typing import ArrayLike

_AXIAL_PLANE = np.eye(4)[:, [0, 1, 3]]


def flip_lps_ras(vectors: ArrayLike) -> np.ndarray:
    """Turn points or vectors ``(..., n)`` from LPS to RAS, or back."""
    flipped = np.array(vectors)
    flipped[..., :2] *= -1
    return flipped


def homogeneous(linear: ArrayLike, translation: ArrayLike) -> np.ndarray:
    matrix = np.eye(np.size(translation) + 1)
    matrix[:-1, :-1] = linear
    matrix[:-1, -1] = translation
    return matrix


def ras_from_lps_transform(matrix: np.ndarray) -> np.ndarray:
    """The homogeneous matrix that does to RAS points what ``matrix`` does to LPS points."""
    return flip_lps_ras(flip_lps_ras(matrix).T).T


def transform_points(matrix: np.ndarray, points: ArrayLike) -> np.ndarray:
    return np.asarray(points) @ matrix[:-1, :-1].T + matrix[:-1, -1]


def least_squares_matrix(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The homogeneous matrix that takes the points ``starts`` ``(N, n)`` nearest to ``ends``."""
    centre = starts.mean(axis=0)
    moves = ends - starts
    linear = np.linalg.lstsq(starts - centre, moves - moves.mean(axis=0))[0].T
    return homogeneous(np.eye(len(centre)) + linear, moves.mean(axis=0) - linear @ centre)


def rigid_pose(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The matrix that takes the ``fixed`` points closest to the ``moving`` ones (Kabsch 1976).

    Points on one line leave the rotation about it open, and the least one is taken.
    """
    ndim = fixed.shape[1]
    covariance = (moving - moving.mean(axis=0)).T @ (fixed - fixed.mean(axis=0))
    left, _, right = np.linalg.svd(covariance + (1e-6 * np.linalg.norm(covariance) + 1e-12) * np.eye(ndim))
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return homogeneous(left @ right, moving.mean(axis=0) - left @ right @ fixed.mean(axis=0))


@dataclass(frozen=True, eq=False)
class Plane:
    """Where a 2D grid lies in 3D space.

    Attributes:
        embedding: ``(4, 3)``, from the grid's 2D world to 3D RAS.
        shape: the array's shape as it was stored, perhaps with an axis of length 1.
        affine: the 4×4 affine that it was stored with.
    """

    embedding: np.ndarray
    shape: tuple[int, ...]
    affine: np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    """The shape of an array and its place in the world.

    Attributes:
        shape: voxels along each array axis; two or three axes.
        affine: ``(n + 1, n + 1)``, from voxel indices to RAS millimetres.
        plane: for a 2D slice through 3D space, where it lies there.
        space_code: NIfTI's name for the world, such as 1 for a scanner's and 4 for MNI 152. Written files keep it.
        frame_of_reference: DICOM's name for the world.
        in_itk: where ITK places the same voxels, if it reads their NIfTI header differently.
        fsl_steps: what FSL takes for the voxel sizes, if that does not follow from the affine. The first is negative
            if FSL reverses that axis.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    plane: Plane | None = None
    space_code: int = 1
    frame_of_reference: str | None = None
    in_itk: "Grid | None" = None
    fsl_steps: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(size) for size in self.shape))
        object.__setattr__(self, "affine", np.array(self.affine, dtype=np.float64))
        if self.ndim not in (2, 3) or self.affine.shape != (self.ndim + 1,) * 2:
            raise ValueError(f"expected 2 or 3 axes and an affine to match, got {self.shape} and {self.affine.shape}")
        _check_regular(self.affine[:-1])

    @classmethod
    def of_indices(cls, shape: Sequence[int]) -> "Grid":
        """The grid of ``shape`` whose world coordinates are its indices."""
        return cls(tuple(shape), np.eye(len(shape) + 1))

    @classmethod
    def from_lps(cls, shape: Sequence[int], origin: ArrayLike, axes: ArrayLike) -> "Grid":
        """From ITK's terms: a ``shape``, an LPS ``origin``, and the LPS step along each axis as columns of ``axes``."""
        affine = homogeneous(flip_lps_ras(np.transpose(axes)).T, flip_lps_ras(origin))
        return cls.from_3d(shape, affine) if len(shape) == 3 else cls(tuple(shape), affine)

    @classmethod
    def from_3d(cls, shape: Sequence[int], affine: np.ndarray) -> "Grid":
        """From a 4×4 ``affine``. A ``shape`` with two axes, or with one of length 1, gives a 2D grid in its plane."""
        kept = [axis for axis, size in enumerate(shape) if size > 1]
        if len(kept) != 2:
            return cls(tuple(shape), affine)
        in_space = np.asarray(affine, dtype=np.float64)[:, [*kept, 3]]
        _check_regular(in_space[:3])
        normal = np.cross(in_space[:3, 0], in_space[:3, 1])
        normal /= np.linalg.norm(normal)
        # The plane's axes are the two world axes that lie closest to it, so an axial slice keeps x and y.
        basis = np.delete(np.eye(3) - np.outer(normal, normal), np.abs(normal).argmax(), axis=1)
        plane = _AXIAL_PLANE.copy()
        plane[:3, :2] = nearest_orthonormal(basis)
        plane[:3, 2] = normal * (normal @ in_space[:3, 2])
        in_plane = homogeneous(plane[:3, :2].T @ in_space[:3, :2], plane[:3, :2].T @ in_space[:3, 2])
        stored = np.array(affine, dtype=np.float64)
        (across,) = {0, 1, 2} - set(kept)
        if not abs(normal @ stored[:3, across]) > 1e-12:  # nothing multiplies this column, so files may leave it empty
            stored[:3, across] = normal * (-1) ** across
        return cls(tuple(shape[axis] for axis in kept), in_plane, Plane(plane, tuple(shape), stored))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> np.ndarray:
        """Millimetres per voxel along each array axis."""
        return np.linalg.norm(self.affine[:-1, :-1], axis=0)

    @property
    def extent(self) -> np.ndarray:
        """Millimetres along each array axis."""
        return self.spacing * self.shape

    @property
    def direction(self) -> np.ndarray:
        """The array axes as unit columns in RAS."""
        return self.affine[:-1, :-1] / self.spacing

    @property
    def centre(self) -> np.ndarray:
        return self.to_world((np.array(self.shape) - 1) / 2)

    @property
    def middle_voxel(self) -> np.ndarray:
        """Like :attr:`centre`, but on a voxel, so that scans of one spacing meet there without interpolation."""
        return self.to_world(np.array(self.shape) // 2)

    @property
    def is_sheared(self) -> bool:
        return not np.allclose(self.direction.T @ self.direction, np.eye(self.ndim), atol=1e-4)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape that files and users know the array by."""
        return self.shape if self.plane is None else self.plane.shape

    @property
    def stored_affine(self) -> np.ndarray:
        """The 4×4 affine that goes with :attr:`stored_shape`."""
        if self.plane is not None:
            return self.plane.affine
        return self.affine if self.ndim == 3 else np.insert(_AXIAL_PLANE @ self.affine, 2, [0, 0, 1, 0], axis=1)

    def to_world(self, voxels: ArrayLike) -> np.ndarray:
        """RAS millimetres of the coordinates ``voxels`` ``(..., n)``."""
        return transform_points(self.affine, voxels)

    def to_voxels(self, points: ArrayLike) -> np.ndarray:
        """Voxel coordinates of RAS ``points`` ``(..., n)``."""
        return transform_points(np.linalg.inv(self.affine), points)

    def holds(self, points: ArrayLike) -> np.ndarray:
        """For each of the RAS ``points`` ``(..., n)``, whether it lies in one of the voxels."""
        return (np.abs(self.to_voxels(points) - np.subtract(self.shape, 1) / 2) <= np.divide(self.shape, 2)).all(-1)

    def to_itk(self) -> np.ndarray:
        """The matrix from this world to the one in which ITK and 3D Slicer place the same voxels."""
        return self.in_itk.affine @ np.linalg.inv(self.affine) if self.in_itk else np.eye(self.ndim + 1)

    def positions(self) -> np.ndarray:
        """``(*shape, n)``: each voxel in RAS millimetres."""
        return self.to_world(np.moveaxis(np.indices(self.shape), 0, -1))

    def some_voxels(self, along_each_axis: int = 16) -> np.ndarray:
        """``(N, n)``: indices that are spread evenly from corner to corner, so many ``along_each_axis``."""
        axes = [np.unique(np.linspace(0, size - 1, along_each_axis).round().astype(int)) for size in self.shape]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.ndim)

    def into_plane(self, points: np.ndarray) -> np.ndarray:
        """Project 3D RAS ``points`` into a 2D grid's world; other points pass unchanged."""
        if points.shape[-1] == self.ndim:
            return points
        return points @ self._embedding[:3, :2]

    def out_of_plane(self, points: np.ndarray) -> np.ndarray:
        """The ``points`` of this grid's world as 3D RAS."""
        return points if self.ndim == 3 else transform_points(self._embedding, points)

    def in_plane_of(self, other: "Grid") -> "Grid":
        """This grid of the world of ``other``, with the place in 3D that a 2D ``other`` has."""
        if other.plane is None:
            return self
        corners = other.out_of_plane(self.to_world(np.eye(3, 2, -1)))
        first, second = corners[1:] - corners[0]
        normal = np.cross(first, second) / np.linalg.norm(np.cross(first, second))
        return Grid.from_3d(self.shape, homogeneous(np.column_stack([first, second, normal]), corners[0]))

    def matches(self, other: "Grid") -> bool:
        """Whether ``other`` places every voxel within about a thousandth of a voxel of where this grid does."""
        corners = np.vstack([np.zeros(self.ndim), np.diag(self.shape)])
        return self.shape == other.shape and np.allclose(other.to_voxels(self.to_world(corners)), corners, atol=1e-3)

    def coarsened(self, cell: ArrayLike) -> "Grid":
        """The grid of the centres of cells of ``cell`` voxels, for all axes or for each; the last may overhang."""
        cells = np.broadcast_to(cell, self.ndim)
        return Grid(
            tuple(np.ceil(self.shape / cells - 1e-9)), self.affine @ homogeneous(np.diag(cells), (cells - 1) / 2)
        )

    def cropped(self, start: ArrayLike, shape: Sequence[int]) -> "Grid":
        """The part of ``shape`` whose first voxel has the index ``start``."""
        return Grid(tuple(shape), self.affine @ homogeneous(np.eye(self.ndim), start))

    def upright(self) -> "Grid":
        """A grid with its axes at right angles that covers this one. It is this one, unless that is sheared."""
        if not self.is_sheared:
            return self
        axes, lengths = np.linalg.qr(self.affine[:-1, :-1])
        box = Grid(self.shape, homogeneous(axes * lengths.diagonal(), self.affine[:-1, -1]))
        corners = box.to_voxels(self.to_world(self.some_voxels(2)))
        start = np.floor(corners.min(axis=0) + 1e-6)
        shape = np.ceil(corners.max(axis=0) - start - 1e-6).astype(int) + 1
        return replace(box.cropped(start, shape), space_code=self.space_code)

    def canonical(self) -> tuple["Grid", np.ndarray]:
        """The same voxels with their axes closest to RAS, and nibabel's orientation that reorders an array so."""
        orientation = io_orientation(self.affine)
        shape = np.array(self.shape)[np.argsort(orientation[:, 0])]
        return Grid(tuple(shape), self.affine @ inv_ornt_aff(orientation, self.shape)), orientation

    @property
    def _embedding(self) -> np.ndarray:
        return _AXIAL_PLANE if self.plane is None else self.plane.embedding


def is_same_grid(first: Grid, second: Grid) -> bool:
    """Whether they hold the same voxels, in any order of their axes."""
    return first.ndim == second.ndim and first.canonical()[0].matches(second.canonical()[0])


def nearest_orthonormal(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def _check_regular(rows: np.ndarray) -> None:
    if not np.isfinite(rows).all():
        raise ValueError("its affine is not finite")
    lengths = np.linalg.norm(rows[:, :-1], axis=0)
    if lengths.min() == 0 or np.linalg.svd(rows[:, :-1] / lengths, compute_uv=False).min() < 1e-4:
        raise ValueError("its affine is singular")
