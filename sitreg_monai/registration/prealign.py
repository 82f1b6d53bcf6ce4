"""Symmetric pre-alignment: ``exp(L)`` leads from the working space to one scan, and ``exp(−L)`` to the other."""

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..geometry import Deformation, Grid
from ..geometry.grid import homogeneous
from ..ops.matrices import exponential
from ..ops.sampling import apply_affine
from .descent import descend
from .scan import Scan
from .similarity import Similarity
from .working_grid import typical_spacing, working_grid

# Voxels along a typical side of the image, Adam's steps, and its first step size as a share of the image's radius.
_STAGES = ((16, 40, 0.02), (32, 30, 0.008), (64, 12, 0.002))
_STRAIN_PENALTY = 1.0

Placements = tuple[Deformation, Deformation]


def prealign(moving: Scan, fixed: Scan, kind: str, similarity: Similarity) -> Placements:
    """Affine maps from the working space to the moving and the fixed scan's world."""
    centred = moving.grid.middle_voxel, fixed.grid.middle_voxel
    as_stored = ((centred[0] + centred[1]) / 2,) * 2
    if kind in ("none", "centre"):
        origins = as_stored if kind == "none" else centred
        return shift(origins[0]), shift(origins[1])

    moving, fixed = moving.without_masked(), fixed.without_masked()
    side = float(np.exp(np.log(moving.extent * fixed.extent).mean() / 2))
    finest = typical_spacing([moving.grid, fixed.grid])
    candidates = [(shift(a), shift(b)) for a, b in (centred, (moving.centroid, fixed.centroid), as_stored)]
    for stage, (voxels, steps, rate) in enumerate(_STAGES):
        spacing = float(f"{max(side / voxels, finest):.3g}")
        if stage > 1 and side / voxels < finest:
            break
        rigid = kind == "rigid" or stage == 0
        fits = [
            _fit((moving, fixed), start, spacing, similarity, rigid, steps, rate)
            for start in _distinct(candidates, spacing)
        ]
        candidates = [min(fits, key=lambda fit: fit[0])[1]]
    return candidates[0]


def shift(origin: np.ndarray) -> Deformation:
    return Deformation.from_matrix(homogeneous(np.eye(len(origin)), origin))


def _distinct(candidates: list[Placements], spacing: float) -> list[Placements]:
    """Starts within a voxel of an earlier one would end in the same place."""
    offsets = [to_fixed.inverse().then(to_moving).matrix[:-1, -1] for to_moving, to_fixed in candidates]
    return [
        candidate
        for index, candidate in enumerate(candidates)
        if all(np.linalg.norm(offsets[index] - earlier) > spacing for earlier in offsets[:index])
    ]


def _fit(
    scans: tuple[Scan, Scan],
    start: Placements,
    spacing: float,
    similarity: Similarity,
    rigid: bool,
    steps: int,
    rate: float,
) -> tuple[float, Placements]:
    """Improve on ``start``, and return the loss reached with the new placements."""
    try:
        grid = working_grid(scans, start, spacing)
    except InputError:
        return np.inf, start
    n, to_world = grid.ndim, _unit_ball(grid)
    from_ball = np.linalg.inv(grid.affine) @ to_world
    points = Deformation.from_matrix(from_ball).inverse().map_voxels(grid.shape, scans[0].image.device)
    views = [scan.view(grid, placement) for scan, placement in zip(scans, start, strict=True)]

    def seen(view: Scan, to_voxels: np.ndarray, logarithm: Tensor) -> tuple[Tensor, Tensor]:
        matrix = torch.from_numpy(to_voxels @ from_ball) @ exponential(logarithm)
        return view.at(apply_affine(matrix[None], points))

    def mismatch(logarithm: Tensor) -> tuple[Tensor, Tensor]:
        moving, moving_weights = seen(*views[0], logarithm)
        fixed, fixed_weights = seen(*views[1], -logarithm)
        weights = moving_weights * fixed_weights
        return similarity(moving, fixed, weights), weights

    def loss(parameters: Tensor) -> Tensor:
        linear = _logarithm(parameters, rigid)[:n, :n]
        strain = ((linear + linear.T) / 2).square().sum()
        return mismatch(_logarithm(parameters, rigid))[0].cpu() + _STRAIN_PENALTY * strain

    logarithm = _logarithm(descend(loss, torch.zeros(n, n + 1, dtype=torch.float64), steps, rate, 1e-3), rigid)
    halves = [to_world @ exponential(sign * logarithm).numpy() @ np.linalg.inv(to_world) for sign in (1, -1)]
    to_moving, to_fixed = (Deformation.from_matrix(half).then(old) for half, old in zip(halves, start, strict=True))
    reached, weights = mismatch(logarithm)
    # A sliver of overlap matches too easily to win against a fuller one.
    overlap = weights.sum().item() / min(_weight_in_voxels(scan, spacing) for scan in scans)
    return reached.item() + max(0.0, 0.5 - overlap), (to_moving, to_fixed)


def _weight_in_voxels(scan: Scan, spacing: float) -> float:
    """How many voxels of ``spacing`` the scan's foreground box, or its mask if that is smaller, fills."""
    counted = scan.grid.voxels if scan.mask is None else scan.mask.sum().item()
    volume = min(counted * np.prod(scan.grid.spacing), np.prod(scan.extent))
    return float(volume / spacing**scan.grid.ndim)


def _unit_ball(grid: Grid) -> np.ndarray:
    """From coordinates in which a step of each parameter moves the image about equally far, to the working space."""
    return homogeneous(np.eye(grid.ndim) * grid.extent.mean() / 2, grid.centre)


def _logarithm(parameters: Tensor, rigid: bool) -> Tensor:
    linear, translation = parameters[:, :-1], parameters[:, -1:]
    rows = torch.cat([linear - linear.T if rigid else linear, translation], dim=1)
    return torch.cat([rows, torch.zeros_like(rows[:1])])
