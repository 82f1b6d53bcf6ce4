"""A space exactly between two scans, for measures that must treat both alike."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import sqrtm

from ...geometry import Deformation, Grid
from ...geometry.fields import DenseMap
from ...geometry.volume import Volume
from .grids import Region
from .halves import Halves
from .image_pair import ImagePair


@dataclass(frozen=True)
class HalfWay:
    """A ``grid`` that covers what both scans cover, and the ``halves`` from its world to theirs."""

    grid: Grid
    halves: Halves

    @classmethod
    def of(cls, pair: ImagePair, affines: Halves, deformable: Halves) -> "HalfWay":
        """The registration's own half-way space splits only the scaling. This one splits the whole affine part."""
        root = sqrtm(affines.pose)
        if np.abs(root.imag).max() > 1e-6:  # half a turn has no half
            root = np.eye(len(root))
        to_own = Deformation.from_matrix(np.linalg.inv(root.real @ affines.fixed.matrix))
        entry = Halves(to_own, to_own)
        region = Region.shared_by(pair.scans, entry.then(affines), np.inf).or_refuse()
        return cls(region.grid(region.voxel), pair.as_given(entry.then(deformable).then(affines)))

    def of_scans(self, fixed: Volume, moving: Volume) -> tuple[Volume, Volume]:
        grid = self.grid.in_plane_of(fixed.grid)
        return (
            DenseMap(self.halves.fixed, grid, fixed.grid).resample(fixed, fill=fixed.background),
            DenseMap(self.halves.moving, grid, moving.grid).resample(moving, fill=moving.background),
        )
