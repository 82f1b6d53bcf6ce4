"""How well two placed scans agree, whatever their contrast, and without labels."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...geometry import Grid
from ...ops.mind import mind_descriptors
from ..pair.grids import OFF_LATTICE, grid_from
from ..pair.halves import UNDEFORMED, Halves
from ..pair.image_pair import ImagePair
from ..pair.resolutions import JUDGING_VOXELS

CHANCE_AGREEMENT = 0.2  # two unrelated scans stay below it
CLEAR_GAIN = 0.08  # in the log odds of agreement; fits that end closer than this are equally good


def descriptors(image: Tensor, weights: Tensor) -> Tensor:
    """``(6·C, *shape)``: the MIND descriptor less its mean, which is 0 where the image is flat."""
    mind = mind_descriptors(image, merged=True)[0].unflatten(0, (-1, 6))
    mind = ((mind - mind.mean(dim=1, keepdim=True)) * weights[0].unsqueeze(1)).flatten(0, 1)
    # A plane's diagonal neighbours differ more than its others, in any image.
    return _centred(mind) if image.dim() == 4 else mind


def _centred(mind: Tensor) -> Tensor:
    length = mind.square().sum(dim=0).sqrt()
    return mind - length * mind.sum(dim=tuple(range(1, mind.dim())), keepdim=True) / length.sum().clamp(min=1e-9)


@dataclass(frozen=True)
class DescribedPair:
    """Each scan's descriptors where both count, and the field in voxels that moved it there, if one did."""

    grid: Grid
    descriptors: list[Tensor]
    fields: list[Tensor | None]

    @classmethod
    def of(cls, pair: ImagePair, affines: Halves, spacing: float, deformable: Halves = UNDEFORMED) -> "DescribedPair":
        region = pair.region(affines, 2 * spacing)
        grid = grid_from(region.low, region.high, region.steps(spacing), region.direction)
        fields = [
            half.between(grid, grid).field(grid.shape, pair.device) if half.steps else None for half in deformable
        ]
        moving, fixed = pair.views(grid, affines, fields)
        weights = moving.weights * fixed.weights
        return cls(grid, [descriptors(view.image, weights) for view in (moving, fixed)], fields)

    @property
    def agreement(self) -> float:
        """The correlation of the descriptors: 1 for equal scans, and near 0 for unrelated ones."""
        moving, fixed = (x.cpu().double() for x in self.descriptors)
        return ((moving * fixed).sum() / (moving.square().sum() * fixed.square().sum()).sqrt().clamp(min=1e-9)).item()

    def centred(self) -> "DescribedPair":
        """Without what the scans share everywhere, such as layers or thick slices that lie the same way."""
        return replace(self, descriptors=list(map(_centred, self.descriptors)))

    def influences(self) -> Tensor:
        """For each voxel, the derivative of the agreement by that voxel's weight."""
        moving, fixed = (x.cpu() / x.cpu().norm().clamp(min=1e-9) for x in self.descriptors)
        return (moving * fixed - self.agreement / 2 * (moving.square() + fixed.square())).sum(dim=0)


def agreement(pair: ImagePair, affines: Halves, spacing: float, deformable: Halves = UNDEFORMED) -> float:
    """The correlation of the scans' descriptors on voxels of ``spacing`` mm; 0 for scans that do not meet."""
    if not pair.meets(affines):
        return 0.0
    return DescribedPair.of(pair, affines, spacing, deformable).agreement


def fine_agreement(pair: ImagePair, affines: Halves, deformable: Halves = UNDEFORMED) -> float:
    """The same on finer detail than a start was fitted to, and without what the scans share everywhere."""
    if not pair.meets(affines):
        return 0.0
    comparison = DescribedPair.of(pair, affines, judging_spacing(pair), deformable)
    return float(np.nan_to_num(comparison.centred().agreement))


def judging_spacing(pair: ImagePair) -> float:
    return OFF_LATTICE * pair.coarse_spacing(JUDGING_VOXELS)


def log_odds(agreement: float) -> float:
    """On this scale a gain means as much near 1, where little is left to gain, as near 0, where much is chance."""
    share = float(np.clip(agreement, 0.01, 0.99))
    return math.log(share / (1 - share))
