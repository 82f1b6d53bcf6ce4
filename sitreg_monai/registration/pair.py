"""Two scans, and how they look from the half-way space."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.grid import transform_points
from .grids import Region
from .halves import Halves
from .scan import Scan, View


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

    def at_spacing(self, spacing: float) -> "ImagePair":
        return ImagePair(self.fixed.at_spacing(spacing), self.moving.at_spacing(spacing), self.is_swapped)

    def coarse_spacing(self, voxels: float = 28) -> float:
        """That at which a volume has so many voxels a side, unless the scans have fewer."""
        side = np.sqrt(self.moving.side * self.fixed.side)
        finest = np.sqrt(self.moving.grid.spacing.min() * self.fixed.grid.spacing.min())
        return float(max(side / (voxels if self.ndim == 3 else 2.3 * voxels), finest))

    def region(self, affines: Halves, margin: float) -> Region:
        """Where the scans are compared."""
        return Region.shared_by(self.scans, affines, margin).longest_axis_last()

    def views(self, grid: Grid, affines: Halves, fields: Sequence[Tensor | None] = (None, None)) -> Iterator[View]:
        """Each scan on a ``grid`` of the half-way space, whose voxels go through its field and then its affine half."""
        for scan, affine, field in zip(self.scans, affines, fields, strict=True):
            yield scan.antialiased_on(grid, affine, field)

    def overlap(self, affines: Halves) -> float:
        """The share of a scan's foreground that lies in the other's field of view, for the scan that has more."""
        pose = affines.pose
        return max(
            _share_inside(self.fixed, pose, self.moving), _share_inside(self.moving, np.linalg.inv(pose), self.fixed)
        )


def _share_inside(scan: Scan, pose: np.ndarray, other: Scan) -> float:
    voxels = other.grid.to_voxels(transform_points(pose, scan.samples))
    return float(((voxels > -0.5) & (voxels < np.array(other.grid.shape) - 0.5)).all(axis=1).mean())
