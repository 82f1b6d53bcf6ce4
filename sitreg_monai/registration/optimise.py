"""Registration without weights: the paper's bounded symmetric updates, with optimised control points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..geometry import Deformation, Grid
from ..geometry.steps import Spline
from ..losses import GradientPenaltyLoss
from ..networks.updates import control_point_limit, symmetric_update
from ..ops import spline_upsample, warp
from ..ops.sampling import apply_affine, compose, identity_grid
from .scan import Scan
from .similarity import Similarity

T = dict(rate=0.3, eps=1e-2, b1=0.8, b2=0.99, exact=False, mask="and", decay=1.0)


class Stage(NamedTuple):
    """Control points every ``2**level`` voxels, fitted in ``steps`` steps to images thinned ``cell``-fold."""

    level: int
    cell: int
    steps: int


def schedule(shape: Sequence[int], preset: str, refining: bool) -> list[Stage]:
    side = float(np.prod(shape) ** (1 / len(shape)))
    coarsest_level, coarsest_cell = max(int(np.log2(side / 4)), 1), 2 ** max(int(np.log2(side / 16)), 0)
    stages = [Stage(level, min(2 ** (level - 1), coarsest_cell), 20) for level in range(coarsest_level, 0, -1)]
    return stages + stages[-1:]


def optimise(scans, placements, half_way, grid, stages, similarity, smoothness, progress=False):
    n, device = grid.ndim, scans[0].image.device
    to_moving, to_fixed = half_way
    voxels = Grid(grid.shape, np.eye(n + 1))
    cell = None
    for stage in stages:
        cells = voxels.coarsened(stage.cell)
        if stage.cell != cell:
            cell = stage.cell
            coarse = [scan.at_spacing(cell * grid.spacing[0]) for scan in scans]
            fields = [d.between(cells, cells).field(cells.shape, device) for d in (to_moving, to_fixed)]
            matrices = [torch.from_numpy(p.between(grid.coarsened(cell), s.grid).matrix)[None] for p, s in zip(placements, coarse)]
            indices = identity_grid(list(cells.shape), fields[0])
        (a, wa), (b, wb) = (s.at(apply_affine(m, indices + f)) for s, m, f in zip(coarse, matrices, fields))
        weights = wa * wb if T["mask"] == "and" else torch.maximum(wa, wb)
        a, b = similarity.features(a), similarity.features(b)
        so_far = (fields[0] - fields[1]) / 2
        limit = control_point_limit(n, stage.level)
        c = torch.zeros(1, *voxels.coarsened(2**stage.level).shape, n).movedim(-1, 1).requires_grad_()
        optimiser = torch.optim.Adam([c], betas=(T["b1"], T["b2"]), eps=T["eps"] / c[0, 0].numel() / cell)
        for step in range(stage.steps):
            optimiser.param_groups[0]["lr"] = T["rate"] * min(limit, cell) * (1 - T["decay"] * step / stage.steps)
            u = spline_upsample(c * (2 / cell), 2**stage.level // cell, list(cells.shape))
            if T["exact"]:
                from ..ops import sample
                a, b = (sample(s.image, apply_affine(m, indices + compose(f, sign * u))) for s, m, f, sign in zip(coarse, matrices, fields, (1, -1)))
                loss = similarity.loss(a, b, weights)
            else:
                loss = similarity.loss(warp(a, u), warp(b, -u), weights)
            loss = loss + 4 * smoothness * GradientPenaltyLoss()(so_far + u)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            c.data.clamp_(-limit, limit)
        points = c.detach().half()
        delta = symmetric_update(Spline(points, stage.level, grid.shape), Spline(points, stage.level, grid.shape, sign=-1))
        to_moving, to_fixed = delta.then(to_moving), delta.inverse().then(to_fixed)
        if stage is not stages[-1] or True:
            fields = [compose(f, d.between(cells, cells).field(cells.shape, device)) for f, d in zip(fields, (delta, delta.inverse()))]
    return to_moving, to_fixed
