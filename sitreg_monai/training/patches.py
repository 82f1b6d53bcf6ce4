"""Where a training patch is cut."""

import numpy as np
import torch

from ..geometry import Grid
from .cohort import Member


def random_patch(grid: Grid, member: Member, size: int, on_labels: float, random: np.random.Generator) -> Grid:
    """A part of ``grid``. With the probability ``on_labels`` it holds a labelled voxel of ``member``."""
    shape = np.minimum(grid.shape, size)
    if on_labels and member.cached.has_labels and random.random() < on_labels:
        centre = _labelled_voxel(grid, member, random) + random.integers(-size // 4, size // 4 + 1, grid.ndim)
    else:
        centre = _foreground_voxel(grid, member, random)
    return grid.cropped(np.clip(centre - shape // 2, 0, grid.shape - shape), shape.tolist())


def _labelled_voxel(grid: Grid, member: Member, random: np.random.Generator) -> np.ndarray:
    labels = member.cached.labels()
    assert labels is not None
    index = random.choice(np.flatnonzero(labels.values != 0))
    point = labels.grid.to_world(np.array([np.unravel_index(index, labels.grid.shape)]))
    return grid.to_voxels(member.half_way.inverse().map_points(point))[0].round().astype(int)


def _foreground_voxel(grid: Grid, member: Member, random: np.random.Generator) -> np.ndarray:
    """If a few tries find one, since background teaches nothing."""
    scan = member.cached.scan()
    centres = random.integers(grid.shape, size=(32, grid.ndim))
    points = torch.from_numpy(member.half_way.between(grid, scan.grid).map_points(centres).T).float()
    image, weight = scan.at(points.reshape(1, grid.ndim, *[1] * (grid.ndim - 1), -1))
    return centres[(image * weight > 0).any(dim=1).flatten().int().argmax()]
