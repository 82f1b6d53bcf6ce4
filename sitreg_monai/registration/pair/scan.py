"""A scan that is ready for registration, at any resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry import Deformation, Grid
from ...geometry.grid import homogeneous
from ...ops.sampling import read
from ...ops.separable import cell_coordinates, filter_axis, gaussian_filter
from .background import is_foreground

_UNSMOOTHED = 1.35  # voxels; steps up to this length need no antialiasing


class View(NamedTuple):
    """A scan's values at some points, continued by its edge value, and how much each of them counts."""

    image: Tensor
    weights: Tensor


class GuidingLabels(NamedTuple):
    """Labels as an image, with RAS points ``(L, K, n)`` spread through each, and the typical side of each."""

    codes: "Scan"
    samples: np.ndarray
    sizes: np.ndarray


@dataclass(frozen=True)
class Scan:
    """What :func:`~sitreg_monai.registration.prepare_scan` makes of a volume.

    Attributes:
        image: ``(1, channels, *shape)``, in [0, 1] and with its axes closest to RAS.
        mask: weights ``(1, 1, *shape)`` or one for each channel, or ``None`` if every voxel counts.
        outline: RAS points ``(N, n)`` around the foreground.
        centroid: the RAS centre of mass.
        landmarks: RAS points that guide, in the order of the other scan's.
        structures: labels that guide.
        distorted_along: a RAS unit vector, if the pair may deform only along that.
    """

    image: Tensor
    mask: Tensor | None
    grid: Grid
    outline: np.ndarray
    centroid: np.ndarray
    landmarks: np.ndarray | None = None
    structures: GuidingLabels | None = None
    distorted_along: np.ndarray | None = None

    @cached_property
    def extent(self) -> np.ndarray:
        """Millimetres of foreground along each axis."""
        return np.ptp(self.outline @ self.grid.direction, axis=0) + self.grid.spacing

    @property
    def side(self) -> float:
        """Millimetres along a typical side of the foreground."""
        return float(np.exp(np.log(self.extent).mean()))

    @property
    def anchors(self) -> np.ndarray:
        """Its landmarks, and the centres of its structures."""
        parts = [self.landmarks, self.structures.samples.mean(axis=1) if self.structures else None]
        return np.concatenate([np.empty((0, self.grid.ndim)), *(part for part in parts if part is not None)])

    @cached_property
    def samples(self) -> np.ndarray:
        """Up to a thousand RAS points, spread evenly through the foreground."""
        shares = np.random.default_rng(0).random((6000, self.grid.ndim))
        ends = self.grid.to_voxels(self.outline)
        voxels = np.round(ends.min(axis=0) + shares * np.ptp(ends, axis=0)).astype(int)
        voxels = voxels.clip(0, np.array(self.grid.shape) - 1)
        chosen = self.has_foreground_at(voxels)
        return self.grid.to_world(voxels[chosen][:1000]) if chosen.sum() > 20 else self.outline

    def has_foreground_at(self, voxels: np.ndarray) -> np.ndarray:
        """For the indices ``(N, n)``. What is masked has none."""
        inside = is_foreground(self.image[0].numpy(), voxels)
        if self.mask is not None:
            inside &= self.mask[0].amax(dim=0).numpy()[tuple(voxels.T)] > 0.5
        return inside

    def to(self, device: torch.device) -> "Scan":
        mask = None if self.mask is None else self.mask.to(device)
        structures = self.structures and self.structures._replace(codes=self.structures.codes.to(device))
        return replace(self, image=self.image.to(device), mask=mask, structures=structures)

    def at(self, points: Tensor) -> View:
        """At voxel coordinates."""
        return self._read(np.eye(self.grid.ndim + 1), points, False)

    def on(self, grid: Grid, affine: Deformation, field: Tensor | None = None) -> View:
        """At the voxels of ``grid``, moved by any ``field``. ``affine`` takes that grid's world to this scan's."""
        return self._read(affine.between(grid, self.grid).matrix, grid.shape if field is None else field, True)

    def antialiased_on(self, grid: Grid, affine: Deformation, field: Tensor | None = None) -> View:
        """Like :meth:`on`, from the level of the pyramid that suits ``grid``."""
        scale = abs(np.linalg.det(affine.matrix)) ** (1 / grid.ndim)
        return self.antialiased(float(np.median(grid.spacing)) * scale).on(grid, affine, field)

    def at_spacing(self, spacing: float) -> "Scan":
        """Smoothed and thinned for a network that samples it every ``spacing`` millimetres. Models have learnt this."""
        ratios = spacing / self.grid.spacing
        cells = [max(1, min(int(ratio / 1.9), size // 4)) for ratio, size in zip(ratios, self.grid.shape, strict=True)]
        return self._filtered(_antialiasing(ratios, 1.2), cells)

    def antialiased(self, spacing: float) -> "Scan":
        """Smoothed for sampling every ``spacing`` millimetres, from a pyramid that holds nothing of what is masked.

        Its voxels stay finer than ``spacing``, so that sampling adds no blur.
        """
        finest = self.grid.spacing.min()
        eighths = round(8 * np.log2(spacing / finest))  # of an octave; spacings that are so close share their scan
        if eighths not in self._antialiased:
            spacing = finest * 2 ** (eighths / 8)
            source = self.thinned(spacing)
            sigmas = _antialiasing(spacing / source.grid.spacing, _UNSMOOTHED)
            self._antialiased[eighths] = source._filtered(sigmas, [1] * len(sigmas))
        return self._antialiased[eighths]

    @cached_property
    def _antialiased(self) -> dict[int, "Scan"]:
        return {}

    @cached_property
    def _pyramid(self) -> list["Scan"]:
        return [replace(self, image=self.filled_from_inside())]

    def thinned(self, spacing: float) -> "Scan":
        """The coarsest level of the pyramid that can still be sampled every ``spacing`` millimetres."""
        spacing /= 2.8
        while self._pyramid[-1].grid.spacing.min() <= spacing:
            last = self._pyramid[-1]
            cells = np.where(last.grid.spacing < 1.5 * last.grid.spacing.min(), 2, 1).tolist()
            self._pyramid.append(last._filtered([0.7 * (cell - 1) for cell in cells], cells))
        return next(level for level in self._pyramid if level.grid.spacing.min() > spacing)

    def upsampled(self, spacing: float) -> "Scan":
        """With voxels nearly as large as ``spacing`` halved by a Lanczos filter, which moves all frequencies alike."""
        halved = (self.grid.spacing > spacing / _UNSMOOTHED) & (np.array(self.grid.shape) > 1)
        image = self._pyramid[0].image
        mask = self.mask
        for axis in np.flatnonzero(halved).tolist():
            positions = cell_coordinates(2 * self.grid.shape[axis], 2)
            taps = positions.floor().long() + torch.arange(-2, 4)
            weights = torch.sinc(positions - taps) * torch.sinc((positions - taps) / 3)
            image = filter_axis(image, axis, taps, weights / weights.sum(dim=1, keepdim=True))
            mask = None if mask is None else mask.repeat_interleave(2, axis + 2)
        scales = np.where(halved, 0.5, 1)
        grid = Grid(tuple(image.shape[2:]), self.grid.affine @ homogeneous(np.diag(scales), (scales - 1) / 2))
        return replace(self, image=image, mask=mask, grid=grid)

    def filled_from_inside(self) -> Tensor:
        """Smoothing and interpolation would otherwise let in what the mask leaves out."""
        if self.mask is None:
            return self.image
        sigmas = [1.5] * self.grid.ndim
        axes = tuple(range(2, self.image.dim()))
        inside = gaussian_filter(self.image * self.mask, sigmas)
        near = gaussian_filter(self.mask, sigmas)
        mean = inside.sum(axes, keepdim=True) / near.sum(axes, keepdim=True)
        return torch.lerp((inside + 1e-3 * mean) / (near + 1e-3), self.image, self.mask)

    def _filtered(self, sigmas: list[float], cells: list[int]) -> "Scan":
        mask = None if self.mask is None else gaussian_filter(self.mask, sigmas, cells)
        image = gaussian_filter(self.image, sigmas, cells)
        return replace(self, image=image, mask=mask, grid=self.grid.coarsened(cells))

    def _read(self, matrix: np.ndarray, points: Tensor | tuple[int, ...], relative: bool) -> View:
        image, inside = read(self.image, matrix, points, relative)
        if self.mask is None:
            return View(image, inside.float())
        return View(image, read(self.mask, matrix, points, relative)[0].mul_(inside))


def _antialiasing(ratios: Sequence[float] | np.ndarray, least: float) -> list[float]:
    """Standard deviations in voxels, for sampling each axis every ``ratios`` voxels."""
    return [0.4 * float(np.sqrt(ratio**2 - 1)) if ratio > least else 0.0 for ratio in ratios]
