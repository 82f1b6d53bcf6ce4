"""Symmetric pre-alignment: ``exp(L)`` leads from the working space to one scan, and ``exp(−L)`` to the other."""

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..geometry import Deformation, Grid
from ..geometry.grid import homogeneous
from ..ops.sampling import apply_affine, identity_grid, sample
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

    side = float(np.exp(np.log(moving.extent * fixed.extent).mean() / 2))
    finest = typical_spacing([moving.grid, fixed.grid])
    candidates = [(shift(a), shift(b)) for a, b in (centred, (moving.centroid, fixed.centroid), as_stored)]
    for stage, (voxels, steps, rate) in enumerate(_STAGES):
        spacing = float(f"{max(side / voxels, finest):.3g}")
        if stage > 1 and side / voxels < finest:
            break
        coarse = moving.at_spacing(spacing), fixed.at_spacing(spacing)
        rigid = kind == "rigid" or stage == 0
        fits = [_fit(coarse, start, spacing, similarity, rigid, steps, rate) for start in _distinct(candidates, spacing)]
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


@torch.enable_grad()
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
    n = grid.ndim
    to_world = _unit_ball(grid)
    points = apply_affine(_tensor(np.linalg.inv(to_world) @ grid.affine), identity_grid(list(grid.shape), scans[0].image))
    to_voxels = [_tensor(np.linalg.inv(s.grid.affine) @ p.matrix @ to_world) for s, p in zip(scans, start, strict=True)]
    features = [similarity.features(scan.image) for scan in scans]

    parameters = torch.zeros(n, n + 1, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([parameters], betas=(0.8, 0.99), eps=1e-3)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = rate * (1 - step / steps)
        logarithm = _logarithm(parameters, rigid)
        reached = [apply_affine(m @ torch.matrix_exp(sign * logarithm), points) for sign, m in zip((1, -1), to_voxels, strict=True)]
        weights = scans[0].weight_at(reached[0]) * scans[1].weight_at(reached[1])
        loss = similarity.loss(sample(features[0], reached[0]), sample(features[1], reached[1]), weights)
        linear = _logarithm(parameters, rigid)[:n, :n]
        optimiser.zero_grad()
        (loss + _STRAIN_PENALTY * (linear + linear.T).square().sum().to(loss) / 4).backward()
        optimiser.step()

    logarithm = _logarithm(parameters.detach(), rigid)
    halves = [to_world @ torch.matrix_exp(sign * logarithm).numpy() @ np.linalg.inv(to_world) for sign in (1, -1)]
    to_moving, to_fixed = (Deformation.from_matrix(half).then(old) for half, old in zip(halves, start, strict=True))
    # A sliver of overlap matches too easily to win against a fuller one.
    least_voxels = min(_weight_in_voxels(scan, spacing) for scan in scans)
    return loss.item() + max(0.0, 0.5 - weights.sum().item() / least_voxels), (to_moving, to_fixed)


def _weight_in_voxels(scan: Scan, spacing: float) -> float:
    """How many voxels of ``spacing`` the scan's foreground box, or its mask if that is smaller, fills."""
    counted = scan.grid.voxels if scan.mask is None else scan.mask.sum().item()
    volume = min(counted * np.prod(scan.grid.spacing), np.prod(scan.extent))
    return float(volume / spacing**scan.grid.ndim)


def _unit_ball(grid: Grid) -> np.ndarray:
    """From coordinates in which a step of each parameter moves the image about equally far, to the working space."""
    return homogeneous(np.eye(grid.ndim) * np.mean(grid.shape * grid.spacing) / 2, grid.centre)


def _logarithm(parameters: Tensor, rigid: bool) -> Tensor:
    linear, shift = parameters[:, :-1], parameters[:, -1:]
    rows = torch.cat([linear - linear.T if rigid else linear, shift], dim=1)
    return torch.cat([rows, torch.zeros_like(rows[:1])])


def _tensor(matrix: np.ndarray) -> Tensor:
    return torch.from_numpy(matrix)[None]
