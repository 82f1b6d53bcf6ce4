"""Trying every rotation, by the directions of a few hundred edges.

A pose is a row here: its rotation as a quaternion, the logarithm of its scale, and where it puts the fixed centroid.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...geometry import Deformation, Grid
from ...geometry.grid import transform_points
from ...ops.sampling import read
from ..pair.grids import grid_from
from ..pair.image_pair import ImagePair
from ..pair.scan import Scan

_ROUNDS = ((160, 100), (80, 150), (40, 200), (24, 300), (16, 400), (12, 600))  # poses kept, and edges that judge them
_TRIES = 8


def best_rotations(pair: ImagePair, scales: list[float], count: int, effort: float) -> list[np.ndarray]:
    """Linear parts of poses, best first, by stochastic hill climbing of a population that thins as it goes."""
    random = np.random.default_rng(0)
    edges = _Edges(pair, random)
    ndim = pair.ndim
    free = np.array([1, ndim == 3, ndim == 3, 1])  # a 2D rotation is about the third axis
    size = int((3000 if ndim == 3 else 600) * effort) * len(scales)
    offsets = random.normal(size=(size, ndim)) * 0.06 * pair.moving.side * (random.random((size, 1)) < 0.5)
    quaternions = random.normal(size=(size, 4)) * free
    poses = np.column_stack([quaternions, np.resize(np.log(scales), size), pair.moving.centroid + offsets])
    scores = edges.scores(poses, _ROUNDS[0][1])
    reach = np.array([*(0.06 * free), 0.04, *[0.03 * pair.moving.side] * ndim])
    for kept, used in _ROUNDS:
        poses = poses[np.argsort(-scores)[: max(int(kept * effort), 6)]]
        for _ in range(3):
            poses[:, :4] /= np.linalg.norm(poses[:, :4], axis=1, keepdims=True)
            tried = poses + np.insert(random.normal(size=(_TRIES, *poses.shape)) * reach, 0, 0, axis=0)
            each = edges.scores(tried.reshape(-1, 5 + ndim), used).reshape(_TRIES + 1, -1)
            poses = tried[each.argmax(axis=0), np.arange(len(poses))]
            scores = each.max(axis=0)
        reach *= 0.75
    rotations = _rotations(poses)
    distinct: list[int] = []
    for index in np.argsort(-scores):
        if all(np.trace(rotations[index].T @ rotations[other]) < ndim - 0.15 for other in distinct):
            distinct.append(index)
    return [rotations[index] * np.exp(poses[index, 4]) for index in distinct[:count]]


class _Edges:
    """Points on the fixed scan's edges, and the moving scan's edges everywhere."""

    def __init__(self, pair: ImagePair, random: np.random.Generator) -> None:
        self.grid, self.moving = _edge_map(pair.moving)
        grid, fixed = _edge_map(pair.fixed)
        strength = fixed[0].square().sum(dim=0).flatten().double().numpy() + 1e-12
        chosen = random.choice(len(strength), _ROUNDS[-1][1], p=strength / strength.sum())
        points = grid.to_world(np.column_stack(np.unravel_index(chosen, grid.shape))) - pair.fixed.centroid
        self.points = torch.from_numpy(points.T).float()
        self.normals = F.normalize(fixed[0].flatten(1)[:, chosen], dim=0)

    def scores(self, poses: np.ndarray, used: int) -> np.ndarray:
        """How much better than by chance the edges lie along each other, whichever side is the brighter."""
        ndim = self.grid.ndim
        rotations = _rotations(poses)
        to_voxels = np.linalg.inv(self.grid.affine)
        linear = torch.from_numpy(to_voxels[:-1, :-1] @ rotations * np.exp(poses[:, 4, None, None])).float()
        centres = torch.from_numpy(transform_points(to_voxels, poses[:, 5:])).float()
        reached = (linear @ self.points[:, :used] + centres[..., None]).movedim(1, 0)
        found = read(self.moving, np.eye(ndim + 1), reached.reshape(1, ndim, *[1] * (ndim - 2), -1, used))[0]
        found = found.reshape(ndim, -1, used)
        along = (found * (torch.from_numpy(rotations).float() @ self.normals[:, :used]).movedim(1, 0)).sum(dim=0)
        return (along.square().mean(dim=1) - found.square().mean(dim=2).mean(dim=0)).numpy()


def _rotations(poses: np.ndarray) -> np.ndarray:
    ndim = poses.shape[1] - 5
    quaternions = poses[:, :4] / np.linalg.norm(poses[:, :4], axis=1, keepdims=True)
    cross = np.cross(np.eye(3), quaternions[:, None, 1:])
    return (np.eye(3) + 2 * quaternions[:, :1, None] * cross + 2 * cross @ cross)[:, :ndim, :ndim]


def _edge_map(scan: Scan) -> tuple[Grid, Tensor]:
    """The gradient in world axes, with a length that saturates. It is 0 outside the scan."""
    ndim = scan.grid.ndim
    spacing = scan.side / (20 if ndim == 3 else 48)
    low = scan.outline.min(axis=0) - 2 * spacing
    high = scan.outline.max(axis=0) + 2 * spacing
    grid = grid_from(low, high, np.full(ndim, spacing / 1.5), np.eye(ndim))
    image, weights = (x for x in scan.antialiased(spacing).on(grid, Deformation()))
    gradient = torch.stack(torch.gradient(image[0].mean(dim=0))) * weights[0].amin(dim=0)
    squared = gradient.square().sum(dim=0)
    typical = squared.sqrt().sum() / (squared > 1e-8).sum().clamp(min=1)
    edges = gradient * (squared + typical**2 / 2 + 1e-12).rsqrt()
    return grid, F.pad(edges[(slice(None), *[slice(1, -1)] * ndim)], [1] * 2 * ndim)[None]
