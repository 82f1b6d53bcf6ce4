"""Improving a pose by Gauss–Newton steps: ``exp(L)`` towards one scan, and ``exp(−L)`` towards the other."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm

from ..geometry import Deformation
from ..geometry.grid import homogeneous
from ..ops.matching import ENTRIES
from .box import Box
from .mismatch import Mismatch, Mix
from .poses import Placements
from .pyramid import Pyramids

_CURVATURE, _MOST_CURVATURE = 0.3, 2.0  # Gauss–Newton overstates it where noise and unlike anatomy have gradients too
_STRAIN = 0.3  # holds stretching back, most of all where a thin stack says little about it
_MOMENTUM = 0.5


def affine_steps(pyramids: Pyramids, start: Placements, spacing: float, mix: Mix, rigid: bool) -> Iterator[Placements]:
    """Ever better placements, until a step moves the scans by a fiftieth of ``spacing``.

    A step is a logarithm ``(n, n + 1)`` in the box's axes, scaled so that each entry is millimetres at the box's edge.
    """
    box, placements = Box.around(pyramids, start, 2 * spacing), start
    grid, radius = box.grid(box.steps(spacing)), box.extent.max() / 2
    n, cells, frame = grid.ndim, grid.coarsened(2), homogeneous(box.direction, box.direction @ (box.low + box.high) / 2)
    arms = (cells.to_world(np.indices(cells.shape).reshape(n, -1).T) - frame[:-1, -1]) @ box.direction / radius
    arms = np.column_stack([arms, np.ones(len(arms))]).astype(np.float32)
    squares = (arms[:, :, None] * arms[:, None]).reshape(len(arms), -1)
    units = np.eye(n * (n + 1)).reshape(n, n + 1, -1)
    strains = np.array([units[i, j] + units[j, i] for i in range(n) for j in range(n)]) / radius
    turns = [units[i, j] - units[j, i] for i in range(n) for j in range(i)]
    basis = np.column_stack([*units[:, n], *turns]) if rigid else np.eye(n * (n + 1))
    stiffness, moved, step = _STRAIN / 2 * strains.T @ strains, np.zeros(len(basis)), np.zeros(len(basis))
    curvature = _CURVATURE
    while True:
        mismatch = Mismatch([pyramid.on(grid, to) for pyramid, to in zip(pyramids, placements, strict=True)], grid)
        gradient, matrix = _normal_equations(mismatch, mix, arms, squares)
        matrix = basis.T @ (curvature * matrix + stiffness) @ basis
        matrix += (1e-4 * np.trace(matrix) + 1e-12) * np.eye(len(matrix))
        change = -basis @ np.linalg.solve(matrix, basis.T @ (gradient + stiffness @ moved))
        if (turned_back := float(-(change @ step) / (step @ step + 1e-30))) > 0:  # the last step went too far
            factor = min(1 + turned_back, _MOST_CURVATURE / curvature)
            curvature, change = curvature * factor, change / factor
        step = change + _MOMENTUM * step * (change @ step > 0)
        step *= min(1, 1.5 * spacing / (float(np.linalg.norm(step)) + 1e-12))
        moved += step
        logarithm = np.vstack([step.reshape(n, n + 1) / [*[radius] * n, 1], np.zeros(n + 1)])
        moves = (frame @ expm(sign * logarithm / 2) @ np.linalg.inv(frame) for sign in (1, -1))
        to_moving, to_fixed = (
            Deformation.from_matrix(x.matrix @ move) for x, move in zip(placements, moves, strict=True)
        )
        placements = to_moving, to_fixed
        yield placements
        if np.linalg.norm(step) < 0.02 * spacing:
            return


def _normal_equations(
    mismatch: Mismatch, mix: Mix, arms: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells' terms, gathered into a gradient and a matrix for the entries of a step."""
    terms, size, spacing = mismatch.terms(mix).flatten(1).cpu().numpy(), arms.shape[1], mismatch.spacing
    axes, matrix = [0, 1, 2] if size == 4 else [0, 2], np.zeros((3, size, 3, size))
    gradient = (terms[:3] @ arms / (4 * spacing[:, None]))[axes].ravel()
    for (i, j), block in zip(ENTRIES, (terms[3:] @ squares).reshape(6, size, size), strict=True):
        matrix[i, :, j] = matrix[j, :, i] = block / (16 * spacing[i] * spacing[j])
    return gradient / mismatch.counted, matrix[axes][:, :, axes].reshape(len(gradient), -1) / mismatch.counted
