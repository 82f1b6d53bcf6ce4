"""Trying every translation at once, by FFT."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry import Deformation, Grid
from ...geometry.grid import homogeneous
from ..objective.agreement import descriptors
from ..pair.image_pair import ImagePair
from ..pair.scan import Scan

_LEAST_OVERLAP = 0.3
_MOST_VOXELS = 500_000  # bounds the memory where one scan is far larger than the other
_FAST_SIZES = np.array(sorted(2**a * 3**b * 5**c for a in range(16) for b in range(4) for c in range(3)))


class Proposal(NamedTuple):
    """``pose`` takes the fixed world to the moving one."""

    score: float
    pose: np.ndarray


def best_translations(pair: ImagePair, linear: np.ndarray, spacing: float, count: int) -> list[Proposal]:
    """Poses with the given ``linear`` part, by the correlation of the descriptors times the root of their overlap."""
    spacing = max(spacing, *((scan.extent.prod() / _MOST_VOXELS) ** (1 / pair.ndim) for scan in pair.scans))
    axes = pair.fixed.grid.direction / abs(np.linalg.det(linear)) ** (0.5 / pair.ndim)
    to_moving, moving = _described(pair.moving, linear @ axes, spacing)
    to_fixed, fixed = _described(pair.fixed, axes, spacing)
    sizes = np.array([moving.shape[1:], fixed.shape[1:]])
    # Shifts with too little overlap may wrap around onto each other.
    shape = _FAST_SIZES[np.searchsorted(_FAST_SIZES, sizes.sum(axis=0) - _LEAST_OVERLAP * sizes.min(axis=0))]
    scores = _scores(moving, fixed, shape.tolist())
    found = []
    for _ in range(count):
        peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
        offset = np.where(peak > (sizes[0] + shape - sizes[1]) / 2, peak - shape, peak)
        pose = to_moving @ homogeneous(np.eye(pair.ndim), offset) @ np.linalg.inv(to_fixed)
        found.append(Proposal(float(scores[tuple(peak)]), pose))
        scores[np.ix_(*((np.arange(-3, 4) + at) % size for at, size in zip(peak, shape, strict=True)))] = -1
    return found


def _scores(moving: Tensor, fixed: Tensor, shape: list[int]) -> np.ndarray:
    dims = tuple(range(1, len(shape) + 1))
    first = torch.fft.rfftn(moving, shape, dims)
    second = torch.fft.rfftn(fixed, shape, dims).conj()
    spectra = torch.stack([(first[:-2] * second[:-2]).sum(dim=0), first[-2] * second[-1], first[-1] * second[-2]])
    product, moving_energy, fixed_energy = torch.fft.irfftn(spectra, shape, dims).numpy()
    moving_share = moving_energy / max(moving[-2].sum().item(), 1e-9)
    fixed_share = fixed_energy / max(fixed[-2].sum().item(), 1e-9)
    overlap = np.maximum(moving_share, fixed_share)
    scores = product * np.sqrt(overlap.clip(0) / (moving_energy * fixed_energy).clip(1e-3))
    scores[overlap < _LEAST_OVERLAP] = -1
    return scores


def _described(scan: Scan, axes: np.ndarray, spacing: float) -> tuple[np.ndarray, Tensor]:
    """On a grid along ``axes``: its matrix to the scan's world; and the descriptors, their energy and their weight."""
    outline = scan.outline @ np.linalg.inv(axes).T
    middle = (outline.min(axis=0) + outline.max(axis=0)) / 2
    shape = np.round(np.ptp(outline, axis=0) / spacing).astype(int) + 3
    grid = Grid(tuple(shape), homogeneous(spacing * np.eye(len(axes)), middle - spacing * (shape - 1) / 2))
    to_scan = Deformation.from_matrix(homogeneous(axes, np.zeros(len(axes))))
    image, weights = scan.antialiased_on(grid, to_scan)
    mind = descriptors(image, weights)
    return to_scan.matrix @ grid.affine, torch.cat([mind, mind.square().sum(dim=0)[None], weights.mean(dim=1)])
