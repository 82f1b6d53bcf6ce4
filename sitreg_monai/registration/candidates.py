"""One affine start of each kind: the headers' pose, a rigid fit and an affine fit."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..geometry.grid import homogeneous, nearest_orthonormal, rigid_pose, transform_points
from .evidence import Trial, judge, judging_spacing
from .halves import Halves, shift
from .pair import ImagePair
from .preparation import equalised, with_background_masked
from .recipe import FITTED, Initialisation
from .search.poses import Found, pose_prior, search, search_around_masks
from .stages.affine import fit_affine
from .tuning import AFFINE_VOXELS, FULL_OVERLAP


def masked(pair: ImagePair, how: Initialisation) -> ImagePair:
    """With the backgrounds masked that ``how`` names."""
    return pair.map(lambda scan: with_background_masked(scan) if pair.name_of(scan) in how.masked else scan)


class Candidates:
    """Each is found when it is first asked for. An ``initial`` pose takes the place of the headers' and the search."""

    def __init__(self, pair: ImagePair, how: Initialisation, initial: np.ndarray | None) -> None:
        self.pair = masked(pair, how)
        self.how = how
        self.initial = np.linalg.inv(initial) if initial is not None and pair.is_swapped else initial
        self._found: Found | None = None
        self._affines: dict[str, Halves] = {}
        self._judged: dict[bytes, float] = {}
        self._trials: dict[str, Trial] = {}

    @cached_property
    def seen(self) -> ImagePair:
        """The scans as poses are fitted and judged."""
        if not self.how.equalisation:
            return self.pair
        spacing = judging_spacing(self.pair)
        return self.pair.map(lambda scan: equalised(scan.thinned(spacing), self.how.equalisation))

    @property
    def found(self) -> Found:
        if self._found is None:
            self._found = self._searched() if not self.pair.anchors.size else self._guided()
        return self._found

    def affines(self, kind: str) -> Halves:
        if kind not in self._affines:
            self._affines[kind] = self._fitted(kind) if kind in FITTED else self._given(kind)
        return self._affines[kind]

    def trial(self, kind: str) -> Trial:
        if kind not in self._trials:
            self._trials[kind] = Trial.of(self.seen, self.affines(kind), self.judged(self.affines(kind)))
        return self._trials[kind]

    def judged(self, affines: Halves) -> float:
        key = affines.pose.tobytes()
        if key not in self._judged:
            self._judged[key] = judge(self.seen, affines)
        return self._judged[key]

    def runner_up(self, kind: str) -> float:
        """That of the search, if this start came from there."""
        pose = self.affines(kind).pose
        if self._found is None or self.pair.are_far(pose, self._found.affines.pose):
            return 0.0
        return self._found.runner_up

    def credibility(self, affines: Halves) -> float:
        """A small overlap agrees more easily by chance, and so does a far pose that a search has picked among many."""
        is_free = self.initial is None and not self.pair.anchors.size
        is_searched = is_free and self.pair.are_far(affines.pose, np.eye(self.pair.ndim + 1))
        return np.sqrt(min(1.0, self.pair.overlap(affines) / FULL_OVERLAP)) * (
            pose_prior(affines.pose) if is_searched else 1
        )

    def misfit(self, affines: Halves) -> float:
        """What the user's landmarks and labels say against a start, in log odds."""
        moving, fixed = self.pair.anchors
        if not len(fixed):
            return 0.0
        squares = np.square(transform_points(affines.pose, fixed) - moving).sum(axis=1)
        return float(squares.mean() / (self.pair.moving.side / 3) ** 2)

    def rigid_part(self, pose: np.ndarray) -> np.ndarray:
        """It takes the fixed scan's centre to the same place."""
        rotation = nearest_orthonormal(pose[:-1, :-1])
        centre = self.pair.fixed.samples.mean(axis=0)
        return homogeneous(rotation, transform_points(pose, centre) - rotation @ centre)

    def _searched(self) -> Found:
        rigid = self.how.searched == "rigid"
        return search_around_masks(self.pair, rigid) or search(self.pair, rigid)

    def _guided(self) -> Found:
        """The better of the search's pose and the guides' own. With guides, no other pose is a runner-up."""
        moving, fixed = self.pair.anchors
        guided = rigid_pose(fixed, moving)
        poses = [guided]
        with suppress(InputError):
            poses.append(self._searched().affines.pose)
        fits = []
        for pose in poses:
            with suppress(InputError):
                fits.append(self._refined(pose, self.how.searched))
        if not fits:
            raise InputError("the scans do not overlap where their landmarks or labels meet")
        return Found(max(fits, key=self._standing), score=1.0)

    def _standing(self, affines: Halves) -> float:
        return max(self.judged(affines), 1e-3) * self.credibility(affines) * np.exp(-self.misfit(affines))

    def _given(self, kind: str) -> Halves:
        middles = [scan.grid.middle_voxel for scan in self.pair.scans]
        if self.initial is not None:
            return Halves.of_pose(self.initial, middles[1])
        return Halves(*map(shift, middles if kind == "centre" else [np.mean(middles, axis=0)] * 2))

    def _fitted(self, kind: str) -> Halves:
        if self.initial is not None:
            return self._refined(self.initial, kind, steps=15)
        if kind == self.how.searched and (kind == "affine" or self.how.is_for_a_network):
            return self._polished(self.found.affines, kind)
        fits = []
        with suppress(InputError):  # the headers may place the scans apart
            fits.append(self._refined(np.eye(self.pair.ndim + 1), kind))
        if kind == self.how.searched:
            fits.append(self._polished(self.found.affines, kind))
        else:
            with suppress(InputError):
                fits.append(self._refined(self.found.affines.pose, kind))
        if not fits:
            raise InputError("no rigid pose was found in which the scans overlap; try --prealign affine")
        return max(fits, key=self._standing)

    def _refined(self, pose: np.ndarray, kind: str, steps: int = 8) -> Halves:
        rigid = kind == "rigid"
        start = Halves.of_pose(self.rigid_part(pose) if rigid else pose, self.pair.fixed.grid.middle_voxel)
        coarse = fit_affine(self.seen, start, self.pair.coarse_spacing(), self.how.terms, rigid, steps)
        return self._polished(coarse, kind)

    def _polished(self, affines: Halves, kind: str) -> Halves:
        spacing = self.pair.coarse_spacing(AFFINE_VOXELS)
        return fit_affine(self.seen, affines, spacing, self.how.terms, kind == "rigid", 5)
