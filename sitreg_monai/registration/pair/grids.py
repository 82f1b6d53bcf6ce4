"""The grids on which scans meet. Each comes from all of them alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...geometry import Deformation, Grid
from ...geometry.grid import homogeneous, nearest_orthonormal, transform_points
from ...ops.matching import DEPTH_STEP, MARGIN
from .resolutions import MOST_VOXELS
from .scan import Scan

OFF_LATTICE = 2 / np.pi**0.5  # steps of so many voxels fall on all offsets alike, so interpolation favours none
NO_OVERLAP = "the scans do not overlap in world space; choose another --prealign"
_NETWORK_MARGIN = 4  # voxels around the foreground, where the scans have them


@dataclass(frozen=True)
class Region:
    """A box in the half-way space. Its axes are the columns of ``direction``.

    Attributes:
        low: millimetres along each axis where it starts.
        high: where it ends.
        voxel: the scans' typical voxel size along each axis.
        free: for each axis, whether a deformation may move along it.
    """

    direction: np.ndarray
    low: np.ndarray
    high: np.ndarray
    voxel: np.ndarray
    free: np.ndarray

    @classmethod
    def shared_by(cls, scans: Sequence[Scan], affines: Sequence[Deformation], margin: float) -> "Region":
        """Around the shared foreground, with a ``margin`` where the scans have one. ``affines`` lead to them."""
        grids = [
            Grid(scan.grid.shape, np.linalg.solve(affine.matrix, scan.grid.affine))
            for scan, affine in zip(scans, affines, strict=True)
        ]
        direction = nearest_orthonormal(np.sum([grid.canonical()[0].direction for grid in grids], axis=0))
        free = np.ones(len(direction), bool)
        for scan, affine in zip(scans, affines, strict=True):
            if scan.distorted_along is not None:
                direction, free = _along(direction, np.linalg.solve(affine.matrix[:-1, :-1], scan.distorted_along))
        bounds = [_bounds(scan, affine, direction, margin) for scan, affine in zip(scans, affines, strict=True)]
        lows, highs = np.swapaxes(bounds, 0, 1)
        shared = highs.min(0) - lows.max(0)
        # What only one scan has may yet be matched, but not if it is far from the other.
        low = np.maximum(lows.min(0), lows.max(0) - shared / 4)
        high = np.minimum(highs.max(0), highs.min(0) + shared / 4)
        voxels = [np.linalg.norm(direction.T @ grid.affine[:-1, :-1], axis=1) for grid in grids]
        return cls(direction, low, high, np.prod(voxels, axis=0) ** (1 / len(voxels)), free)

    @property
    def extent(self) -> np.ndarray:
        return self.high - self.low

    @property
    def is_empty(self) -> bool:
        return bool((self.extent <= 0).any())

    def or_refuse(self) -> "Region":
        """Itself, unless the scans share nothing."""
        if self.is_empty:
            raise InputError(NO_OVERLAP)
        return self

    def longest_axis_last(self) -> "Region":
        """The kernels sweep along the last axis."""
        order = np.argsort(self.extent / self.voxel, kind="stable")
        return Region(self.direction[:, order], self.low[order], self.high[order], self.voxel[order], self.free[order])

    def steps(self, spacing: float, upsampling: float = 1) -> np.ndarray:
        """``spacing`` along each axis, but at most ``upsampling`` steps to a thick voxel, and a few across a slab."""
        finest = self.voxel / upsampling
        return np.minimum(np.maximum(spacing, finest), np.maximum(self.extent / 4, finest))

    def grid(self, steps: np.ndarray, margin: int = 0, multiple: Sequence[int] = (1,), least: int = 1) -> Grid:
        """On the lattice through the origin, so that aligned scans of this spacing need no interpolation."""
        first = np.floor(self.low / steps + 0.01) - margin
        counts = np.maximum(np.ceil(self.high / steps - 0.01) + margin + 1 - first, least)
        axes = self.direction * steps
        return Grid(tuple(np.ceil(counts / multiple) * multiple), homogeneous(axes, axes @ first))

    def matching_grid(self, steps: np.ndarray) -> Grid:
        """With the margin and the shape that :mod:`sitreg_monai.ops.matching` asks for."""
        return self.grid(steps, MARGIN, [2] * (len(steps) - 1) + [DEPTH_STEP])


def grid_from(low: np.ndarray, high: np.ndarray, steps: np.ndarray, direction: np.ndarray) -> Grid:
    """It starts at ``low`` along the columns of ``direction``, and reaches ``high``."""
    return Grid(tuple(np.ceil((high - low) / steps) + 1), homogeneous(direction * steps, direction @ low))


def typical_spacing(voxel_sizes: Sequence[Sequence[float] | np.ndarray]) -> float:
    """The median over all axes, which keeps the in-plane detail of thick slices, without a header's rounding error."""
    return float(f"{np.median(np.array(voxel_sizes)):.4g}")


def working_grid(scans: Sequence[Scan], affines: Sequence[Deformation], spacing: float | None) -> Grid:
    """A network's grid: isotropic, around the foreground that the scans share.

    Args:
        affines: maps from the half-way space to each scan's world.
        spacing: millimetres. By default that of the scans, or coarser if the grid would be very large.
    """
    step = spacing or typical_spacing([scan.grid.spacing for scan in scans])
    region = Region.shared_by(scans, affines, _NETWORK_MARGIN * step).or_refuse()
    ndim = len(region.extent)
    if spacing is None:
        step = max(step, float(f"{(region.extent.prod() / MOST_VOXELS[3]) ** (1 / ndim):.3g}"))
    return region.grid(np.full(ndim, step), least=4)


def _along(direction: np.ndarray, line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axes, turned as little as puts one of them exactly on ``line``, and which one that is."""
    cosines = line @ direction / np.linalg.norm(line)
    is_nearest = np.arange(len(line)) == np.abs(cosines).argmax()
    unit = direction @ cosines * np.sign(cosines[is_nearest])
    others = direction[:, ~is_nearest]
    turned = np.empty_like(direction)
    turned[:, is_nearest] = unit[:, None]
    turned[:, ~is_nearest] = nearest_orthonormal(others - np.outer(unit, unit @ others))
    return turned, is_nearest


def _bounds(scan: Scan, affine: Deformation, direction: np.ndarray, margin: float) -> list[np.ndarray]:
    back = np.linalg.inv(affine.matrix)
    ends = np.indices([2] * scan.grid.ndim).reshape(scan.grid.ndim, -1).T * (np.array(scan.grid.shape) - 1)
    corners = transform_points(back, scan.grid.to_world(ends)) @ direction
    outline = transform_points(back, scan.outline) @ direction
    return [np.maximum(outline.min(0) - margin, corners.min(0)), np.minimum(outline.max(0) + margin, corners.max(0))]
