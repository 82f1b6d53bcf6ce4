"""Fit B-spline updates to a pair by Gauss–Newton, one level at a time."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import check_above_zero, check_count, check_positive, check_share
from ...geometry import Deformation, Grid
from ...geometry.grid import homogeneous
from ...geometry.steps import Spline
from ...networks.updates import control_point_limit, symmetric_update
from ...ops.gauss_newton import solve_step
from ...ops.matching import ENTRIES, smoothed_cells
from ...ops.sampling import read
from ...ops.separable import cell_means, gaussian_filter
from ...ops.tensors import constant
from ..objective.agreement import agreement, log_odds
from ..objective.guides import GUIDE_OF
from ..objective.regulariser import Diffusion
from ..objective.terms import Term, check_terms, linearise
from ..objective.views import Views, lifted
from ..pair.halves import UNDEFORMED, Halves
from ..pair.image_pair import ImagePair
from .displacements import NODE, best_displacements

_CONTROL_STEP = 1 / 128  # voxels; the digits below it would only fill the saved transform
_CURVATURE = 1.3  # times Gauss–Newton's; below about 1, steps with momentum overshoot
_MOMENTUM = 0.6  # halves the iterations that a level needs
_DAMPING = 0.003  # keeps steps short where the scans are flat


@dataclass(frozen=True)
class Search:
    """A discrete search for large local motion, on voxels of ``spacing`` mm, with a ``weight`` on its variation."""

    spacing: float
    weight: float

    def __post_init__(self) -> None:
        check_above_zero(spacing=self.spacing, weight=self.weight)


@dataclass(frozen=True)
class Level:
    """B-spline updates, with a control point for every two voxels, that minimise ``terms`` and ``regulariser``.

    Attributes:
        spacing: millimetres per voxel.
        upsampling: the most voxels into which a thick slice is divided.
        iterations: Gauss–Newton steps for each of the ``updates``.
        trusted: the share of the deformation so far that the regulariser does not count.
        trusted_width: that share is first smoothed over so many control points.
        search: a second start, from which the updates are fitted too. The fit that agrees better is kept.
    """

    spacing: float
    upsampling: float
    updates: int
    iterations: int
    terms: Sequence[Term]
    regulariser: Diffusion
    trusted: float = 0.0
    trusted_width: float = 0.0
    search: Search | None = None

    def __post_init__(self) -> None:
        check_above_zero(spacing=self.spacing, upsampling=self.upsampling)
        check_count("updates", self.updates)
        check_count("iterations", self.iterations)
        check_terms(self.terms)
        check_share("trusted", self.trusted)
        check_positive("trusted_width", self.trusted_width or None)


class _State(NamedTuple):
    """The halves ``sampled`` on a ``grid``, the scans there, and the ``displacement`` between them on its cells."""

    grid: Grid
    sampled: Halves
    views: Views
    displacement: Tensor


class SplineFit:
    """A deformation that grows level by level, between the ``affines`` of a pair.

    Attributes:
        fitted: the deformable halves, as exact chains of updates.
        kept: a deformation that follows ``fitted``, and which is neither resampled nor regularised.
    """

    def __init__(
        self, pair: ImagePair, affines: Halves, fitted: Halves = UNDEFORMED, kept: Halves = UNDEFORMED
    ) -> None:
        self.pair = pair
        self.affines = affines
        self.region = pair.region(affines, 2 * pair.coarse_spacing())
        self.fitted = fitted
        self.kept = kept
        self._sampled = fitted  # the same halves, resampled after each update
        self._latest: _State | None = None
        self._free = np.insert(self.region.free, 1, True) if pair.ndim == 2 else self.region.free

    def grid_of(self, level: Level) -> Grid:
        return self.region.matching_grid(self.region.steps(level.spacing, level.upsampling))

    def views_for(self, level: Level) -> Views:
        """The scans as they meet now. Looking changes nothing, and the level's first update uses the same views."""
        return self._state_on(self.grid_of(level)).views

    def add(self, level: Level, tick: Callable[[], object] = lambda: None) -> None:
        """Fit the updates of ``level``, and call ``tick`` after each iteration."""
        grid = self.grid_of(level)
        if level.search is None:
            self._fit(grid, level, tick)
            return
        searching = copy(self)
        self._fit(grid, level, tick)
        searching._approach(grid, searching._searched(grid, level.search))
        searching._fit(grid, level, lambda: None)
        if searching._log_odds(level.search.spacing) > self._log_odds(level.search.spacing):
            self.fitted = searching.fitted
            self._sampled = searching._sampled

    def _log_odds(self, spacing: float) -> float:
        return log_odds(agreement(self.pair, self.affines, spacing, self.fitted.then(self.kept)))

    def _fit(self, grid: Grid, level: Level, tick: Callable[[], object]) -> None:
        trusted = level.trusted * _smoothed(self._state_on(grid).displacement, level.trusted_width)
        for _ in range(level.updates):
            state = self._state_on(grid)
            untrusted = state.displacement - trusted
            control_points = _fit_update(state.views, level, untrusted, _limit(grid), self._free, tick)
            del state, untrusted  # before the next views are made, since they are the peak of memory
            self._append(grid, control_points)

    def _searched(self, grid: Grid, search: Search) -> Tensor:
        """The displacement on the cells of ``grid`` that a discrete search finds."""
        searched = self.region.grid(np.full(grid.ndim, search.spacing), multiple=[NODE])
        moving, fixed = self.pair.views(
            searched, self.affines, self._fields_on(searched, self._sampled.then(self.kept))
        )
        found = best_displacements(moving, fixed, search.weight).to(self.pair.device) * search.spacing
        to_nodes = np.linalg.inv(searched.coarsened([NODE] * grid.ndim).affine) @ grid.affine
        millimetres = read(gaussian_filter(found, [0.5] * grid.ndim), to_nodes, grid.shape, True)[0]
        state = self._state_on(grid)
        return state.displacement + _on_cells(millimetres) / _per_axis(state.views.spacing, millimetres)

    def _approach(self, grid: Grid, target: Tensor) -> None:
        """Add updates until the displacement is within half a voxel of ``target``, or six of them have been."""
        for _ in range(6):
            remaining = target - self._state_on(grid).displacement
            if remaining.abs().max().item() < 0.5:
                return
            self._append(grid, (remaining / 4).clamp(-_limit(grid), _limit(grid)))

    def _append(self, grid: Grid, control_points: Tensor) -> None:
        self._sampled = self._state_on(grid).sampled
        self._latest = None
        delta = _update(control_points * _per_axis(self._free.astype(float), control_points), grid)
        update = Halves(delta, delta.inverse())
        self.fitted = update.then(self.fitted)
        self._sampled = update.then(self._sampled)

    def _fields_on(self, grid: Grid, halves: Halves) -> list[Tensor]:
        return [half.between(grid, grid).field(grid.shape, self.pair.device) for half in halves]

    def _state_on(self, grid: Grid) -> _State:
        if self._latest is None or not np.array_equal(self._latest.grid.affine, grid.affine):
            self._latest = None
            fields = self._fields_on(grid, self._sampled)
            sampled = Halves(*(Deformation.from_fields(field).in_world(grid) for field in fields))
            whole = fields if self.kept.is_identity else self._fields_on(grid, sampled.then(self.kept))
            views = Views.of(self.pair, grid, self.affines, self.fitted.then(self.kept), whole)
            self._latest = _State(grid, sampled, views, _on_cells(fields[0]) - _on_cells(fields[1]))
        return self._latest


def _fit_update(
    views: Views, level: Level, displacement: Tensor, limit: float, free: np.ndarray, tick: Callable[[], object]
) -> Tensor:
    """Fit the control points ``c`` of one update ``u(c) ∘ u(−c)⁻¹`` by Gauss–Newton, within ``±limit`` voxels.

    ``2·u(c)`` stands in for the update, which spares inversions. Each scan moves by it, so ``c`` adds ``4·c`` to the
    ``displacement`` that is regularised. The images pull only along the ``free`` axes.
    """
    spacing = views.spacing
    millimetres = _per_axis(spacing, displacement)
    start = displacement * millimetres
    reach = 4 * millimetres * limit
    # From sums over a cell and its neighbours, by voxels of c, to means by millimetres of displacement.
    scales = [
        *(free / (4 * spacing)),
        *(_CURVATURE * free[i] * free[j] / (16 * spacing[i] * spacing[j]) for i, j in ENTRIES),
    ]
    scales = [scale / 4**views.ndim for scale in scales]
    damping = _DAMPING / float(np.median(spacing)) ** 2
    smoothed = smoothed_cells if any(term.name in GUIDE_OF for term in level.terms) else views.matcher.smoothed
    current = previous = start
    for iteration in range(level.iterations):
        ahead = torch.lerp(previous, current, 1 + _MOMENTUM) if iteration > 1 else current
        moved = views.displaced((ahead - start).div_(2 * millimetres)) if iteration else views
        derivatives = smoothed(linearise(level.terms, moved).derivatives, [0.5] * 3)
        if iteration % 3 == 0:
            laplacian = level.regulariser.hessian(ahead, 2 * spacing)
        solved = solve_step(derivatives, scales, damping, ahead, laplacian)
        previous = current
        current = solved.sub_(start).clamp_(-reach, reach).add_(start)
        tick()
    return (current - start) / (4 * millimetres)


def _per_axis(values: np.ndarray, like: Tensor) -> Tensor:
    return constant(values.tolist(), like).reshape(3, 1, 1, 1)


def _fineness(grid: Grid) -> int:
    """Samples of a spline to a voxel. A small grid takes two, or the kinks between them would show."""
    return 2 if grid.voxels < 100_000 else 1


def _limit(grid: Grid) -> float:
    """The voxels by which a control point may move, so that its update is invertible."""
    return control_point_limit(grid.ndim, _fineness(grid)) / _fineness(grid)


def _smoothed(cells: Tensor, sigma: float) -> Tensor:
    return gaussian_filter(cells[None], [sigma * (size > 1) for size in cells.shape[1:]])[0].contiguous()


def _on_cells(field: Tensor) -> Tensor:
    """As ``(3, *cells)``, also in 2D."""
    means = lifted(cell_means(field, 2)[0]).contiguous()
    return means if len(means) == 3 else torch.stack([means[0], torch.zeros_like(means[0]), means[1]])


def _update(control_points: Tensor, grid: Grid) -> Deformation:
    """``δ`` as a map of the half-way space."""
    fineness = _fineness(grid)
    points = control_points[None] if grid.ndim == 3 else control_points[None, ::2, :, 0]
    points = (points / _CONTROL_STEP).round_().mul_(_CONTROL_STEP * fineness).add_(0.0).half()
    finer = homogeneous(np.eye(grid.ndim) / fineness, np.full(grid.ndim, (1 / fineness - 1) / 2))
    lattice = Grid(tuple(fineness * size for size in grid.shape), grid.affine @ finer)
    forward = Spline(points, fineness, lattice.shape)
    backward = Spline(points, fineness, lattice.shape, -1)
    return symmetric_update(forward, backward).in_world(lattice)
