"""How regular a validation pair's result would be in the files that users get."""

from typing import NamedTuple

import numpy as np

from ..geometry import Deformation, Grid
from ..geometry.fields import DenseMap
from ..io.subjects import Item
from ..tools.scores import Scores, regularity, round_trip_error


class Exported(NamedTuple):
    """A map from the fixed world to the moving one, the grids of its two fields, and the fixed voxels that count."""

    deformation: Deformation
    fixed: Grid
    moving: Grid
    region: np.ndarray

    @classmethod
    def on_working_grid(cls, chain: Deformation, output: Item, spacing: float) -> "Exported":
        """For a pair that has no other grid. ``chain`` is a map of its voxels."""
        region = (output["fixed_label" if "fixed_label" in output else "fixed_mask"][0] != 0).cpu().numpy()
        grid = Grid(region.shape, np.diag([spacing] * region.ndim + [1.0]))
        return cls(chain.in_world(grid), grid, grid, region)

    def figures(self) -> Scores:
        """As ``sitreg evaluate`` takes them."""
        forward = DenseMap(self.deformation, self.fixed, self.moving)
        inverse = DenseMap(self.deformation.inverse(), self.moving, self.fixed)
        return {
            "folding_percent": regularity(forward, forward.displacements, self.region)["folding_percent"],
            "inverse_error_mm2": round_trip_error(forward, inverse, self.region),
        }
