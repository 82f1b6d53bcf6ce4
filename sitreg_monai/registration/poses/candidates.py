"""One pose of each kind: the headers' own, a rigid fit and an affine fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...geometry.grid import homogeneous, nearest_orthonormal, rigid_pose, transform_points
from ..objective.agreement import fine_agreement, judging_spacing
from ..objective.terms import Term
from ..pair.grids import NO_OVERLAP
from ..pair.halves import Halves, shift
from ..pair.image_pair import ImagePair
from ..pair.preparation import equalised
from ..pair.resolutions import AFFINE_VOXELS
from .fit import fit_affine
from .search import Found, pose_prior, search, search_around_masks

FITTED = ("rigid", "affine")
_FULL_OVERLAP = 0.9  # edges take some overlap from any pose, so only less than this counts against one


@dataclass
class Candidates:
    """The poses of a pair. Each is found when it is first asked for.

    Attributes:
        terms: what a fit minimises.
        searched: the kind of pose that the search looks for, ``rigid`` or ``affine``.
        equalisation: the share of histogram equalisation in the scans that are fitted.
        initial: a pose that takes the place of the headers' own, and of the search.
        is_for_a_network: take the search's pose even where the headers' would end better, as networks have learnt.
    """

    pair: ImagePair
    terms: Sequence[Term]
    searched: str
    equalisation: float = 0.0
    initial: np.ndarray | None = None
    is_for_a_network: bool = False
    _affines: dict[str, Halves | None] = field(default_factory=dict, init=False)
    _agreements: dict[bytes, float] = field(default_factory=dict, init=False)

    @cached_property
    def seen(self) -> ImagePair:
        """The scans as poses are fitted and judged."""
        if not self.equalisation:
            return self.pair
        spacing = judging_spacing(self.pair)
        return self.pair.map(lambda scan: equalised(scan.thinned(spacing), self.equalisation))

    @cached_property
    def found(self) -> Found | None:
        """The best pose that the search, or any guides, lead to."""
        if self.pair.anchors.size:
            return self._guided()
        return self._searched()

    def affines(self, kind: str) -> Halves | None:
        """The pose of this ``kind``, or ``None`` if the scans do not meet in it."""
        if kind not in self._affines:
            affines = self._fitted(kind) if kind in FITTED else self._given(kind)
            self._affines[kind] = affines if affines and self.pair.meets(affines) else None
        return self._affines[kind]

    def required(self, kind: str) -> Halves:
        """The pose of this ``kind``, or an error that says what to try instead."""
        if affines := self.affines(kind):
            return affines
        if kind not in FITTED or self.initial is not None:
            raise InputError(NO_OVERLAP)
        if self.pair.anchors.size:
            raise InputError("the scans do not overlap where their landmarks or labels meet")
        raise InputError(f"no {kind} pose was found in which the scans overlap; try --prealign centre")

    def agreement(self, affines: Halves) -> float:
        key = affines.pose.tobytes()
        if key not in self._agreements:
            self._agreements[key] = fine_agreement(self.seen, affines)
        return self._agreements[key]

    def runner_up(self, affines: Halves) -> float:
        """Score of the second-best pose, relative to the best; 0 unless a search has led to ``affines``."""
        found = vars(self).get("found")
        if found is None or self.pair.are_far(affines.pose, found.affines.pose):
            return 0.0
        return found.runner_up

    def credibility(self, affines: Halves) -> float:
        """A factor on a pose's agreement, which a small overlap or a choice among many far poses raises by chance."""
        credibility = np.sqrt(min(1.0, self.pair.overlap(affines) / _FULL_OVERLAP))
        is_free = self.initial is None and not self.pair.anchors.size
        if is_free and self.pair.are_far(affines.pose, np.eye(self.pair.ndim + 1)):
            credibility *= pose_prior(affines.pose)
        return credibility

    def misfit(self, affines: Halves) -> float:
        """What the user's landmarks and labels say against a pose, in log odds."""
        moving, fixed = self.pair.anchors
        if not len(fixed):
            return 0.0
        squares = np.square(transform_points(affines.pose, fixed) - moving).sum(axis=1)
        return float(squares.mean() / (self.pair.moving.side / 3) ** 2)

    def rigid_part(self, pose: np.ndarray) -> np.ndarray:
        """The nearest rigid pose that takes the fixed scan's centre to the same place."""
        rotation = nearest_orthonormal(pose[:-1, :-1])
        centre = self.pair.fixed.samples.mean(axis=0)
        return homogeneous(rotation, transform_points(pose, centre) - rotation @ centre)

    def _searched(self) -> Found | None:
        rigid = self.searched == "rigid"
        return search_around_masks(self.pair, rigid) or search(self.pair, rigid)

    def _guided(self) -> Found | None:
        """The better of the search's pose and the guides' own. With guides, no other pose is a runner-up."""
        moving, fixed = self.pair.anchors
        poses = [rigid_pose(fixed, moving)]
        if found := self._searched():
            poses.append(found.affines.pose)
        best = self._best_of([self._refined(pose, self.searched) for pose in poses])
        return best and Found(best, score=1.0)

    def _best_of(self, fits: list[Halves]) -> Halves | None:
        return max(filter(self.pair.meets, fits), key=self._standing, default=None)

    def _standing(self, affines: Halves) -> float:
        return max(self.agreement(affines), 1e-3) * self.credibility(affines) * np.exp(-self.misfit(affines))

    def _given(self, kind: str) -> Halves:
        if self.initial is not None:
            return self.pair.halves_of(self.initial)
        middles = [scan.grid.middle_voxel for scan in self.pair.scans]
        if kind == "none":
            middles = [np.mean(middles, axis=0)] * 2
        return Halves(*map(shift, middles))

    def _fitted(self, kind: str) -> Halves | None:
        if self.initial is not None:
            return self._refined(self.initial, kind, steps=15)
        fits = []
        if kind != self.searched or (kind == "rigid" and not self.is_for_a_network):
            fits.append(self._refined(np.eye(self.pair.ndim + 1), kind))
        if self.found and kind == self.searched:
            fits.append(self._polished(self.found.affines, kind))
        elif self.found:
            fits.append(self._refined(self.found.affines.pose, kind))
        return fits[0] if len(fits) == 1 else self._best_of(fits)

    def _refined(self, pose: np.ndarray, kind: str, steps: int = 8) -> Halves:
        rigid = kind == "rigid"
        start = self.pair.halves_of(self.rigid_part(pose) if rigid else pose)
        coarse = fit_affine(self.seen, start, self.pair.coarse_spacing(), self.terms, rigid, steps)
        return self._polished(coarse, kind)

    def _polished(self, affines: Halves, kind: str) -> Halves:
        spacing = self.pair.coarse_spacing(AFFINE_VOXELS)
        return fit_affine(self.seen, affines, spacing, self.terms, kind == "rigid", 5)
