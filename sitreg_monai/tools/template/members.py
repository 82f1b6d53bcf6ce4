"""Which scans count in a round of a template, and which recipe serves them all."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from ...errors import noted_warnings
from ...io.images.header import Header
from ...io.subjects import Subject
from ...registration.quality.cohort import outliers, strangers
from ...registration.recipe import parse_recipe
from ...registration.register import register_subjects
from ...registration.settings import OPTIONS, Settings
from ...registration.stages.bspline import BSpline
from ...registration.stages.network import Network
from ...runs.claims import Record
from ...runs.runner import Runner
from .contribution import Contributor

_CANDIDATES = 5


def most_typical(members: dict[str, Contributor], settings: Settings, runner: Runner) -> str:
    """The one among the first few that agrees best with the others of those."""
    names = list(members)[:_CANDIDATES]
    if len(names) < 3:
        return names[0]
    places = list(combinations(range(len(names)), 2))
    pairs = {str(place): (members[names[place[0]]], members[names[place[1]]]) for place in places}
    agreements = np.zeros((len(names), len(names)))
    for place, record in zip(places, runner.each(partial(_agreement, settings), pairs).run(), strict=True):
        agreements[place] = record.get("agreement", 0.0)
    return names[int((agreements + agreements.T).sum(axis=1).argmax())]


def left_out(records: Sequence[Record], is_deformable: bool) -> dict[str, str]:
    """By id, why a scan does not count. Only a minority can stand out from the rest."""
    found = strangers(records)
    if 2 * len(found) >= len(records):
        return {}
    others = [record for record in records if record["id"] not in found]
    doubted = {record["id"]: record["doubts"][0] for record in others if record["doubts"]}
    more = outliers(others) if is_deformable else doubted
    return more | found if 2 * len(more) < len(others) else found


def typical_recipe(records: Sequence[Record]) -> Record:
    """That of the scan whose regularisation is the median."""

    def stiffness(stored: Record) -> float:
        recipe = parse_recipe(stored)
        if levels := recipe.each(BSpline):
            return levels[-1].regulariser.weight
        return max((stage.stiffness or 0.0 for stage in recipe.each(Network)), default=0.0)

    recipes = sorted((record["recipe"] for record in records), key=stiffness)
    return recipes[len(recipes) // 2]


def by_recipe(settings: Settings, stored: Record, masked: Sequence[str]) -> Settings:
    """``masked`` stays each scan's own, since it says which voxels hold data, and is no part of the objective."""
    if settings.recipe:
        return settings
    recipe = parse_recipe(stored)
    recipe = replace(recipe, stages=(replace(recipe.linear, masked=tuple(masked)), *recipe.stages[1:]))
    kept = {name: value for name, value in settings.changed().items() if not OPTIONS[name].is_in_a_recipe}
    return Settings(recipe=recipe, **kept)


def _agreement(settings: Settings, pair: tuple[Contributor, Contributor]) -> tuple[Record, None]:
    with noted_warnings(logged=False):  # the last registration of each scan gives them
        fixed, moving = (Subject(Header.of(member.read()[0]), mask=member.subject.mask) for member in pair)
        return {"agreement": register_subjects(fixed, moving, settings).evidence["agreement_after"]}, None
