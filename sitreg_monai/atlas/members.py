"""Which scans count in a round of a template, and which recipe serves them all."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from ..batch.tasks import Method, Record
from ..errors import noted_warnings
from ..io.images.header import Header
from ..io.lists.cases import Item
from ..registration import Options, findings_of, outliers, parse_recipe, strangers
from ..runtime.workload import Workload
from .contribution import Member

_CANDIDATES = 5


def most_typical(members: dict[str, Member], method: Method, jobs: int) -> str:
    """The one among the first few that agrees best with the others of those."""
    names = list(members)[:_CANDIDATES]
    if len(names) < 3:
        return names[0]
    places = list(combinations(range(len(names)), 2))
    pairs = {str(place): (members[names[place[0]]], members[names[place[1]]]) for place in places}
    agreements = np.zeros((len(names), len(names)))
    for place, record in zip(places, Workload(partial(_agreement, method), pairs, jobs).run(), strict=True):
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

    def stiffness(recipe: Record) -> float:
        return recipe["levels"][-1]["regulariser"]["weight"] if recipe["levels"] else recipe["stiffness"] or 0.0

    recipes = sorted((record["recipe"] for record in records), key=stiffness)
    return recipes[len(recipes) // 2]


def by_recipe(method: Method, stored: Record, masked: Sequence[str]) -> Method:
    """``masked`` stays each scan's own, since it says which voxels hold data, and is no part of the objective."""
    options = method.options
    if options.given_recipe:
        return method
    recipe = parse_recipe(stored)
    recipe = replace(recipe, initialisation=replace(recipe.initialisation, masked=masked))
    kept = {name: getattr(options, name) for name in ("variant", "precision", "device", "max_memory")}
    return Method(Options(recipe=recipe, **kept), method.model)


def _agreement(method: Method, pair: tuple[Member, Member]) -> tuple[Record, None]:
    with noted_warnings(logged=False):  # the last registration of each scan gives them
        item: Item = {}
        for side, member in zip(("fixed", "moving"), pair, strict=True):
            volume = member.read()[0]
            item[side] = Header(volume.name, volume.grid, volume.values.view, member.channels)
            item[f"{side}_mask"] = member.subject.mask
        return {"agreement": findings_of(method.register(item)).evidence["agreement_after"]}, None
