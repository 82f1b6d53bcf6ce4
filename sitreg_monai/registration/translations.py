"""Trying every translation at once, by FFT."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import Deformation, Grid
from ..geometry.grid import homogeneous
from .agreement import features
from .pyramid import Pyramid, Pyramids

_LEAST_OVERLAP = 0.3
_MOST_VOXELS = 500_000  # bounds the memory where one scan is far larger than the other
_FAST_SIZES = np.array(sorted(2**a * 3**b * 5**c for a in range(16) for b in range(4) for c in range(3)))


class Proposal(NamedTuple):
    """``pose`` takes the fixed world to the moving one."""

    score: float
    pose: np.ndarray


def best_translations(pyramids: Pyramids, linear: np.ndarray, spacing: float, count: int) -> list[Proposal]:
    """Poses with the given ``linear`` part, by the correlation of the features times the root of their overlap."""
    n = len(linear)
    spacing = max(spacing, *((x.scan.extent.prod() / _MOST_VOXELS) ** (1 / n) for x in pyramids))
    axes = pyramids[1].scan.grid.direction / abs(np.linalg.det(linear)) ** (0.5 / n)
    (to_moving, a), (to_fixed, b) = _view(pyramids[0], linear @ axes, spacing), _view(pyramids[1], axes, spacing)
    sizes, dims = np.array([a.shape[1:], b.shape[1:]]), tuple(range(1, n + 1))
    # Shifts with too little overlap may wrap around onto each other.
    shape = _FAST_SIZES[np.searchsorted(_FAST_SIZES, sizes.sum(axis=0) - _LEAST_OVERLAP * sizes.min(axis=0))]
    of_a, of_b = torch.fft.rfftn(a, shape.tolist(), dims), torch.fft.rfftn(b, shape.tolist(), dims).conj()
    spectra = torch.stack([(of_a[:-2] * of_b[:-2]).sum(dim=0), of_a[-2] * of_b[-1], of_a[-1] * of_b[-2]])
    product, energy_a, energy_b = torch.fft.irfftn(spectra, shape.tolist(), dims).numpy()
    overlap = np.maximum(energy_a / max(a[-2].sum().item(), 1e-9), energy_b / max(b[-2].sum().item(), 1e-9))
    scores = product * np.sqrt(overlap.clip(0) / (energy_a * energy_b).clip(1e-3))
    scores[overlap < _LEAST_OVERLAP] = -1
    found = []
    for _ in range(count):
        peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
        offset = np.where(peak > (sizes[0] + shape - sizes[1]) / 2, peak - shape, peak)
        pose = to_moving @ homogeneous(np.eye(n), offset) @ np.linalg.inv(to_fixed)
        found.append(Proposal(float(scores[tuple(peak)]), pose))
        scores[np.ix_(*((np.arange(-3, 4) + at) % size for at, size in zip(peak, shape, strict=True)))] = -1
    return found


def _view(pyramid: Pyramid, axes: np.ndarray, spacing: float) -> tuple[np.ndarray, Tensor]:
    """On a grid along ``axes``: its matrix to the scan's world; and the features, their energy and their weight."""
    n, outline = len(axes), pyramid.scan.outline @ np.linalg.inv(axes).T
    low, high = outline.min(axis=0) - spacing, outline.max(axis=0) + spacing
    shape = np.maximum(np.round((high - low) / spacing).astype(int) + 1, 3)
    grid = Grid(tuple(shape), homogeneous(spacing * np.eye(n), (low + high) / 2 - spacing * (shape - 1) / 2))
    placement = Deformation.from_matrix(homogeneous(axes, np.zeros(n)))
    image, weights = (x.cpu() for x in pyramid.on(grid, placement))
    described = features(image, weights)
    return placement.matrix @ grid.affine, torch.cat([described, described.square().sum(dim=0)[None], weights[0]])
