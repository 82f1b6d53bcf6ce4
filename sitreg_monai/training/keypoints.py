"""Landmarks that supervise training, and how they follow a user's random transforms."""

from collections.abc import Callable, Sequence
from copy import copy, deepcopy

import numpy as np
import torch
from monai.transforms import Compose, RandSmoothDeformd
from scipy.spatial import KDTree
from torch import Tensor

from ..geometry.grid import Grid
from ..geometry.volume import Volume
from ..io.images import open_as_stored
from ..io.points import as_landmarks
from ..io.points.pairing import in_one_order
from ..io.subjects import Subject
from ..ops import identity_grid

_SPATIAL_MODULES = ("monai.transforms.spatial", "monai.transforms.croppad", "sitreg_monai.transforms")
_NEWTON_STEPS = 4
_FOUND_WITHIN = 0.3  # voxels


def subject_landmarks(scans: Sequence[Subject], space: str | None) -> list[np.ndarray | None]:
    """In RAS. Any two scans may meet, so all list their landmarks in one order."""
    sets = {}
    for place, scan in enumerate(scans):
        if scan.points:
            grid = open_as_stored(scan.image).grid
            sets[place] = as_landmarks(scan.points, grid, grid, scan.points_space or space, "points")
    ordered = dict(zip(sets, in_one_order(list(sets.values())), strict=True)) if sets else {}
    return [ordered[place].positions if place in ordered else None for place in range(len(scans))]


def spatial_twin(step: Callable) -> Callable:
    """A copy that will draw the same random numbers, and leaves intensities as they are."""
    if isinstance(step, Compose):
        twin = deepcopy(step)
        twin.transforms = tuple(map(spatial_twin, step.transforms))
        return twin
    return deepcopy(step) if moves(step) else copy


def moves(step: Callable) -> bool:
    """Whether a transform moves voxels."""
    if isinstance(step, Compose):
        return any(map(moves, step.transforms))
    is_spatial = any(kind.__module__.startswith(_SPATIAL_MODULES) for kind in type(step).__mro__)
    return is_spatial or isinstance(step, RandSmoothDeformd)


def coordinate_image(shape: Sequence[int]) -> Tensor:
    """Each voxel's own index, and then a channel of ones, which padding does not have."""
    return torch.cat([identity_grid(list(shape), torch.empty(0))[0], torch.ones(1, *shape)])


def located(points: np.ndarray, coordinates: Tensor) -> np.ndarray:
    """Where a transformed :func:`coordinate_image` shows each of ``points``, or NaN if it does nowhere."""
    n = points.shape[1]
    shown = Volume(coordinates.movedim(0, -1).numpy(), Grid.of_indices(coordinates.shape[1:]))

    def at(places: np.ndarray) -> np.ndarray:
        return shown.at(torch.from_numpy(places.T).reshape(1, n, *[1] * (n - 1), -1), fill=np.nan).reshape(-1, n + 1)

    some = shown.values[(slice(None, None, 2),) * n]
    voxels = np.argwhere(some[..., -1] > 0.99)
    if not len(voxels) or not len(points):
        return np.full_like(points, np.nan)
    places = 2.0 * voxels[KDTree(some[tuple(voxels.T)][:, :-1]).query(np.nan_to_num(points))[1]]
    for _ in range(_NEWTON_STEPS):
        jacobians = np.stack([at(places + step / 2.1) - at(places - step / 2.1) for step in np.eye(n)], axis=-1)
        misses = np.nan_to_num(points - at(places)[:, :-1])
        places += np.einsum("pij,pj->pi", np.linalg.pinv(np.nan_to_num(jacobians[:, :-1]), 1e-2), misses)
    reached = at(places)
    is_found = (np.linalg.norm(reached[:, :-1] - points, axis=1) < _FOUND_WITHIN) & (reached[:, -1] > 0.99)
    return np.where(is_found[:, None], places, np.nan)
