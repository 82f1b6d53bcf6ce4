"""How well a start ends, and how much speaks for deforming a pair at all."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...geometry.grid import transform_points
from ..objective.agreement import DescribedPair, fine_agreement, judging_spacing, log_odds
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair
from ..poses.candidates import Candidates
from ..splines.probe import probe
from . import tuning


@dataclass(frozen=True)
class Trial:
    """A start, and a quick ``deformable`` fit from it. Both are judged on finer detail than that fit has seen."""

    affines: Halves
    deformable: Halves
    at_start: float
    deformed: float

    @classmethod
    def of(cls, candidates: Candidates, affines: Halves, fit: Callable[[ImagePair, Halves], Halves] = probe) -> "Trial":
        deformable = fit(candidates.seen, affines)
        deformed = fine_agreement(candidates.seen, affines, deformable)
        return cls(affines, deformable, candidates.agreement(affines), deformed)

    @property
    def best(self) -> float:
        return max(self.at_start, self.deformed)


class Trials:
    """The trial of each kind of pose among ``candidates``, made when it is first asked for."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates = candidates
        self._by_kind: dict[str, Trial | None] = {}

    def of(self, kind: str) -> Trial | None:
        """``None`` if the scans do not meet in that pose."""
        if kind not in self._by_kind:
            affines = self.candidates.affines(kind)
            self._by_kind[kind] = affines and Trial.of(self.candidates, affines)
        return self._by_kind[kind]


def standard_error(pair: ImagePair, first: Halves, second: Halves) -> float:
    """Of the difference in log odds between two starts, with blocks of a fifth of the scan's side as the samples."""
    by_block = []
    for affines in (first, second):
        comparison = DescribedPair.of(pair, affines, judging_spacing(pair)).centred()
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
        return 1 + tuning.MOST_STIFFENING / (1 + tuning.MOST_STIFFENING * (evidence / tuning.EVEN_EVIDENCE) ** 4)

    @property
    def residual(self) -> float:
        """A second factor: the standard deviation of what no transform explains, as a share of the whole."""
        return math.sqrt(1 - float(np.clip(self.best, 0, 0.99)) ** 2)
