"""Fit an affine transform by Gauss–Newton: ``exp(L/2)`` towards one scan, and ``exp(−L/2)`` towards the other."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.linalg import expm

from ...geometry import Deformation, Grid
from ...geometry.grid import homogeneous
from ...ops.matching import ENTRIES
from ..objective.guides import Centres, Points
from ..objective.terms import Term, linearise
from ..objective.views import Views
from ..pair.grids import OFF_LATTICE, Region
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair

_CURVATURE, _MOST_CURVATURE = 0.3, 2.0  # Gauss–Newton overstates it where noise and unlike anatomy have gradients too
_MOMENTUM = 0.5
_AFFINE_STRAIN = 0.3  # holds scaling back where a thin stack says little about it


def fit_affine(
    pair: ImagePair,
    start: Halves,
    spacing: float,
    terms: Sequence[Term],
    rigid: bool,
    steps: int,
    precise: bool = False,
    curvature: float = _CURVATURE,
    motions: np.ndarray | None = None,
) -> Halves:
    """The last of so many :func:`affine_steps`. Scans that do not meet stay at their ``start``."""
    *_, last = start, *islice(affine_steps(pair, start, spacing, terms, rigid, precise, curvature, motions), steps)
    return last


def affine_steps(
    pair: ImagePair,
    start: Halves,
    spacing: float,
    terms: Sequence[Term],
    rigid: bool,
    precise: bool = False,
    curvature: float = _CURVATURE,
    motions: np.ndarray | None = None,
) -> Iterator[Halves]:
    """Ever better halves, until a step moves the scans by a fiftieth of ``spacing``, or a tenth of that if ``precise``.

    Linear interpolation overstates a small shift of its own lattice, and not on average over all offsets. So a
    precise fit samples between the voxels, at a step that never repeats. ``curvature`` is the first guess at the
    factor on the Gauss–Newton Hessian. ``motions`` are the logarithms of the only ones allowed, in the fixed world.
    """
    if not pair.meets(start):
        return
    region = pair.region(start, 2 * spacing)
    grid = region.matching_grid(region.steps(spacing) / (OFF_LATTICE if precise else 1))
    parameters = _Parameters(region, grid)
    basis = parameters.rigid_basis() if rigid else np.eye(parameters.count)
    if motions is not None:
        basis = parameters.basis_of(start.fixed.inverse().matrix @ motions @ start.fixed.matrix)
    penalty = _AFFINE_STRAIN * parameters.strain_hessian()
    halves = start
    total = np.zeros(parameters.count)
    step = np.zeros(parameters.count)
    while True:
        gradient, hessian = parameters.normal_equations(Views.of(pair, grid, halves), terms)
        hessian = basis.T @ (curvature * hessian + penalty) @ basis
        hessian += (1e-4 * np.trace(hessian) + 1e-12) * np.eye(len(hessian))
        change = -basis @ np.linalg.solve(hessian, basis.T @ (gradient + penalty @ total))
        overshoot = float(-(change @ step) / (step @ step + 1e-30))
        if overshoot > 0:
            factor = min(1 + overshoot, _MOST_CURVATURE / curvature)
            curvature *= factor
            change /= factor
        step = change + _MOMENTUM * step * (change @ step > 0)
        step *= min(1, 1.5 * spacing / (float(np.linalg.norm(step)) + 1e-12))
        total += step
        halves = parameters.halves_of(step).then(halves)
        yield halves
        if np.linalg.norm(step) < (0.002 if precise else 0.02) * spacing:
            return


def _as_mean(term: Term, views: Views) -> Term:
    """All points together pull like all voxels together, however few they are."""
    if isinstance(term, Points | Centres):
        points = views.guides.landmarks if isinstance(term, Points) else views.guides.structures[0]
        return replace(term, weight=term.weight * views.count / max(points.shape[1], 1))
    return term


class _Parameters:
    """The entries of ``L`` ``(n, n + 1)`` in the region's axes, scaled so that each is millimetres at its edge."""

    def __init__(self, region: Region, grid: Grid) -> None:
        self.ndim = grid.ndim
        self.count = grid.ndim * (grid.ndim + 1)
        self.radius = region.extent.max() / 2
        self.frame = homogeneous(region.direction, region.direction @ (region.low + region.high) / 2)
        self.units = np.eye(self.count).reshape(grid.ndim, grid.ndim + 1, -1)
        cells = grid.coarsened(2)
        centres = cells.to_world(np.indices(cells.shape).reshape(grid.ndim, -1).T)
        arms = (centres - self.frame[:-1, -1]) @ region.direction / self.radius
        self.arms = np.column_stack([arms, np.ones(len(arms))]).astype(np.float32)
        self.products = (self.arms[:, :, None] * self.arms[:, None]).reshape(len(arms), -1)

    def rigid_basis(self) -> np.ndarray:
        rotations = [self.units[i, j] - self.units[j, i] for i in range(self.ndim) for j in range(i)]
        return np.column_stack([*self.units[:, self.ndim], *rotations])

    def basis_of(self, logarithms: np.ndarray) -> np.ndarray:
        """The way back from :meth:`halves_of`, with a column for each."""
        entries = (np.linalg.inv(self.frame) @ logarithms @ self.frame)[:, :-1] * [*[self.radius] * self.ndim, 1]
        return entries.reshape(len(logarithms), -1).T

    def strain_hessian(self) -> np.ndarray:
        axes = range(self.ndim)
        strains = np.array([self.units[i, j] + self.units[j, i] for i in axes for j in axes]) / self.radius
        return strains.T @ strains / 2

    def halves_of(self, step: np.ndarray) -> Halves:
        logarithm = np.zeros((self.ndim + 1, self.ndim + 1))
        logarithm[:-1] = step.reshape(self.ndim, -1) / [*[self.radius] * self.ndim, 1]
        matrices = (self.frame @ expm(sign * logarithm / 2) @ np.linalg.inv(self.frame) for sign in (1, -1))
        return Halves(*map(Deformation.from_matrix, matrices))

    def normal_equations(self, views: Views, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray]:
        """The cells' derivatives, gathered into the gradient and the Hessian of the mean dissimilarity."""
        local = linearise([_as_mean(term, views) for term in terms], views)
        size = self.ndim + 1
        axes = [0, 1, 2] if self.ndim == 3 else [0, 2]
        gradient = local.gradient.flatten(1).cpu().numpy() @ self.arms / (4 * views.spacing[:, None])
        blocks = (local.hessian.flatten(1).cpu().numpy() @ self.products).reshape(6, size, size)
        hessian = np.zeros((3, size, 3, size))
        for (i, j), block in zip(ENTRIES, blocks, strict=True):
            hessian[i, :, j] = hessian[j, :, i] = block / (16 * views.spacing[i] * views.spacing[j])
        return gradient[axes].ravel() / views.count, hessian[axes][:, :, axes].reshape(self.count, -1) / views.count
