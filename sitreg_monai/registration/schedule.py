"""The levels of an optimisation, from coarse to fine, and what is compared at each."""

from typing import NamedTuple

import numpy as np

from .box import Box
from .mismatch import ALONE, Mismatch, Mix
from .pyramid import usual
from .working_grid import MOST_DEFAULT_VOXELS

_MOST_PIXELS, _MOST_ROUGH_VOXELS = 300_000, 3_000_000
_FAST = 1.5  # times the spacing
_COARSEST_SIDE = 28  # voxels
_STIFFNESS = 0.08
_OPPOSED = {2: 0.06, 3: 0.02}  # squared negative correlation, which chance hardly reaches
_DETAILED, _PROMISING = 0.43, 0.5  # squared positive correlation
_QUIET = 0.005  # noise, as a share of the intensity range


class Level(NamedTuple):
    """Each of its ``updates`` has a control point for every two voxels of the spacing ``steps``.

    The finest level has ``rough_steps`` too, which may be coarser.
    """

    steps: np.ndarray
    updates: int
    iterations: int
    rough_steps: np.ndarray | None = None


class Aim(NamedTuple):
    """What a level minimises. ``noise`` is 1 for clean scans, and more for those whose detail deserves less trust."""

    mix: Mix
    stiffness: float
    noise: float = 1.0


def schedule(box: Box, spacing: float | None, preset: str, refining: bool) -> list[Level]:
    """Each level has about half the spacing of the one before."""
    n, side = len(box.voxel), np.prod(box.extent) ** (1 / len(box.voxel))
    # Slices that are only somewhat thick are worth filling in. Between very thick ones there is nothing to find.
    upsampling = 3 if box.voxel.max() < 4.2 * usual(box.voxel) else 2

    def finest_within(voxels: float) -> float:
        step = usual(box.voxel)
        step *= np.clip(side / step / 64, 1, _FAST) if preset == "fast" else 1
        while np.prod(box.extent / box.steps(step, upsampling)) > (voxels if n == 3 else _MOST_PIXELS):
            step *= 1.05
        return spacing or step

    finest, rough = finest_within(MOST_DEFAULT_VOXELS), finest_within(_MOST_ROUGH_VOXELS)
    count = 0 if refining else max(round(np.log2(side / _COARSEST_SIDE / finest)), 0)
    fewer = 2 * (preset == "fast")
    coarser = np.geomspace(side / _COARSEST_SIDE, finest, count + 1)[:-1]
    levels = [Level(box.steps(step, upsampling), 2, 8 - fewer) for step in coarser]
    levels.append(Level(box.steps(finest, upsampling), 2, 8 - 2 * fewer, box.steps(rough, upsampling)))
    return levels if refining else [levels[0]._replace(updates=5), *levels[1:]]


def steps_after(level: Level, agreeing: float) -> np.ndarray:
    """The most voxels are spent only on scans whose detail agreed at the level before."""
    return level.steps if level.rough_steps is None or agreeing > _PROMISING else level.rough_steps


def are_unlike(mismatch: Mismatch) -> bool:
    """Whether what is bright in one scan is often dark in the other. It shows once they are roughly aligned."""
    return mismatch.correlations[1] > _OPPOSED[mismatch.ndim]


def aim_for(level: Level, mismatch: Mismatch, similarity: str, unlike: bool) -> Aim:
    """Self-similarity finds the way through any contrast, and correlation is the more exact where detail agrees."""
    stiffness, is_detailed = _STIFFNESS, level.rough_steps is not None and mismatch.correlations[0] > _DETAILED
    if mismatch.ndim == 2:  # a window then holds a sixth of the evidence, and a weak match is mostly chance
        stiffness *= 4 if is_detailed else 15
    if unlike:  # edges that do not correspond would mislead
        return Aim(Mix(correlation=0.3, mind=4), 2.5 * stiffness if mismatch.ndim == 3 else stiffness)
    if is_detailed:
        spare = min(3.0, mismatch.counted ** (1 / mismatch.ndim) / 32)  # a small image has no detail to spare
        noise = max(1.0, min(mismatch.noise() / _QUIET, spare))
        return Aim(ALONE.get(similarity, ALONE["correlation"]), 0.62 * stiffness * noise**0.75, noise)
    return Aim(ALONE.get(similarity, Mix(correlation=1.3, mind=4)), stiffness)
