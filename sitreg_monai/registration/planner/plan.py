"""Choose the stages of a registration. Each function here is a generator, and sees the course so far."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...io.models import Model
from ..course import Course
from ..objective.agreement import fine_agreement, log_odds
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
    """Refine the network's result, unless the optimiser alone ends clearly better. This holds for every model."""
    refined = course.trying(_by_the_network, settings)
    alone = course.trying(_by_the_optimiser, settings)
    yield from course.following(alone if _gain(alone, refined) > tuning.GAIN_OVER_A_NETWORK else refined)


def _by_the_optimiser(course: Course, settings: Settings) -> Iterator[Stage]:
    start = start_for_the_optimiser(course.pair, course.alignment, settings)
    linear = start.stage
    course.tried[linear] = start.alignment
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
    settings = replace(settings, spacing=settings.spacing or model.preprocessing.spacing)
    if model.is_general:
        start = start_for_the_optimiser(course.pair, course.alignment, settings)
    else:  # it needs the kind of start that its training scans had
        kind = settings.prealign or model.preprocessing.prealign
        linear = linear_as_in_training(kind, similarity_terms(settings), settings.spacing)
        start = start_for_a_network(course.pair, course.alignment, linear)
    course.tried[start.stage] = start.alignment
    yield start.stage

    yield Network(settings.spacing, _stiffness(model, settings, start.support), is_kept=bool(settings.guide))
    if settings.guide:  # guides may have to move the result far, which only coarse levels can
        yield from all_levels(course, settings, start.support)
    elif settings.refine:
        yield level_after_a_network(course, settings, start.support)


def _stiffness(model: Model, settings: Settings, support: Support | None) -> float | None:
    """What a network that takes a stiffness is told to expect."""
    if model.stiffness_range is None:
        return None
    stiffening = support.stiffening if support else 1
    return float(np.clip(settings.smoothness * stiffening, *model.stiffness_range))


def _gain(first: Course, second: Course) -> float:
    """How much better the scans agree at the end of one course than of another, in log odds."""

    def standing(course: Course) -> float:
        alignment = course.alignment
        agreement = fine_agreement(course.pair, alignment.affines, alignment.deformable)
        return log_odds(agreement * course.pair.overlap(alignment.affines) ** 0.5)

    return standing(first) - standing(second)
