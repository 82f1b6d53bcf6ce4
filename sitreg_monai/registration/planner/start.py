"""Choose the linear stage: its kind of pose, and the backgrounds that it masks."""

from collections.abc import Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ...geometry.volume import Volume
from ..objective.agreement import CLEAR_GAIN, agreement, fine_agreement, log_odds
from ..objective.guides import Centres, Labels, Points
from ..objective.terms import MIND, MIND_WEIGHT, LocalCorrelation, MutualInformation, Term
from ..pair.halves import Halves, rotation_and_scales
from ..pair.image_pair import ImagePair
from ..pair.resolutions import AFFINE_VOXELS
from ..pair.scan import Scan
from ..poses.candidates import FITTED, Candidates
from ..poses.search import CONVINCING_SCORE, SEARCH_TERMS
from ..poses.tracking import Tracker
from ..settings import Settings
from ..splines.probe import gentle_probe
from ..stages.linear import Linear
from ..stages.stage import Alignment
from . import tuning
from .trials import Support, Trial, Trials, standard_error

_KINDS = ("none", *FITTED)  # from the simplest
_ALONE = MappingProxyType(
    {"correlation": LocalCorrelation(1), "mind": MIND(MIND_WEIGHT), "mi": MutualInformation(tuning.INFORMATION_WEIGHT)}
)


class Start(NamedTuple):
    """A linear ``stage``, the ``alignment`` that it gives, and the ``support`` for deforming, if that was weighed."""

    stage: Linear
    alignment: Alignment
    support: Support | None = None


class _Choice(NamedTuple):
    kind: str
    support: Support | None = None


def similarity_terms(settings: Settings) -> tuple[Term, ...]:
    """What a pose is fitted by, apart from any guides."""
    if settings.similarity == "auto":
        return SEARCH_TERMS
    return (_ALONE[settings.similarity],)


def start_for_the_optimiser(pair: ImagePair, given: Alignment, settings: Settings) -> Start:
    """The simplest pose that no other clearly beats, with blank backgrounds masked where they hide anatomy."""
    kinds = _kinds_to_try(given, settings)
    terms = (*similarity_terms(settings), *_guide_terms(settings))
    stage = Linear(kinds[-1], _searched(kinds[-1]), terms, tuning.EQUALISATION)
    plain = Trials(stage.candidates(pair, given))
    if settings.linear_only and stage.kind not in FITTED:
        return Start(stage, stage.among(plain.candidates, given))

    choice = _best(plain, kinds, settings) or _Choice(stage.kind)
    winner = plain
    if blanks := _blanks_over_anatomy(plain.candidates, choice.kind):
        masking = replace(stage, masked=blanks)
        inner = Trials(masking.candidates(pair, given))
        if better := _better_without_the_outline(plain, inner, choice.kind, kinds, settings):
            stage, choice, winner = masking, better, inner
    stage = replace(stage, kind=choice.kind)
    return Start(stage, stage.among(winner.candidates, given), choice.support)


def start_for_a_network(pair: ImagePair, given: Alignment, stage: Linear) -> Start:
    """Trained models have learnt on these starts, so they and their constants stay as they are.

    A stripped brain's outline fits a whole head's, once it is enlarged. Only its inside tells the two apart.
    """
    plain = stage.candidates(pair, given)
    start = Start(stage, stage.among(plain, given))
    seen = plain.pair
    if stage.kind not in FITTED or given.pose is not None or seen.fixed.mask is not None or not plain.found:
        return start
    is_enlarged = stage.kind == "rigid" or rotation_and_scales(plain.found.affines.pose)[1].mean() > 0.07
    is_stripped = (seen.fixed.image == 0).float().mean() > 0.2
    if plain.found.score > CONVINCING_SCORE or not is_enlarged or not is_stripped:
        return start

    masking = replace(stage, masked=(seen.name_of(seen.fixed),))
    inner = masking.candidates(pair, given)
    affines = inner.affines(stage.kind)
    if not affines or not inner.found or inner.found.score <= plain.found.score:
        return start
    spacing = seen.coarse_spacing(AFFINE_VOXELS)
    by_outline = agreement(inner.pair, plain.found.affines, spacing)
    by_inside = agreement(inner.pair, affines, spacing)
    if by_inside > 1.15 * by_outline:
        return Start(masking, masking.among(inner, given))
    return start


def linear_as_in_training(kind: str, terms: Sequence[Term] = SEARCH_TERMS, spacing: float | None = None) -> Linear:
    return Linear(kind, _searched(kind), terms, is_for_a_network=True, spacing=spacing)


def prealignment(moving: Scan, fixed: Scan, kind: str) -> Halves:
    """The affine halves that a network gets, in training as in registration."""
    pair = ImagePair(fixed, moving).in_own_order()
    return pair.as_given(start_for_a_network(pair, Alignment(), linear_as_in_training(kind)).alignment.affines)


def rigid_tracker(reference: Scan, mask: Volume | None, settings: Settings) -> Tracker:
    """What aligns the volumes of a series with their ``reference``."""
    return Tracker(reference, mask, similarity_terms(settings), tuning.EQUALISATION)


def _searched(kind: str) -> str:
    return "rigid" if kind == "rigid" else "affine"


def _kinds_to_try(given: Alignment, settings: Settings) -> tuple[str, ...]:
    if not given.deformable.is_identity:
        return ("none",)
    if settings.prealign:
        return (settings.prealign,)
    if settings.axis:
        return ("rigid",)
    if settings.linear_only:
        return ("affine",)
    return _KINDS


def _guide_terms(settings: Settings) -> list[Term]:
    weight = tuning.START_GUIDANCE[settings.linear_only]
    terms: dict[str, list[Term]] = {
        "points": [Points(weight)],
        "labels": [Centres(weight), Labels(tuning.LABEL_WEIGHT * weight)],
    }
    return [term for guide in settings.guide for term in terms[guide]]


def _best(trials: Trials, kinds: tuple[str, ...], settings: Settings) -> _Choice | None:
    """``None`` if the scans meet in no pose of these ``kinds``."""
    if settings.linear_only:  # nothing is deformed, and only one kind is asked for
        return trials.candidates.affines(kinds[0]) and _Choice(kinds[0])
    by_kind = {kind: trial for kind in kinds if (trial := trials.of(kind))}
    if not by_kind:
        return None
    support = _support(trials.candidates, by_kind)
    return _Choice(_winner(trials.candidates, by_kind, tuning.END_WEIGHT / support.stiffening), support)


def _better_without_the_outline(
    plain: Trials, inner: Trials, kind: str, kinds: tuple[str, ...], settings: Settings
) -> _Choice | None:
    """The best choice with the backgrounds masked, if it ends clearly better than ``kind`` does without that."""
    outline = plain.of(kind)
    if outline is None or not inner.candidates.pair.meets(outline.affines):
        return None
    deformed = fine_agreement(inner.candidates.seen, outline.affines, outline.deformable)
    to_beat = _ending(inner.candidates, replace(outline, deformed=deformed))

    def gain_of(kind: str) -> float:
        trial = inner.of(kind)
        return _ending(inner.candidates, trial) - to_beat if trial else -np.inf

    if gain_of(kind) <= tuning.MASKING_GAIN / 2:  # which spares the trials of the other kinds
        return None
    choice = _best(inner, kinds, settings)
    return choice if choice and gain_of(choice.kind) > tuning.MASKING_GAIN else None


def _winner(candidates: Candidates, trials: dict[str, Trial], freedom: float) -> str:
    """The simplest kind that no other clearly beats. ``freedom`` is how much of a trial's deformation counts."""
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
    return fitted if gain > np.interp(freedom, [0, tuning.END_WEIGHT], [chance, CLEAR_GAIN]) else "none"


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
    gentle = Trial.of(candidates, closest.affines, gentle_probe)
    best = max(trial.best for trial in (*near.values(), gentle))
    if "affine" not in trials:  # the start that was asked for is then what a deformation has to beat
        return Support(leader.at_start, best)
    rigid = candidates.affines("rigid")
    if rigid and not candidates.pair.are_far(rigid.pose, leader.affines.pose):
        return Support(candidates.agreement(rigid), best)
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
    pose = candidates.required(kind).pose
    if kind == "affine" and candidates.initial is None:
        pose = candidates.rigid_part(pose)
    shares = candidates.seen.shares_in_blanks(pose)
    return tuple(sorted(name for name, share in shares.items() if share > tuning.LEAST_UNMATCHED_SHARE))
