"""The similarities that per-pair optimisation can follow."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..geometry import Deformation, Grid
from ..losses import LocalCorrelationLoss
from ..losses.similarity import descriptor_distance, mind_descriptors
from .scan import Scan


@dataclass(frozen=True)
class Similarity:
    """``loss`` compares two warped images, or their ``descriptors`` if it has any, within a mask."""

    loss: Callable[[Tensor, Tensor, Tensor], Tensor]
    descriptors: Callable[[Tensor], Tensor] | None = None

    def view(self, scan: Scan, grid: Grid, placement: Deformation) -> tuple[Scan, np.ndarray]:
        """What to sample for a comparison on ``grid``, and the matrix from that grid's voxels to its voxels."""
        scan = scan.at_spacing(grid.spacing[0])
        if self.descriptors is None:
            return scan, placement.between(grid, scan.grid).matrix
        # Descriptors depend on the axes and the spacing, so both scans' are taken on the common grid.
        image, mask = scan.on(grid, placement)
        return replace(scan, image=self.descriptors(image), mask=mask, grid=grid), np.eye(grid.ndim + 1)


# Epsilon is the variance of noise of about 2% of the intensity range.
CORRELATION = Similarity(LocalCorrelationLoss(window=7, epsilon=3e-4))
# The factor lets one smoothness suit both.
_MIND = Similarity(lambda first, second, mask: 15 * descriptor_distance(first, second, mask), mind_descriptors)
SIMILARITIES = {"correlation": CORRELATION, "mind": _MIND}
