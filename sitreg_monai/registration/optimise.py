"""Registration without weights: the paper's bounded symmetric updates, with optimised control points.

Swapping the scans negates every number here exactly, so the symmetry survives rounding too.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import Deformation, Grid
from ..geometry.steps import Spline
from ..networks.updates import control_point_limit, symmetric_update
from ..ops import spline_upsample
from ..ops.sampling import apply_affine, compose, identity_grid, sample, warp
from ..ops.separable import field_on_cells
from .descent import descend
from .penalty import Penalty
from .prealign import Placements
from .progress import progress_bar
from .scan import Scan
from .similarity import Similarity

_STEP_SIZE = 0.5  # Adam's first, as a share of the control points' bound or of a cell
_DAMPED_STEP = 8  # the longest step, in units of the inverse curvature


class Stage(NamedTuple):
    """Control points every ``2**level`` voxels, fitted in ``steps`` steps to images thinned ``cell``-fold."""

    level: int
    cell: int
    steps: int


def schedule(shape: Sequence[int], preset: str, refining: bool) -> list[Stage]:
    """Coarse to fine, from about four control points a side. The finest levels come twice."""
    octaves = int(np.log2(shape).mean())
    # Thinned further, a large image loses so much that a window spans unrelated structures.
    coarsest_cell = 2 ** max(min(octaves - 4, 2), octaves - 6, 0)
    levels = [2] if refining else [*range(octaves - 2, 2, -1), 2, 2]
    stages = [Stage(level, min(2 ** (level - 1), coarsest_cell), 20) for level in levels]
    if preset == "fast":
        return [*stages, Stage(1, 2 if coarsest_cell > 2 else 1, 12)]
    return [*stages, Stage(1, 1, 12), Stage(1, 1, 12)]


def optimise(
    scans: tuple[Scan, Scan],
    placements: Placements,
    half_way: tuple[Deformation, Deformation],
    grid: Grid,
    stages: Sequence[Stage],
    similarity: Similarity,
    smoothness: float,
    progress: bool = False,
) -> tuple[Deformation, Deformation]:
    """Add an update for each stage to ``half_way``, the maps of ``grid``'s voxels towards moving and fixed."""
    scans = scans[0].without_masked(), scans[1].without_masked()
    device, (to_moving, to_fixed) = scans[0].image.device, half_way
    work = sum(stage.steps * (stages[0].cell // stage.cell) ** grid.ndim for stage in stages)
    with progress_bar("Optimising", work, progress) as bar:
        for cell, group in groupby(stages, lambda stage: stage.cell):
            cells, alike = Grid.of_indices(grid.shape).coarsened(cell), list(group)
            views = [s.view(grid.coarsened(cell), p) for s, p in zip(scans, placements, strict=True)]
            fields = _fields((to_moving, to_fixed), cells, device)
            predicted = torch.sub(*_fields(half_way, cells, device)) if half_way[0].steps else None
            tick = partial(bar.update, (stages[0].cell // cell) ** grid.ndim)
            for number, stage in enumerate(alike, start=1):
                on_controls = partial(field_on_cells, cell=2**stage.level // cell)
                prior = None if predicted is None else on_controls(predicted)
                penalty = Penalty(on_controls(fields[0] - fields[1]), prior, stage.level, smoothness)
                c = _fit(stage, views, fields, similarity, penalty, tick).half()
                delta = symmetric_update(Spline(c, stage.level, grid.shape), Spline(c, stage.level, grid.shape, -1))
                to_moving, to_fixed = delta.then(to_moving), delta.inverse().then(to_fixed)
                if number < len(alike):
                    fields = list(map(compose, fields, _fields((delta, delta.inverse()), cells, device)))
    return to_moving, to_fixed


def _fields(maps: Sequence[Deformation], cells: Grid, device: torch.device) -> list[Tensor]:
    return [deformation.between(cells, cells).field(cells.shape, device) for deformation in maps]


def _fit(
    stage: Stage,
    views: list[tuple[Scan, np.ndarray]],
    fields: list[Tensor],
    similarity: Similarity,
    penalty: Penalty,
    tick: Callable[[], object],
) -> Tensor:
    """Control points ``c`` for the update ``u(c) ∘ u(−c)⁻¹``, for which ``2·u(c)`` stands in to spare inversions."""
    (moving, _), (fixed, _) = views
    shape, factor = list(fields[0].shape[2:]), 2**stage.level // stage.cell
    indices = identity_grid(shape, fields[0])
    to_moving, to_fixed = (
        apply_affine(torch.from_numpy(matrix)[None], indices + field)
        for (_, matrix), field in zip(views, fields, strict=True)
    )
    del indices
    weights = moving.weight_at(to_moving) * fixed.weight_at(to_fixed)
    # Summed over what counts and not averaged, so that a small mask does not weaken the penalty.
    share = weights.mean()

    def loss(c: Tensor) -> Tensor:
        update = spline_upsample(c * (2 / stage.cell), factor, shape)
        warped = sample(moving.image, warp(to_moving, update)), sample(fixed.image, warp(to_fixed, -update))
        tick()
        return share * similarity(*warped, weights) + penalty(c)

    limit = control_point_limit(len(shape), stage.level)
    rate = _STEP_SIZE * min(limit, stage.cell)
    # Adam takes full steps however small the gradient, and would jitter where only the penalty acts. An epsilon in
    # proportion to the penalty's curvature makes it plain, stable descent there.
    epsilon = rate * penalty.curvature / _DAMPED_STEP
    return descend(loss, torch.zeros_like(penalty.so_far), stage.steps, rate, epsilon, limit)
