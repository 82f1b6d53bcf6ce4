"""The affine transform from which a registration starts: candidates, refined and ranked by how they end."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..geometry.grid import homogeneous, nearest_orthonormal, transform_points
from .agreement import agreement
from .evidence import Support, Trial, judge, log_odds
from .grids import OFF_LATTICE
from .halves import Halves, pose_distance, rotation_and_scales, shift
from .pair import ImagePair
from .preparation import equalised, with_background_masked
from .recipe import FITTED, Initialisation
from .search.poses import Found, pose_prior, search, search_around_masks
from .stages.affine import fit_affine
from .tuning import (
    AFFINE_VOXELS,
    CLEAR_GAIN,
    CLEARLY_BETTER_MASKED,
    CONVINCING_SCORE,
    END_WEIGHT,
    JUDGING_VOXELS,
    LEAST_UNMATCHED_SHARE,
)

KINDS = ("none", *FITTED)  # from the simplest


@dataclass(frozen=True)
class Start:
    """Where the deformation begins.

    Attributes:
        how: what finds these ``affines`` again.
        runner_up: the score of the best other pose, as a share of this one's.
        support: for deforming the pair, if that was weighed.
    """

    how: Initialisation
    affines: Halves
    runner_up: float = 0.0
    support: Support | None = None


def replay(pair: ImagePair, how: Initialisation, initial: np.ndarray | None) -> Start:
    """The start that ``how`` describes, with nothing chosen. An ``initial`` pose takes the place of the search."""
    return _Candidates(pair, how, initial).start(how.kind)


def choose(pair: ImagePair, how: Initialisation, initial: np.ndarray | None, kinds: tuple[str, ...]) -> Start:
    """The simplest of ``kinds`` that no other clearly beats, with blank backgrounds masked where they hide anatomy."""
    plain = _Candidates(pair, how, initial)
    start = plain.best_of(kinds)
    if not (blank := plain.blanks_over_anatomy(start.how.kind)):
        return start
    with suppress(InputError):  # the scans may not meet without their backgrounds
        inner = _Candidates(pair, replace(how, masked=blank), initial)
        other = inner.best_of(kinds)
        by_outline = plain.trial(start.how.kind)
        by_outline = Trial.judged(inner.seen, by_outline.affines, by_outline.deformable)
        by_inside = inner.trial(other.how.kind)
        if inner.score(by_inside, 1) > inner.score(by_outline, 1) + CLEARLY_BETTER_MASKED:
            return other
    return start


def for_a_network(pair: ImagePair, how: Initialisation, initial: np.ndarray | None) -> Start:
    """Trained models have learnt on these starts, so they stay as they are.

    A stripped brain's outline fits a whole head's, once it is enlarged. Only its inside tells the two apart.
    """
    plain = _Candidates(pair, how, initial)
    if how.kind not in FITTED or initial is not None or pair.fixed.mask is not None:
        return plain.start(how.kind)
    is_enlarged = how.kind == "rigid" or rotation_and_scales(plain.found.affines.pose)[1].mean() > 0.07
    if plain.found.score <= CONVINCING_SCORE and is_enlarged and (pair.fixed.image == 0).float().mean() > 0.2:
        inner = _Candidates(pair, replace(how, masked=(pair.name_of(pair.fixed),)), None)
        spacing = pair.coarse_spacing(AFFINE_VOXELS)
        by_outline, by_inside = (
            agreement(inner.pair, x, spacing) for x in (plain.found.affines, inner.affines(how.kind))
        )
        if log_odds(by_inside) > log_odds(by_outline) + CLEARLY_BETTER_MASKED and inner.found.score > plain.found.score:
            return inner.start(how.kind)
    return plain.start(how.kind)


def made_precise(pair: ImagePair, start: Start, spacing: float | None) -> Start:
    """Fitted closely enough to be a result, since no deformation will follow."""
    how = start.how
    if how.kind not in FITTED:
        return start
    pair = masked(pair, how).map(lambda scan: equalised(scan, how.equalisation))
    affines = start.affines
    for voxels in (64, 110):
        step = max(pair.coarse_spacing(voxels), spacing or 0)
        affines = fit_affine(pair, affines, step, how.terms, how.kind == "rigid", 10, precise=True)
    return replace(start, affines=affines)


def masked(pair: ImagePair, how: Initialisation) -> ImagePair:
    """With the backgrounds masked that ``how`` names."""
    return pair.map(lambda scan: with_background_masked(scan) if pair.name_of(scan) in how.masked else scan)


class _Candidates:
    """One start of each kind, each found when it is first asked for."""

    def __init__(self, pair: ImagePair, how: Initialisation, initial: np.ndarray | None) -> None:
        self.pair = masked(pair, how)
        self.how = how
        self.initial = np.linalg.inv(initial) if initial is not None and pair.is_swapped else initial
        self._affines: dict[str, Halves] = {}
        self._trials: dict[str, Trial] = {}

    @cached_property
    def seen(self) -> ImagePair:
        """The scans as poses are fitted and judged."""
        if not self.how.equalisation:
            return self.pair
        spacing = OFF_LATTICE * self.pair.coarse_spacing(JUDGING_VOXELS)
        return self.pair.map(lambda scan: equalised(scan.thinned(spacing), self.how.equalisation))

    @cached_property
    def found(self) -> Found:
        rigid = self.how.searched == "rigid"
        return search_around_masks(self.pair, rigid) or search(self.pair, rigid)

    def affines(self, kind: str) -> Halves:
        if kind not in self._affines:
            self._affines[kind] = self._fitted(kind) if kind in FITTED else self._given(kind)
        return self._affines[kind]

    def trial(self, kind: str) -> Trial:
        if kind not in self._trials:
            self._trials[kind] = Trial.of(self.seen, self.affines(kind))
        return self._trials[kind]

    def start(self, kind: str) -> Start:
        affines = self.affines(kind)
        is_found = "found" in vars(self) and not self._is_far(affines.pose, self.found.affines.pose)
        return Start(replace(self.how, kind=kind), affines, self.found.runner_up if is_found else 0.0)

    def best_of(self, kinds: tuple[str, ...]) -> Start:
        trials = {}
        for kind in kinds:
            try:
                trials[kind] = self.trial(kind)
            except InputError:  # the headers may place the scans apart
                if kind == kinds[-1] and not trials:
                    raise
        leader = max(trials, key=lambda kind: self.score(trials[kind], None))
        near = [x for x in trials.values() if not self._is_far(x.affines.pose, trials[leader].affines.pose)]
        unscaled = [trial for trial in near if trial is not trials.get("affine")]
        best_start = max(unscaled or near, key=lambda trial: trial.at_start).affines
        near.append(Trial.of(self.seen, best_start, gentle=True))
        support = Support(self._linear_agreement(kinds, trials[leader]), max(x.best for x in near))
        scores = {kind: self.score(trial, END_WEIGHT / support.stiffening) for kind, trial in trials.items()}
        kind = next(kind for kind in scores if scores[kind] > max(scores.values()) - CLEAR_GAIN)
        return replace(self.start(kind), support=support)

    def score(self, trial: Trial, freedom: float | None) -> float:
        """In log odds. ``freedom`` is how much of the trial's deformation counts, or ``None`` for the better end."""
        end = trial.best if freedom is None else trial.at_start + freedom * (trial.deformed - trial.at_start)
        return log_odds(end * self._credibility(trial.affines))

    def blanks_over_anatomy(self, kind: str) -> tuple[str, ...]:
        """The scans that are blank where the other has much to show. A fit may have scaled one to hide that."""
        pose = self.affines(kind).pose
        if kind == "affine" and self.initial is None:
            pose = self._rigid_part(pose)
        shares = self.seen.shares_in_blanks(pose)
        return tuple(sorted(name for name, share in shares.items() if share > LEAST_UNMATCHED_SHARE))

    def _given(self, kind: str) -> Halves:
        middles = [scan.grid.middle_voxel for scan in self.pair.scans]
        if self.initial is not None:
            return Halves.of_pose(self.initial, middles[1])
        return Halves(*map(shift, middles if kind == "centre" else [np.mean(middles, axis=0)] * 2))

    def _fitted(self, kind: str) -> Halves:
        if self.initial is not None:
            return self._refined(self.initial, kind, steps=15)
        if kind == self.how.searched:
            fits = [self._polished(self.found.affines, kind)]
        else:
            fits = []
            with suppress(InputError):
                fits.append(self._refined(self.found.affines.pose, kind))
        if kind == "rigid" and self.how.equalisation:
            with suppress(InputError):
                fits.insert(0, self._refined(np.eye(self.pair.ndim + 1), kind))
        if not fits:
            raise InputError("no rigid pose was found in which the scans overlap; try --prealign affine")
        return max(fits, key=self._standing) if len(fits) > 1 else fits[0]

    def _refined(self, pose: np.ndarray, kind: str, steps: int = 8) -> Halves:
        pose = self._rigid_part(pose) if kind == "rigid" else pose
        start = Halves.of_pose(pose, self.pair.fixed.grid.middle_voxel)
        coarse = fit_affine(self.seen, start, self.pair.coarse_spacing(), self.how.terms, kind == "rigid", steps)
        return self._polished(coarse, kind)

    def _polished(self, affines: Halves, kind: str) -> Halves:
        return fit_affine(
            self.seen, affines, self.pair.coarse_spacing(AFFINE_VOXELS), self.how.terms, kind == "rigid", 5
        )

    def _rigid_part(self, pose: np.ndarray) -> np.ndarray:
        """It takes the fixed scan's centre to the same place."""
        rotation = nearest_orthonormal(pose[:-1, :-1])
        centre = self.pair.fixed.samples.mean(axis=0)
        return homogeneous(rotation, transform_points(pose, centre) - rotation @ centre)

    def _linear_agreement(self, kinds: tuple[str, ...], leader: Trial) -> float:
        """What a deformation has to beat: the best rigid pose, or the start itself if that may not be fitted."""
        if "affine" not in kinds:
            return leader.at_start
        with suppress(InputError):
            if not self._is_far(self.affines("rigid").pose, leader.affines.pose):
                return judge(self.seen, self.affines("rigid"))
        return 0.0

    def _standing(self, affines: Halves) -> float:
        return judge(self.seen, affines) * self._credibility(affines)

    def _credibility(self, affines: Halves) -> float:
        """A small overlap agrees more easily by chance, and so does a far pose that a search has picked among many."""
        is_far = self.initial is None and self._is_far(affines.pose, np.eye(self.pair.ndim + 1))
        return np.sqrt(min(1.0, self.pair.overlap(affines) / 0.9)) * (pose_prior(affines.pose) if is_far else 1)

    def _is_far(self, first: np.ndarray, second: np.ndarray) -> bool:
        return pose_distance(first, second, self.pair.fixed.samples) > self.pair.fixed.side / 4
