"""Two scans on one grid of the half-way space, laid out for the kernels."""

from collections.abc import Iterable
from copy import copy

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..ops.matching import MARGIN, Matcher, on_voxels
from .scan import View


class Views:
    """What the terms compare. A 2D image has a middle axis of length 1 here.

    Attributes:
        images: ``(2·C, X, Y, Z)``, the moving scan's channels first.
        weights: ``(X, Y, Z)``.
        count: the sum of the weights.
        spacing: millimetres along the three axes.
    """

    def __init__(self, views: Iterable[View], grid: Grid) -> None:
        moving, fixed = views
        self.ndim = grid.ndim
        self.spacing = np.insert(grid.spacing, 1, np.median(grid.spacing)) if grid.ndim == 2 else grid.spacing
        self.images = lifted(torch.cat([moving.image[0], fixed.image[0]])).contiguous()
        self.weights = lifted((moving.weights * fixed.weights)[0])[0]
        del moving, fixed  # this is the peak of memory
        for dim, size in enumerate(self.weights.shape):
            if size > 1:
                self.weights.narrow(dim, 0, MARGIN).zero_()
                self.weights.narrow(dim, size - MARGIN, MARGIN).zero_()
        if self.weights.numel() > 100_000:
            self.weights *= _near_structure(self.images)
        self.matcher = Matcher(self.weights)
        self.count = max(self.weights.sum(dim=(1, 2)).cpu().double().sum().item(), 1.0)

    @property
    def channels(self) -> int:
        return len(self.images) // 2

    @property
    def window(self) -> list[float]:
        """The weight of a cell's neighbours along each axis, so that a window is about as wide along a thick one."""
        return np.minimum(1, (np.median(self.spacing) / self.spacing) ** 2).tolist()

    def smoothed(self, share: float) -> "Views":
        """By the filter ``[share, 1 − 2·share, share]`` along each axis, and less along a thick one."""
        other = copy(self)
        for dim, side in enumerate(self.window if share else (), start=1):
            neighbours = (other.images.roll(1, dim) + other.images.roll(-1, dim)).mul_(0.5)
            other.images = other.images.lerp(neighbours, 2 * share * side)
        return other

    def displaced(self, control_points: Tensor) -> "Views":
        """With the moving scan read at ``x + u`` and the fixed one at ``x − u``. The next call overwrites it."""
        other = copy(self)
        other.images = self.matcher.warp_apart(self.images, control_points)
        return other


def lifted(volume: Tensor) -> Tensor:
    """``(C, X, Z)`` as ``(C, X, 1, Z)``; a 3D volume stays as it is."""
    return volume.unsqueeze(2) if volume.dim() == 3 else volume


def _near_structure(images: Tensor) -> Tensor:
    """Where either scan is not flat within a few voxels. Elsewhere there is nothing to compare, or to spend time on."""
    corners = images[:, ::2, ::2, ::2].contiguous()
    varies = torch.stack([(corners - corners.roll(1, dim)).abs_().amax(dim=0) for dim in (1, 2, 3)]).sum(dim=0) > 1e-3
    for dim in range(3):
        varies = varies | varies.roll(1, dim) | varies.roll(-1, dim) | varies.roll(-2, dim)
    return on_voxels(varies, images.shape[1:])
