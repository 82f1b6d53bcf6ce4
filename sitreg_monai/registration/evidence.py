"""How well a start ends, and how much speaks for deforming a pair at all."""

import math
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import transform_points
from .agreement import Comparison, log_odds
from .grids import OFF_LATTICE
from .halves import UNDEFORMED, Halves
from .pair import ImagePair
from .recipe import Level
from .regularise import Diffusion
from .stages.bspline import SplineFit
from .terms import MIND, LocalCorrelation
from .tuning import (
    AFFINE_VOXELS,
    CORRELATION_WEIGHT,
    EVEN_EVIDENCE,
    FLAT_VARIANCE,
    GENTLE_REGULARISATION,
    JUDGING_VOXELS,
    MIND_WEIGHT,
    MOST_STIFFENING,
    OPPOSED_CORRELATION,
    PROBE_REGULARISATION,
    PROBE_VOXELS,
)


@dataclass(frozen=True)
class Trial:
    """A start, and a quick ``deformable`` fit from it. Both are judged on finer detail than that fit has seen."""

    affines: Halves
    deformable: Halves
    at_start: float
    deformed: float

    @classmethod
    def of(cls, pair: ImagePair, affines: Halves, at_start: float, gentle: bool = False) -> "Trial":
        """A ``gentle`` trial is finer and far stiffer. It finds small deformations that the other would trample."""
        correlation = CORRELATION_WEIGHT * (OPPOSED_CORRELATION if gentle else 1)
        terms = LocalCorrelation(correlation, FLAT_VARIANCE), MIND(MIND_WEIGHT)
        spacing = pair.coarse_spacing(AFFINE_VOXELS if gentle else PROBE_VOXELS)
        weight = GENTLE_REGULARISATION if gentle else PROBE_REGULARISATION[pair.ndim]
        fit = SplineFit(pair, affines, Halves())
        fit.add(Level(spacing, 2, 3, 6, terms, Diffusion(weight)))
        return cls(affines, fit.halves, at_start, judge(pair, affines, fit.halves))

    @property
    def best(self) -> float:
        return max(self.at_start, self.deformed)


def judge(pair: ImagePair, affines: Halves, deformable: Halves = UNDEFORMED) -> float:
    """A transform that is not finite agrees with nothing."""
    return float(np.nan_to_num(Comparison.of(pair, affines, judging_spacing(pair), deformable).centred().agreement))


def judging_spacing(pair: ImagePair) -> float:
    return OFF_LATTICE * pair.coarse_spacing(JUDGING_VOXELS)


def standard_error(pair: ImagePair, first: Halves, second: Halves) -> float:
    """Of the difference in log odds between two starts, with blocks of a fifth of the scan's side as the samples."""
    by_block = []
    for affines in (first, second):
        comparison = Comparison.of(pair, affines, judging_spacing(pair)).centred()
        voxels = np.indices(comparison.grid.shape).reshape(pair.ndim, -1).T
        points = transform_points(affines.fixed.matrix @ comparison.grid.affine, voxels)
        blocks = np.floor(5 * (points - pair.fixed.centroid) / pair.fixed.side).astype(int)
        indices = np.ravel_multi_index(tuple(blocks.T), [32] * pair.ndim, mode="wrap")
        share = np.clip(comparison.agreement, 0.01, 0.99)
        sums = np.bincount(indices, comparison.influences().flatten().numpy(), 32**pair.ndim)
        by_block.append(sums / (share * (1 - share)))
    return float(np.linalg.norm(by_block[0] - by_block[1]))


@dataclass(frozen=True)
class Support:
    """What speaks for deforming a pair: the agreement of its best ``rigid`` pose, and of its ``best`` transform."""

    rigid: float
    best: float

    @property
    def stiffening(self) -> float:
        """A factor on the regularisation, which falls smoothly to 1 as a deformation gains more over the rigid pose.

        Scans that agree closely leave little to chance, so even a small local misfit between them is real.
        """
        evidence = max(log_odds(self.best) - log_odds(self.rigid), 0) + max(self.best, 0) ** 6
        return 1 + MOST_STIFFENING / (1 + MOST_STIFFENING * (evidence / EVEN_EVIDENCE) ** 4)

    @property
    def residual(self) -> float:
        """A second factor: the standard deviation of what no transform explains, as a share of the whole."""
        return math.sqrt(1 - float(np.clip(self.best, 0, 0.99)) ** 2)
