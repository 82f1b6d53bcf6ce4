"""The data terms of landmarks and labels."""

from dataclasses import dataclass
from itertools import product
from types import MappingProxyType

import numpy as np
import torch
from torch import Tensor

from ...ops.matching import ENTRIES, smoothed_cells
from .terms import Linearisation, Term
from .views import Views


@dataclass(frozen=True)
class Points(Term):
    """Huber's loss of each landmark pair's distance: its square within one voxel, and linear beyond that."""

    name = "points"

    def linearise(self, views: Views) -> Linearisation:
        return _pulled_together(views, views.guides.landmarks, 0.0).scaled_(self.weight)


@dataclass(frozen=True)
class Centres(Term):
    """The same for the centres of labelled structures, while they are more than a third of their size apart.

    It brings together structures that do not touch yet, and leaves alone those that one scan cuts off.
    """

    name = "centres"

    def linearise(self, views: Views) -> Linearisation:
        positions, sizes = views.guides.structures
        return _pulled_together(views, positions, sizes / 3).scaled_(self.weight)


@dataclass(frozen=True)
class Labels(Term):
    """The squared difference of the smoothed label maps, with a channel or a code for each label."""

    name = "labels"

    def linearise(self, views: Views) -> Linearisation:
        maps = views.guides.labels
        images = maps.images if views.control_points is None else maps.displaced(views.control_points).images
        shape = images.shape[1:]
        voxels = maps.weights.flatten().nonzero()[:, 0]
        flat = images.flatten(1)
        strides = [stride * (size > 1) for stride, size in zip(images.stride()[1:], shape, strict=True)]
        slopes = [torch.add(*(flat[:, voxels + step] - flat[:, voxels - step]).chunk(2)) for step in strides]
        difference = torch.sub(*flat[:, voxels].chunk(2))
        gradient = [(difference * slope).sum(dim=0) for slope in slopes]
        hessian = [(slopes[i] * slopes[j]).sum(dim=0) for i, j in ENTRIES]
        weights = maps.weights.flatten()[voxels]
        derivatives = images.new_zeros(9, *(-(-size // 2) for size in shape))
        x, y, z = (index // 2 for index in torch.unravel_index(voxels, shape))
        cells = (x * derivatives.shape[2] + y) * derivatives.shape[3] + z
        derivatives.flatten(1).index_add_(1, cells, 2 * weights * torch.stack(gradient + hessian))
        return Linearisation((difference.square() * weights).sum(), derivatives).scaled_(self.weight)


GUIDE_OF = MappingProxyType({Points.name: "points", Centres.name: "labels", Labels.name: "labels"})


def _pulled_together(views: Views, positions: np.ndarray, slack: np.ndarray | float) -> Linearisation:
    """The centres of ``positions``, which are as :class:`Guides` has them. ``slack`` is in millimetres."""
    cells = [-(-size // 2) for size in views.images.shape[1:]]
    indices, shares = _corners(positions, cells)
    shares /= positions.shape[2]
    apart = (positions[0] - positions[1]).mean(axis=1)
    if views.control_points is not None:
        spline = smoothed_cells(views.control_points, [0.25] * 3).flatten(1).cpu().numpy() / 1.5**views.ndim
        apart = apart - (spline[:, indices] * shares).sum(axis=(1, 2, 4)).T
    scales = views.spacing / np.median(views.spacing)
    length = np.linalg.norm(apart * scales, axis=1)
    excess = np.maximum(length - slack / np.median(views.spacing), 0)
    value = np.where(excess < 1, excess**2, 2 * excess - 1).sum()
    stiffness = (2 * np.minimum(excess, 1) / np.maximum(length, 1e-9) + 2 * (length + slack < 1e-9))[
        :, None
    ] * scales**2
    # A step of v at both ends closes the distance by 4·v.
    each = np.column_stack([-2 * stiffness * apart, 8 * stiffness, np.zeros_like(apart)])
    sums = [np.bincount(indices.ravel(), (shares * column[:, None]).ravel(), np.prod(cells)) for column in each.T]
    return Linearisation(float(value), _like(views.images, np.reshape(sums, (9, *cells))))


def _corners(positions: np.ndarray, cells: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices ``(8, 2, N, K)`` of the cells around each point, and their shares in a linear interpolation."""
    last = np.array(cells) - 1
    inside = ((positions - 0.5) / 2).clip(0, last)
    low = np.floor(inside)
    corners = np.array(list(product((0, 1), repeat=3)))[:, None, None, None]
    indices = np.ravel_multi_index(tuple(np.moveaxis(np.minimum(low + corners, last).astype(int), -1, 0)), cells)
    return indices, np.where(corners, inside - low, 1 - inside + low).prod(axis=-1)


def _like(tensor: Tensor, values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).to(tensor.dtype).to(tensor.device)
