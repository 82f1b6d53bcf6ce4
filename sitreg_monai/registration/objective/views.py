"""Two scans on one grid of the half-way space, laid out for the kernels."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...geometry import Grid
from ...ops.matching import MARGIN, Matcher, on_voxels
from ..pair.halves import UNDEFORMED, Halves
from ..pair.image_pair import ImagePair
from ..pair.scan import GuidingLabels, View

Fields = Sequence[Tensor | None]


class Views:
    """What the terms compare. A 2D image has a middle axis of length 1 here.

    Attributes:
        images: ``(2·C, X, Y, Z)``, the moving scan's channels first.
        weights: ``(X, Y, Z)``, where any channel counts.
        count: the sum of the weights.
        spacing: millimetres along the three axes.
        guides: the pair's landmarks and labels on the same grid.
        control_points: by which the images have been displaced since.
    """

    guides: "Guides"
    control_points: Tensor | None = None

    def __init__(self, views: Iterable[View], grid: Grid) -> None:
        moving, fixed = views
        self.ndim = grid.ndim
        self.spacing = np.insert(grid.spacing, 1, np.median(grid.spacing)) if grid.ndim == 2 else grid.spacing
        self.images = lifted(torch.cat([moving.image[0], fixed.image[0]])).contiguous()
        weights = lifted((moving.weights * fixed.weights)[0])
        del moving, fixed  # this is the peak of memory
        for dim, size in enumerate(weights.shape[1:], start=1):
            if size > 1:
                weights.narrow(dim, 0, MARGIN).zero_()
                weights.narrow(dim, size - MARGIN, MARGIN).zero_()
        if weights[0].numel() > 100_000:
            weights *= _near_structure(self.images)
        self.weights = weights[0] if len(weights) == 1 else weights.amax(dim=0)
        self.matcher = Matcher(self.weights)
        self.count = _total(self.weights)
        self._by_channel = [Matcher(own) for own in weights] if len(weights) > 1 else []

    @classmethod
    def of(
        cls,
        pair: ImagePair,
        grid: Grid,
        affines: Halves,
        deformable: Halves = UNDEFORMED,
        fields: Fields = (None, None),
    ) -> "Views":
        """``fields`` are the ``deformable`` halves on ``grid``."""
        views = cls(pair.views(grid, affines, fields), grid)
        views.guides = Guides(pair, grid, affines, deformable, fields)
        return views

    @property
    def channels(self) -> int:
        return len(self.images) // 2

    @property
    def window(self) -> list[float]:
        """The weight of a cell's neighbours along each axis, so that a window is about as wide along a thick one."""
        return np.minimum(1, (np.median(self.spacing) / self.spacing) ** 2).tolist()

    def groups(self) -> Iterator[tuple[float, "Views"]]:
        """The channels that share their weights, each group with its share of all channels."""
        if not self._by_channel:
            yield 1.0, self
        for channel, matcher in enumerate(self._by_channel):
            part = copy(self)
            part.images = self.images[channel :: self.channels].contiguous()
            part.weights = matcher.weights
            part.matcher = matcher
            part.count = _total(part.weights)
            yield 1 / self.channels, part

    def displaced(self, control_points: Tensor) -> "Views":
        """With the moving scan read at ``x + u`` and the fixed one at ``x − u``. The next call overwrites it."""
        other = copy(self)
        other.control_points = control_points
        other.images = self.matcher.warp_apart(self.images, control_points)
        return other


@dataclass(frozen=True)
class Guides:
    """Each is laid on the grid when a term first asks for it.

    Points are ``(2, N, K, 3)`` in voxels: of the moving and the fixed scan, ``K`` for each of ``N`` things.
    """

    pair: ImagePair
    grid: Grid
    affines: Halves
    deformable: Halves
    fields: Fields

    @cached_property
    def landmarks(self) -> np.ndarray:
        return self._voxels_of(np.array([scan.landmarks for scan in self.pair.scans])[:, :, None])

    @cached_property
    def structures(self) -> tuple[np.ndarray, np.ndarray]:
        """With the typical side of each, in millimetres."""
        samples = np.array([structures.samples for structures in self._structures])
        found = np.isfinite(samples).all(axis=(0, 2, 3))
        return self._voxels_of(samples[:, found]), np.maximum(*(x.sizes for x in self._structures))[found]

    @cached_property
    def labels(self) -> Views:
        moving, fixed = self._structures
        return Views(ImagePair(fixed.codes, moving.codes).views(self.grid, self.affines, self.fields), self.grid)

    @property
    def _structures(self) -> list[GuidingLabels]:
        return [scan.structures for scan in self.pair.scans if scan.structures]

    def _voxels_of(self, points: np.ndarray) -> np.ndarray:
        halves = self.deformable.then(self.affines)
        rows = points.reshape(2, -1, self.grid.ndim)
        half_way = [half.inverse().map_points(own) for half, own in zip(halves, rows, strict=True)]
        voxels = self.grid.to_voxels(half_way).reshape(points.shape)
        return voxels if self.grid.ndim == 3 else np.insert(voxels, 1, 0, axis=-1)


def lifted(volume: Tensor) -> Tensor:
    """``(C, X, Z)`` as ``(C, X, 1, Z)``; a 3D volume stays as it is."""
    return volume.unsqueeze(2) if volume.dim() == 3 else volume


def _total(weights: Tensor) -> float:
    return max(weights.sum(dim=(1, 2)).cpu().double().sum().item(), 1.0)


def _near_structure(images: Tensor) -> Tensor:
    """Where either scan is not flat within a few voxels. Elsewhere there is nothing to compare, or to spend time on."""
    corners = images[:, ::2, ::2, ::2].contiguous()
    varies = torch.stack([(corners - corners.roll(1, dim)).abs_().amax(dim=0) for dim in (1, 2, 3)]).sum(dim=0) > 1e-3
    for dim in range(3):
        varies = varies | varies.roll(1, dim) | varies.roll(-1, dim) | varies.roll(-2, dim)
    return on_voxels(varies, images.shape[1:])
