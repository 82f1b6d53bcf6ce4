"""The affine transform from which a registration starts: the simplest candidate that no other clearly beats."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from .agreement import agreement, log_odds
from .candidates import Candidates, masked
from .evidence import Support, Trial, judge, standard_error
from .halves import Halves, rotation_and_scales
from .pair import ImagePair
from .preparation import equalised
from .recipe import FITTED, Initialisation
from .stages.affine import fit_affine
from .tuning import AFFINE_VOXELS, CLEAR_GAIN, CONVINCING_SCORE, END_WEIGHT, LEAST_UNMATCHED_SHARE, MASKING_GAIN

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

    @classmethod
    def of(cls, candidates: Candidates, kind: str, support: Support | None = None) -> "Start":
        return cls(replace(candidates.how, kind=kind), candidates.affines(kind), candidates.runner_up(kind), support)


def replay(pair: ImagePair, how: Initialisation, initial: np.ndarray | None) -> Start:
    """The start that ``how`` describes, with nothing chosen."""
    return Start.of(Candidates(pair, how, initial), how.kind)


def choose(pair: ImagePair, how: Initialisation, initial: np.ndarray | None, kinds: tuple[str, ...]) -> Start:
    """The best of ``kinds``, with blank backgrounds masked where they hide anatomy."""
    plain = Candidates(pair, how, initial)
    start = _best(plain, kinds)
    blanks = _blanks_over_anatomy(plain, start.how.kind)
    if not blanks:
        return start
    with suppress(InputError):  # the scans may not meet without their backgrounds
        inner = Candidates(pair, replace(how, masked=blanks), initial)
        outline = plain.trial(start.how.kind)
        to_beat = _ending(inner, replace(outline, deformed=judge(inner.seen, outline.affines, outline.deformable)))
        if _ending(inner, inner.trial(start.how.kind)) > to_beat + MASKING_GAIN / 2:  # or the other kinds are spared
            other = _best(inner, kinds)
            if _ending(inner, inner.trial(other.how.kind)) > to_beat + MASKING_GAIN:
                return other
    return start


def for_a_network(pair: ImagePair, how: Initialisation, initial: np.ndarray | None) -> Start:
    """Trained models have learnt on these starts, so they and their constants stay as they are.

    A stripped brain's outline fits a whole head's, once it is enlarged. Only its inside tells the two apart.
    """
    plain = Candidates(pair, how, initial)
    start = Start.of(plain, how.kind)
    if how.kind not in FITTED or initial is not None or pair.fixed.mask is not None:
        return start
    is_enlarged = how.kind == "rigid" or rotation_and_scales(plain.found.affines.pose)[1].mean() > 0.07
    is_stripped = (pair.fixed.image == 0).float().mean() > 0.2
    if plain.found.score > CONVINCING_SCORE or not is_enlarged or not is_stripped:
        return start
    inner = Candidates(pair, replace(how, masked=(pair.name_of(pair.fixed),)), None)
    spacing = pair.coarse_spacing(AFFINE_VOXELS)
    by_outline = agreement(inner.pair, plain.found.affines, spacing)
    by_inside = agreement(inner.pair, inner.affines(how.kind), spacing)
    is_better = by_inside > 1.15 * by_outline and inner.found.score > plain.found.score
    return Start.of(inner, how.kind) if is_better else start


def made_precise(pair: ImagePair, start: Start, spacing: float | None) -> Start:
    """Fitted closely enough to be a result, since no deformation will follow."""
    how = start.how
    if how.kind not in FITTED:
        return start
    pair = masked(pair, how).map(lambda scan: equalised(scan, how.equalisation))
    affines = start.affines
    steps = [max(pair.coarse_spacing(voxels), spacing or 0) for voxels in (56, 96)]
    # Linear interpolation between the scans' own voxels would overstate a shift of a fraction of one.
    pair = pair.map(lambda scan: scan.thinned(steps[-1]).upsampled(steps[-1]))
    for step in steps:
        affines = fit_affine(pair, affines, step, how.terms, how.kind == "rigid", 10, precise=True)
    return replace(start, affines=affines)


def _best(candidates: Candidates, kinds: tuple[str, ...]) -> Start:
    if candidates.how.is_precise:  # nothing is deformed, and only one kind is asked for
        return Start.of(candidates, kinds[0])
    trials = {}
    for kind in kinds:
        try:
            trials[kind] = candidates.trial(kind)
        except InputError:  # the headers may place the scans apart
            if kind == kinds[-1] and not trials:
                raise
    support = _support(candidates, trials)
    return Start.of(candidates, _winner(candidates, trials, END_WEIGHT / support.stiffening), support)


def _winner(candidates: Candidates, trials: dict[str, Trial], freedom: float) -> str:
    """``freedom`` is how much of a trial's deformation counts."""
    ends = {kind: _score(candidates, trial, freedom) for kind, trial in trials.items()}
    fits = {kind: end for kind, end in ends.items() if kind != "none"}
    fitted = next((kind for kind in fits if fits[kind] > max(fits.values()) - CLEAR_GAIN), "none")
    if "none" not in trials or fitted == "none":
        return fitted
    gain = max(fits.values()) - ends["none"]
    if not 0 < gain < CLEAR_GAIN:
        return fitted if gain > 0 else "none"
    # Without a deformation only chance blurs the comparison. With one, so does what the quick trial left undone.
    chance = 2 * standard_error(candidates.seen, trials["none"].affines, trials[fitted].affines)
    return fitted if gain > np.interp(freedom, [0, END_WEIGHT], [chance, CLEAR_GAIN]) else "none"


def _support(candidates: Candidates, trials: dict[str, Trial]) -> Support:
    """From the trials that lie near the one that ends best."""
    leader = max(trials.values(), key=lambda trial: _score(candidates, trial, 1))
    near = {
        kind: trial
        for kind, trial in trials.items()
        if not candidates.pair.are_far(trial.affines.pose, leader.affines.pose)
    }
    unscaled = [trial for kind, trial in near.items() if kind != "affine"] or [leader]
    closest = max(unscaled, key=lambda trial: trial.at_start)
    gentle = Trial.of(candidates.seen, closest.affines, closest.at_start, gentle=True)
    best = max(trial.best for trial in (*near.values(), gentle))
    if "affine" not in trials:  # the start that was asked for is then what a deformation has to beat
        return Support(leader.at_start, best)
    with suppress(InputError):
        if not candidates.pair.are_far(candidates.affines("rigid").pose, leader.affines.pose):
            return Support(candidates.judged(candidates.affines("rigid")), best)
    return Support(0.0, best)


def _score(candidates: Candidates, trial: Trial, freedom: float) -> float:
    """In log odds. A trial that is too coarse to improve its start says nothing against that start."""
    end = trial.at_start + freedom * (trial.best - trial.at_start)
    return log_odds(end * candidates.credibility(trial.affines)) - candidates.misfit(trial.affines)


def _ending(candidates: Candidates, trial: Trial) -> float:
    """Once deformed, for better or worse. An outline that is no anatomy misleads a deformation the most."""
    return log_odds(trial.deformed * candidates.credibility(trial.affines))


def _blanks_over_anatomy(candidates: Candidates, kind: str) -> tuple[str, ...]:
    """The scans that are blank where the other has much to show. A fit may have scaled one to hide that."""
    pose = candidates.affines(kind).pose
    if kind == "affine" and candidates.initial is None:
        pose = candidates.rigid_part(pose)
    shares = candidates.seen.shares_in_blanks(pose)
    return tuple(sorted(name for name, share in shares.items() if share > LEAST_UNMATCHED_SHARE))
