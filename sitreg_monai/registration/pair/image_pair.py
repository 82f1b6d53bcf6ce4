"""Two scans, and how they look from the half-way space."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...geometry import Grid
from ...geometry.grid import transform_points
from .background import has_data
from .grids import Region
from .halves import Halves, pose_distance
from .preparation import with_background_masked
from .resolutions import SEARCH_VOXELS
from .scan import Scan, View

_BLANK_DEPTH = 0.08  # of a scan's side; outlines of unlike anatomy differ by less


@dataclass(frozen=True)
class ImagePair:
    """``is_swapped`` says that the caller gave the two scans the other way round."""

    fixed: Scan
    moving: Scan
    is_swapped: bool = False

    @property
    def scans(self) -> tuple[Scan, Scan]:
        """In the order of :class:`Halves`, and of a network's input."""
        return self.moving, self.fixed

    @property
    def ndim(self) -> int:
        return self.fixed.grid.ndim

    @property
    def device(self) -> torch.device:
        return self.fixed.image.device

    def swapped(self) -> "ImagePair":
        return ImagePair(self.moving, self.fixed, not self.is_swapped)

    def in_own_order(self) -> "ImagePair":
        """With the larger scan moving. Work on that pair is exactly symmetric, even in its rounding."""
        moving, fixed = ((round(x.extent.prod(), 3), *x.centroid, *x.grid.affine.ravel()) for x in self.scans)
        return self if moving >= fixed else self.swapped()

    def as_given(self, halves: Halves) -> Halves:
        """From this pair's order to the caller's, or back."""
        return halves.swapped() if self.is_swapped else halves

    def name_of(self, scan: Scan) -> str:
        """``fixed`` or ``moving``, as the caller gave it."""
        return "fixed" if (scan is self.fixed) != self.is_swapped else "moving"

    def map(self, change: Callable[[Scan], Scan]) -> "ImagePair":
        return ImagePair(change(self.fixed), change(self.moving), self.is_swapped)

    def to(self, device: torch.device) -> "ImagePair":
        """Itself if it is there already, so that its pyramids are kept."""
        return self if device == self.device else self.map(lambda scan: scan.to(device))

    def at_spacing(self, spacing: float | None) -> "ImagePair":
        """Smoothed and thinned for a network with voxels of ``spacing`` millimetres, if that is given."""
        if spacing is None:
            return self
        return self.map(lambda scan: scan.at_spacing(spacing))

    def masked(self, sides: Container[str]) -> "ImagePair":
        """With the blank backgrounds of these ``sides``, ``fixed`` and ``moving``, as missing data."""
        return self.map(lambda scan: with_background_masked(scan) if self.name_of(scan) in sides else scan)

    def coarse_spacing(self, voxels: float = SEARCH_VOXELS) -> float:
        """That at which a volume has so many voxels a side, unless the scans have fewer."""
        side = np.sqrt(self.moving.side * self.fixed.side)
        finest = np.sqrt(self.moving.grid.spacing.min() * self.fixed.grid.spacing.min())
        return float(max(side / (voxels if self.ndim == 3 else 2.3 * voxels), finest))

    def region(self, affines: Halves, margin: float) -> Region:
        """Where the scans are compared."""
        return Region.shared_by(self.scans, affines, margin).or_refuse().longest_axis_last()

    def meets(self, affines: Halves) -> bool:
        """Whether the foregrounds come within a voxel of each other, so that there is something to compare."""
        voxel = min(scan.grid.spacing.min() for scan in self.scans)
        return not Region.shared_by(self.scans, affines, voxel).is_empty

    def halves_of(self, pose: np.ndarray) -> Halves:
        """Split a ``pose``, which is a matrix from the fixed world to the moving one."""
        return Halves.of_pose(pose, self.fixed.grid.middle_voxel)

    def views(self, grid: Grid, affines: Halves, fields: Sequence[Tensor | None] = (None, None)) -> Iterator[View]:
        """Each scan on a ``grid`` of the half-way space, whose voxels go through its field and then its affine half."""
        for scan, affine, field in zip(self.scans, affines, fields, strict=True):
            yield scan.antialiased_on(grid, affine, field)

    @property
    def anchors(self) -> np.ndarray:
        """``(2, N, n)``: the moving and the fixed points that the user says belong together."""
        both = np.stack([scan.anchors for scan in self.scans])
        return both[:, np.isfinite(both).all(axis=(0, 2))]

    @property
    def is_distorted(self) -> bool:
        """Whether it may deform only along one axis of a scan."""
        return any(scan.distorted_along is not None for scan in self.scans)

    def overlap(self, affines: Halves) -> float:
        """The share of a scan's foreground that lies in the other's field of view, for the scan that has more."""
        pose = affines.pose
        return max(
            _share_inside(self.fixed, pose, self.moving), _share_inside(self.moving, np.linalg.inv(pose), self.fixed)
        )

    def are_far(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two poses are different solutions, rather than two estimates of one."""
        return pose_distance(first, second, self.fixed.samples) > self.fixed.side / 4

    def shares_in_blanks(self, pose: np.ndarray) -> dict[str, float]:
        """For each scan, the share of the other's foreground that lies deep in its blank surroundings."""
        return {
            self.name_of(self.moving): _share_in_blank(self.fixed, pose, self.moving),
            self.name_of(self.fixed): _share_in_blank(self.moving, np.linalg.inv(pose), self.fixed),
        }


def _share_in_blank(scan: Scan, pose: np.ndarray, other: Scan) -> float:
    """Points count only if they are still there when they have moved some way towards the centre."""
    points = transform_points(pose, scan.samples)
    inwards = other.centroid - points
    inwards *= _BLANK_DEPTH * other.side / np.linalg.norm(inwards, axis=1, keepdims=True).clip(1e-9)
    points = (points + inwards)[other.grid.holds(points)]
    voxels = other.grid.to_voxels(points).round().astype(int).clip(0, np.array(other.grid.shape) - 1)
    steps = np.array(other.grid.shape) // 100 + 1
    thinned = other.image[0].numpy()[(slice(None), *(slice(None, None, step) for step in steps))]
    is_blank = ~has_data(thinned)[(slice(None), *(voxels // steps).T)]
    if other.mask is not None:  # what is masked already needs no doubt
        is_blank &= other.mask[0].numpy()[(slice(None), *voxels.T)] > 0.5
    return float(is_blank.sum(axis=1).max()) / max(len(voxels), 1)


def _share_inside(scan: Scan, pose: np.ndarray, other: Scan) -> float:
    return float(other.grid.holds(transform_points(pose, scan.samples)).mean())
