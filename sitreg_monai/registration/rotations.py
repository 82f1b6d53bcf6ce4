"""Trying every rotation, by the directions of a few hundred edges."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..geometry import Deformation, Grid
from ..geometry.grid import homogeneous, transform_points
from ..ops.sampling import read
from .pyramid import Pyramid, Pyramids
from .scan import side_of

_ROUNDS = ((160, 100), (80, 150), (40, 200), (24, 300), (16, 400), (12, 600))  # poses kept, and edges that judge them
_TRIES = 8


def best_rotations(pyramids: Pyramids, scales: list[float], count: int, effort: float) -> list[np.ndarray]:
    """Linear parts of poses, best first. A crowd of poses climbs by random steps, and thins as it goes.

    A pose is a row: its turn as a quaternion, the logarithm of its scale, and where it puts the fixed centroid.
    """
    moving, random = pyramids[0].scan, np.random.default_rng(0)
    n, edges = moving.grid.ndim, _Edges(pyramids, random)
    free = np.array([1, n == 3, n == 3, 1])  # a 2D turn is about the third axis
    size = int((3000 if n == 3 else 600) * effort) * len(scales)
    offsets = random.normal(size=(size, n)) * 0.06 * side_of(moving) * (random.random((size, 1)) < 0.5)
    poses = np.column_stack(
        [random.normal(size=(size, 4)) * free, np.resize(np.log(scales), size), moving.centroid + offsets]
    )
    scores, reach = edges.scores(poses, 100), np.array([*(0.06 * free), 0.04, *[0.03 * side_of(moving)] * n])
    for kept, used in _ROUNDS:
        poses = poses[np.argsort(-scores)[: max(int(kept * effort), 6)]]
        for _ in range(3):
            poses[:, :4] /= np.linalg.norm(poses[:, :4], axis=1, keepdims=True)
            tried = poses + np.insert(random.normal(size=(_TRIES, *poses.shape)) * reach, 0, 0, axis=0)
            each = edges.scores(tried.reshape(-1, 5 + n), used).reshape(_TRIES + 1, -1)
            poses, scores = tried[each.argmax(axis=0), np.arange(len(poses))], each.max(axis=0)
        reach *= 0.75
    turns, distinct = _turns(poses), list[int]()
    for index in np.argsort(-scores):
        if all(np.trace(turns[index].T @ turns[other]) < n - 0.15 for other in distinct):
            distinct.append(index)
    return [turns[index] * np.exp(poses[index, 4]) for index in distinct[:count]]


class _Edges:
    """Points on the fixed scan's edges, and the moving scan's edges everywhere."""

    def __init__(self, pyramids: Pyramids, random: np.random.Generator) -> None:
        (self.grid, self.moving), (grid, fixed) = map(_edge_map, pyramids)
        strength = fixed[0].square().sum(dim=0).flatten().double().numpy() + 1e-12
        chosen = random.choice(len(strength), _ROUNDS[-1][1], p=strength / strength.sum())
        points = grid.to_world(np.column_stack(np.unravel_index(chosen, grid.shape))) - pyramids[1].scan.centroid
        self.points, self.normals = (
            torch.from_numpy(points.T).float(),
            F.normalize(fixed[0].flatten(1)[:, chosen], dim=0),
        )

    def scores(self, poses: np.ndarray, used: int) -> np.ndarray:
        """How much better than by chance the edges lie along each other, whichever side is the brighter."""
        n, turns, to_voxels = self.grid.ndim, _turns(poses), np.linalg.inv(self.grid.affine)
        linear = torch.from_numpy(to_voxels[:n, :n] @ turns * np.exp(poses[:, 4, None, None])).float()
        centres = torch.from_numpy(transform_points(to_voxels, poses[:, 5:])).float()
        reached = (linear @ self.points[:, :used] + centres[..., None]).movedim(1, 0)
        found = read(self.moving, np.eye(n + 1), reached.reshape(1, n, *[1] * (n - 2), -1, used))[0].reshape(
            n, -1, used
        )
        along = (found * (torch.from_numpy(turns).float() @ self.normals[:, :used]).movedim(1, 0)).sum(dim=0)
        return (along.square().mean(dim=1) - found.square().mean(dim=2).mean(dim=0)).numpy()


def _turns(poses: np.ndarray) -> np.ndarray:
    n, quaternions = poses.shape[1] - 5, poses[:, :4] / np.linalg.norm(poses[:, :4], axis=1, keepdims=True)
    cross = np.cross(np.eye(3), quaternions[:, None, 1:])
    return (np.eye(3) + 2 * quaternions[:, :1, None] * cross + 2 * cross @ cross)[:, :n, :n]


def _edge_map(pyramid: Pyramid) -> tuple[Grid, Tensor]:
    """The gradient in world axes, with a length that saturates. It is 0 outside the scan."""
    n, outline = pyramid.scan.grid.ndim, pyramid.scan.outline
    spacing = side_of(pyramid.scan) / (20 if n == 3 else 48)
    step, low = spacing / 1.5, outline.min(axis=0) - 2 * spacing
    grid = Grid(
        tuple(np.ceil((outline.max(axis=0) + 2 * spacing - low) / step) + 1), homogeneous(step * np.eye(n), low)
    )
    image, weights = (x.cpu() for x in pyramid.at_spacing(spacing).on(grid, Deformation()))
    gradient = torch.stack(torch.gradient(image[0].mean(dim=0))) * weights[0]
    squared = gradient.square().sum(dim=0)
    typical = squared.sqrt().sum() / (squared > 1e-8).sum().clamp(min=1)
    edges = gradient * (squared + typical**2 / 2 + 1e-12).rsqrt()
    return grid, F.pad(edges[(slice(None), *[slice(1, -1)] * n)], [1] * 2 * n)[None]
