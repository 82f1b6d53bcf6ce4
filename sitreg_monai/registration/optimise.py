"""Registration without weights: the paper's bounded symmetric updates, with optimised control points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..geometry import Deformation, Grid
from ..geometry.grid import homogeneous
from ..geometry.steps import Spline
from ..networks.updates import control_point_limit, symmetric_update
from ..ops.separable import cell_means
from ..runtime.progress import progress_bar
from .agreement import coarse_spacing
from .box import Box
from .mismatch import Mismatch, lifted
from .options import Options
from .poses import Placements
from .pyramid import Pyramids, own_order, usual
from .schedule import Aim, Level, aim_for, are_unlike, schedule, steps_after
from .update import fit_update

_REFINING = 3.0  # times as stiff, since the roughness of a network and of its refinement add up
_TRUST = 0.8  # the share of a network's deformation that the springs do not resist
_CONTROL_STEP = 1 / 128  # voxels; the digits below it would only fill the saved transform


def optimise(
    pyramids: Pyramids,
    placements: Placements,
    start: Placements,
    spacing: float | None,
    options: Options,
    progress: bool = False,
) -> tuple[Placements, list[str]]:
    """Add updates to ``start``, the maps of the working space towards moving and fixed. Also says what was compared."""
    order = own_order(pyramids)
    box = Box.around(order(pyramids), order(placements), 2 * coarse_spacing(pyramids))
    levels = schedule(box, spacing, options.preset, refining=any(d.steps for d in start))
    work = sum(level.updates * level.iterations * box.grid(level.steps).voxels for level in levels)
    with progress_bar("Optimising", work, progress) as bar:
        descent = _Descent(order(pyramids), order(placements), order(start), box, options, bar.update)
        if not descent.run(levels, unlike=False):
            bar.reset()
            descent.run(levels, unlike=True)
    return order(descent.exact), descent.compared_by


@dataclass
class _Descent:
    """``exact`` are the half-way maps as chains of updates. ``carried`` are the same, resampled after each update."""

    pyramids: Pyramids
    placements: Placements
    start: Placements
    box: Box
    options: Options
    tick: Callable[[int], object]

    def run(self, levels: list[Level], unlike: bool) -> bool:
        """Gives up, and returns ``False``, if the contrasts turn out to be unlike and that was not assumed."""
        self.exact, self.carried, self.compared_by, agreeing = self.start, self.start, list[str](), 1.0
        refines = any(d.steps for d in self.start)
        for level in levels:
            grid, aim, trusted = self.box.grid(steps_after(level, agreeing)), None, None
            for _ in range(level.updates):
                mismatch, apart = self._meeting_on(grid)
                if self.options.similarity == "auto" and not unlike and are_unlike(mismatch):
                    return False
                if aim is None:
                    aim = aim_for(level, mismatch, self.options.similarity, unlike)
                    aim = aim._replace(
                        stiffness=aim.stiffness * self.options.smoothness * (_REFINING if refines else 1)
                    )
                    self.compared_by.append(
                        f"{usual(grid.spacing):.3g} mm: {aim.mix.name}, stiffness {aim.stiffness:.2g}"
                    )
                    trusted = _TRUST * apart if refines else None
                agreeing = mismatch.correlations[0]
                self._add_update(level, grid, mismatch, aim, apart if trusted is None else apart - trusted)
                del mismatch  # before the next is made, since they are the peak of memory
        return True

    def _meeting_on(self, grid: Grid) -> tuple[Mismatch, Tensor]:
        """The scans in the half-way space as it is now, and the displacement between them on the cells."""
        fields = [d.between(grid, grid).field(grid.shape, self.pyramids[0].scan.image.device) for d in self.carried]
        self.carried = (
            Deformation.from_fields(fields[0]).in_world(grid),
            Deformation.from_fields(fields[1]).in_world(grid),
        )
        views = (x.on(grid, to, field) for x, to, field in zip(self.pyramids, self.placements, fields, strict=True))
        return Mismatch(views, grid), _on_cells(fields[0]) - _on_cells(fields[1])

    def _add_update(self, level: Level, grid: Grid, mismatch: Mismatch, aim: Aim, apart: Tensor) -> None:
        # A small grid's spline is sampled twice as finely, or the kinks between its samples would show.
        fineness, tick = 2 if grid.voxels < 100_000 else 1, partial(self.tick, self.box.grid(level.steps).voxels)
        mismatch.discount_noise(aim.noise)
        c = fit_update(
            mismatch, aim, apart, control_point_limit(grid.ndim, fineness) / fineness, level.iterations, tick
        )
        delta = _update(c, grid, fineness)
        self.exact, self.carried = _after(delta, self.exact), _after(delta, self.carried)


def _on_cells(field: Tensor) -> Tensor:
    """As ``(3, *cells)``, also in 2D."""
    means = lifted(cell_means(field, 2)[0]).contiguous()
    return means if len(means) == 3 else torch.stack([means[0], torch.zeros_like(means[0]), means[1]])


def _update(control_points: Tensor, grid: Grid, fineness: int) -> Deformation:
    """``δ`` as a map of the working space, on a lattice of ``fineness`` points to a voxel."""
    n = grid.ndim
    c = control_points[None] if n == 3 else control_points[None, ::2, :, 0]
    c = (c / _CONTROL_STEP).round_().mul_(_CONTROL_STEP * fineness).add_(0.0).half()
    finer = homogeneous(np.eye(n) / fineness, np.full(n, (1 / fineness - 1) / 2))
    lattice = Grid(tuple(fineness * size for size in grid.shape), grid.affine @ finer)
    return symmetric_update(Spline(c, fineness, lattice.shape), Spline(c, fineness, lattice.shape, -1)).in_world(
        lattice
    )


def _after(delta: Deformation, half_way: Placements) -> Placements:
    return delta.then(half_way[0]), delta.inverse().then(half_way[1])
