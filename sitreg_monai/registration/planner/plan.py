"""Choose the stages of a registration. Each route is a generator of stages, and sees the course so far."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...io.models import Model
from ..course import Course
from ..objective.agreement import CLEAR_GAIN, agreement, fine_agreement, log_odds
from ..pair.resolutions import SHAPE_VOXELS
from ..poses.candidates import FITTED
from ..settings import Settings
from ..stages.network import Network
from ..stages.one_axis import OneAxis
from ..stages.precise import Precise
from ..stages.stage import Stage
from . import tuning
from .levels import all_levels, level_after_a_network
from .start import linear_as_in_training, similarity_terms, start_for_a_network, start_for_the_optimiser
from .trials import Support


def plan(course: Course, settings: Settings) -> Iterator[Stage]:
    """The stages for a pair. Each must have been added to ``course`` before the next is asked for."""
    if settings.refine:
        yield from _by_the_better_route(course, settings)
    elif settings.model:
        yield from _by_the_network(course, settings)
    else:
        yield from _by_the_optimiser(course, settings)


def _by_the_better_route(course: Course, settings: Settings) -> Iterator[Stage]:
    """Refine the network's result, unless the network is weak for this pair. This holds for every model."""
    refined = course.branch(_by_the_network, settings)
    alone = course.branch(_by_the_optimiser, settings)
    better = refined if _holds_its_own(refined, alone) else alone
    for stage, alignment in zip(better.stages, better.alignments, strict=True):
        course.expect(stage, alignment)
        yield stage


def _by_the_optimiser(course: Course, settings: Settings) -> Iterator[Stage]:
    start = start_for_the_optimiser(course.pair, course.alignment, settings)
    linear = start.stage
    course.expect(linear, start.alignment)
    yield linear
    if settings.axis and linear.kind == "rigid":
        yield OneAxis(similarity_terms(settings))
    if not settings.linear_only:
        yield from all_levels(course, settings, start.support)
    elif linear.kind in FITTED:
        yield Precise(linear.kind, linear.terms, linear.equalisation, settings.spacing)


def _by_the_network(course: Course, settings: Settings) -> Iterator[Stage]:
    model = settings.model
    assert model is not None
    if settings.spacing is None:
        settings = replace(settings, spacing=model.preprocessing.spacing)
    if model.is_general:
        start = start_for_the_optimiser(course.pair, course.alignment, settings)
    else:  # it needs the kind of start that its training scans had
        kind = settings.prealign or model.preprocessing.prealign
        linear = linear_as_in_training(kind, similarity_terms(settings), settings.spacing)
        start = start_for_a_network(course.pair, course.alignment, linear)
    course.expect(start.stage, start.alignment)
    yield start.stage

    stiffness = _stiffness(model, settings, start.support)
    if settings.guide:  # guides may need coarse levels to move the result far, and those would smooth it away
        yield Network(settings.spacing, stiffness, is_kept=True)
        yield from all_levels(course, settings, start.support)
        return
    yield Network(settings.spacing, stiffness)
    if settings.refine:
        yield level_after_a_network(course, settings, start.support)


def _stiffness(model: Model, settings: Settings, support: Support | None) -> float | None:
    """What a network that takes a stiffness is told to expect."""
    if model.stiffness_range is None:
        return None
    stiffening = support.stiffening if support else 1
    return float(np.clip(settings.smoothness * stiffening, *model.stiffness_range))


def _holds_its_own(refined: Course, alone: Course) -> bool:
    """Whether a refined network ends near enough to the optimiser alone.

    In coarse shape, which the finest level cannot mend, it must be as good. In fine detail, a network that knows the
    anatomy may rightly agree less than a fit that only raises the agreement. So there it is allowed a share of what it
    has gained by itself, and one that has learnt nothing is allowed nothing.
    """
    index = [type(stage) for stage in refined.stages].index(Network)
    start = _standing(refined, index - 1)
    predicted = _standing(refined, index)
    end = _standing(refined, -1)
    rival = _standing(alone, -1)
    allowance = tuning.NETWORK_CREDIT * (predicted.fine - start.fine)
    return rival.coarse - end.coarse < CLEAR_GAIN and rival.fine - end.fine < allowance


class _Standing(NamedTuple):
    """The log odds of the scans' agreement at two scales."""

    coarse: float
    fine: float


def _standing(course: Course, index: int) -> _Standing:
    """After the stage at ``index``."""
    pair = course.pair
    alignment = course.alignments[index]
    coarse = agreement(pair, alignment.affines, pair.coarse_spacing(SHAPE_VOXELS), alignment.deformable)
    fine = fine_agreement(pair, alignment.affines, alignment.deformable)
    credibility = pair.overlap(alignment.affines) ** 0.5  # a small overlap agrees well by chance
    coarse = min(coarse, tuning.SAME_SHAPE)
    return _Standing(log_odds(coarse * credibility), log_odds(fine * credibility))
