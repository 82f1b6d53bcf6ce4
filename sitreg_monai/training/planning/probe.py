"""How the training scans lie to each other, as the optimiser finds it on a few pairs."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean, median
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ...errors import InputError, noted_warnings
from ...geometry.grid import rigid_pose, transform_points
from ...io.models import PREALIGNMENTS, Preprocessing
from ...io.subjects import Pair
from ...registration.pair.preparation import prepare_scan
from ...registration.register import register_subjects
from ...registration.settings import Settings
from ...runs.progress import in_progress
from ..inspection import loaded
from ..survey import Survey
from .facts import Facts, training_pairs

_PAIRS = 5
_VOXELS_A_SIDE = MappingProxyType({2: 256, 3: 80})  # finer ones would add time, and little to the largest motion
_LEAST_OVERLAP = 0.5  # of every pair's foregrounds, if their headers are to be believed


@dataclass(frozen=True)
class Misalignment:
    """By each kind of pre-alignment, the millimetres that it leaves for a network to move.

    Attributes:
        usual: the root mean square over the foreground.
        large: what one point in fifty exceeds.
        headers_meet: the headers make every pair overlap, and not only those that were tried.
        seconds: what a pair took.
    """

    usual: Mapping[str, float]
    large: Mapping[str, float]
    headers_meet: bool = True
    seconds: float = 0.0


class _Trial(NamedTuple):
    distances: dict[str, np.ndarray]
    seconds: float


def probe(survey: Survey, facts: Facts) -> Misalignment:
    pairs = training_pairs(survey)
    chosen = [pairs[index] for index in np.unique(np.linspace(0, len(pairs) - 1, _PAIRS).astype(int))]
    settings = Settings(preset="fast", spacing=max(median(facts.voxel), facts.side / _VOXELS_A_SIDE[facts.ndim]))
    trials = []
    refusals = []
    for pair in in_progress(chosen, "Measuring the motion", True):
        try:
            with noted_warnings(logged=False):
                trials.append(_tried(loaded(pair, survey.pipeline), settings))
        except InputError as error:
            refusals.append(error)
    if not trials:
        raise refusals[0]
    by_kind = {kind: [trial.distances[kind] for trial in trials] for kind in PREALIGNMENTS}
    return Misalignment(
        usual={kind: fmean(np.sqrt(np.mean(x**2)) for x in each) for kind, each in by_kind.items()},
        large={kind: fmean(np.percentile(x, 98) for x in each) for kind, each in by_kind.items()},
        headers_meet=all(survey.looks[x.fixed].overlap(survey.looks[x.moving]) >= _LEAST_OVERLAP for x in pairs),
        seconds=median(trial.seconds for trial in trials),
    )


def _tried(pair: Pair, settings: Settings) -> _Trial:
    began = time.perf_counter()
    result = register_subjects(pair.fixed, pair.moving, settings)
    seconds = time.perf_counter() - began
    start = prepare_scan(result.required_images()[0], result.masks[0], Preprocessing()).samples
    goal = result.deformation.map_points(start)
    voxels = result.moving.to_voxels(goal)
    is_shared = ((voxels >= 0) & (voxels <= np.array(result.moving.shape) - 1)).all(axis=1)
    if is_shared.sum() > 20:
        start = start[is_shared]
        goal = goal[is_shared]
    spread = start - start.mean(axis=0)
    goal_spread = goal - goal.mean(axis=0)
    misses = {
        "none": goal - start,
        "centre": (goal - result.moving.centre) - (start - result.fixed.centre),
        "rigid": goal - transform_points(rigid_pose(start, goal), start),
        "affine": goal_spread - spread @ np.linalg.lstsq(spread, goal_spread, rcond=None)[0],
    }
    return _Trial({kind: np.linalg.norm(miss, axis=1) for kind, miss in misses.items()}, seconds)
