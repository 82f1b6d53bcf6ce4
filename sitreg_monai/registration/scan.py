"""A scan made ready for registration: canonical axes, intensities in [0, 1], and the voxels that count."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, warn
from ..geometry import Deformation, Grid
from ..geometry.volume import Volume, border_value
from ..io.models import Preprocessing
from ..ops.sampling import read
from ..ops.separable import gaussian_filter

_BELOW_AIR = -1100  # Hounsfield units; a background of air is part of the scan
_FAINT = 0.04  # of the intensity range; closer to the background than this, a voxel is a part of it


@dataclass(frozen=True)
class Scan:
    """What :func:`prepare_scan` makes of a volume.

    Attributes:
        image: ``(1, channels, *shape)``.
        mask: weights ``(1, 1, *shape)``, or ``None`` if every voxel counts.
        outline: RAS points ``(N, n)`` around the foreground.
        centroid: the RAS centre of mass.
    """

    image: Tensor
    mask: Tensor | None
    grid: Grid
    outline: np.ndarray
    centroid: np.ndarray

    @cached_property
    def samples(self) -> np.ndarray:
        """Up to a thousand RAS points, spread evenly through the foreground."""
        unit = np.random.default_rng(0).random((6000, self.grid.ndim))
        ends = self.grid.to_voxels(self.outline)
        voxels = (
            np.round(ends.min(axis=0) + unit * np.ptp(ends, axis=0)).astype(int).clip(0, np.array(self.grid.shape) - 1)
        )
        image = self.image[0].cpu().numpy()
        chosen = np.abs(image[(slice(None), *voxels.T)].T - _background(image)).mean(axis=1) > _FAINT
        if self.mask is not None:
            chosen &= self.mask[0, 0].cpu().numpy()[tuple(voxels.T)] > 0.5
        return self.grid.to_world(voxels[chosen][:1000]) if chosen.sum() > 20 else self.outline

    @property
    def extent(self) -> np.ndarray:
        """Millimetres of foreground along each axis."""
        return np.ptp(self.outline @ self.grid.direction, axis=0) + self.grid.spacing

    def at_spacing(self, spacing: float) -> "Scan":
        """Smoothed and thinned so that sampling it every ``spacing`` millimetres does not alias."""
        ratios = spacing / self.grid.spacing
        sigmas = [0.4 * float(np.sqrt(ratio**2 - 1)) if ratio > 1.2 else 0.0 for ratio in ratios]
        cells = [max(1, min(int(ratio / 1.9), size // 4)) for ratio, size in zip(ratios, self.grid.shape, strict=True)]
        mask = None if self.mask is None else gaussian_filter(self.mask, sigmas, cells)
        return replace(
            self, image=gaussian_filter(self.image, sigmas, cells), mask=mask, grid=self.grid.coarsened(cells)
        )

    def stripped(self) -> "Scan | None":
        """With only its foreground counting, if it lies in a blank background, as a skull-stripped brain does."""
        foreground = (self.image > _FAINT).any(dim=1, keepdim=True).float()
        mask = (gaussian_filter(foreground, (side_of(self) / 100 / self.grid.spacing).tolist()) > 0.4).float()
        return replace(self, mask=mask) if self.mask is None and (self.image == 0).float().mean() > 0.2 else None

    def unmasked(self) -> "Scan":
        """With every voxel counting."""
        return _scan_of(self.image, None, self.grid)

    def without_masked(self) -> "Scan":
        """What the mask leaves out is replaced from the inside, or smoothing and interpolation would let it in."""
        if self.mask is None:
            return self
        inside, near = (gaussian_filter(x, [1.5] * self.grid.ndim) for x in (self.image * self.mask, self.mask))
        mean = inside.sum(tuple(range(2, inside.dim())), keepdim=True) / near.sum()
        filling = (inside + 1e-3 * mean) / (near + 1e-3)
        return replace(self, image=torch.lerp(filling, self.image, self.mask))

    def to(self, device: torch.device) -> "Scan":
        return replace(self, image=self.image.to(device), mask=None if self.mask is None else self.mask.to(device))

    def at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The image at voxel coordinates, continued by its edge value, and how much each value counts."""
        return self._read(np.eye(self.grid.ndim + 1), points, False)

    def on(self, grid: Grid, placement: Deformation, field: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """:meth:`at` the voxels of ``grid``, moved by any ``field``. ``placement`` is affine, into this world."""
        return self._read(placement.between(grid, self.grid).matrix, grid.shape if field is None else field, True)

    def _read(self, matrix: np.ndarray, points: Tensor | tuple[int, ...], relative: bool) -> tuple[Tensor, Tensor]:
        image, inside = read(self.image, matrix, points, relative)
        return image, inside.float() if self.mask is None else read(self.mask, matrix, points, relative)[0].mul_(inside)


def side_of(scan: Scan) -> float:
    """Millimetres along a typical side of the foreground."""
    return float(np.exp(np.log(scan.extent).mean()))


def prepare_scan(volume: Volume, mask: Volume | None, preprocessing: Preprocessing) -> Scan:
    if mask is None and preprocessing.apply_mask:
        warn(volume.name, "has no mask, but this preprocessing expects images that are blank outside one")
    volume, mask = volume.canonical(), None if mask is None else mask.canonical()
    parts = [_normalised(channel, mask, preprocessing) for channel in volume.split()]
    if all(values is None for values, _ in parts):
        inside = "" if mask is None else f" inside {mask.name}"
        raise InputError(f"{volume.name}: is constant{inside}, so there is nothing to register")
    channels = [np.zeros(volume.grid.shape, np.float32) if values is None else values for values, _ in parts]
    counts = [counted for _, counted in parts]
    counted = np.logical_and.reduce(counts)
    image = Volume(np.stack(channels, axis=-1) if len(channels) > 1 else channels[0], volume.grid).tensor()
    if not any(np.any(channel, where=counted) for channel in channels):
        raise InputError(f"{volume.name}: has nothing above the start of the intensity window")
    return _scan_of(image, None if counted.all() else counted, volume.grid)


def _scan_of(image: Tensor, counted: np.ndarray | None, grid: Grid) -> Scan:
    channels = image[0].cpu().numpy()
    mass = channels.sum(axis=0)
    if counted is None and (background := _background(channels)).any():
        apart = np.abs(channels.T - background).T.mean(axis=0)
        mass = apart * (apart > _FAINT) if (apart > _FAINT).any() else mass
    mass = mass if counted is None else mass * counted
    weights = None if counted is None else Volume(counted, grid).tensor()
    return Scan(image, weights, grid, _outline(mass > 0, grid), _centroid(mass, grid))


def _background(channels: np.ndarray) -> np.ndarray:
    """For each channel, a flat background that is not dark, such as a slide's white. Otherwise 0."""
    usual = border_value(np.moveaxis(channels, 0, -1), _FAINT)
    return (
        usual.astype(np.float32)
        if usual is not None and usual.max() > 2 * _FAINT
        else np.zeros(len(channels), np.float32)
    )


def _normalised(
    volume: Volume, mask: Volume | None, preprocessing: Preprocessing
) -> tuple[np.ndarray | None, np.ndarray]:
    """One channel in [0, 1] unless it is constant, and which of its voxels count."""
    values = volume.values.astype(np.float32)
    counted = np.isfinite(values)
    if not counted.any():
        raise InputError(f"{volume.name}: has no finite voxel")
    if not counted.all():
        warn(volume.name, f"{np.count_nonzero(~counted)} voxels are NaN or infinite and were masked out")
    region = None if mask is None else mask.values
    if region is not None and not preprocessing.apply_mask:
        counted &= region

    measured = values[counted if region is None else counted & region]
    if not measured.size or measured.min() == measured.max():
        return None, counted
    low, high, padding = _intensity_range(measured)
    if padding is not None:
        counted &= values > padding
    low, high = preprocessing.window or (low, high)
    values = np.clip((np.nan_to_num(values, nan=low, posinf=low, neginf=low) - low) / (high - low), 0, 1)
    if region is not None and preprocessing.apply_mask:
        values *= region
    return values, counted


def _intensity_range(values: np.ndarray) -> tuple[float, float, float | None]:
    """The intensities that become 0 and 1, and the value that pads a CT outside its field of view, if one does."""
    least = float(values.min())
    # The least value is left out, because a background or padding may fill most of the image.
    rest = values[values > least]
    floor, high = np.percentile(rest[:: rest.size // 1_000_000 + 1], [2, 99.5]).tolist()
    if least < _BELOW_AIR and floor - least > 0.25 * (high - floor) > 0:
        return floor, high, least
    low = float(np.percentile(values[:: values.size // 1_000_000 + 1], 0.5))
    return low if low < high else least, high, None


def _outline(foreground: np.ndarray, grid: Grid) -> np.ndarray:
    """The first and last foreground voxel of the lines along each axis, thinned out."""
    ends = []
    for axis, size in enumerate(grid.shape):
        lines = np.argwhere(foreground.any(axis))
        first, last = foreground.argmax(axis), size - 1 - np.flip(foreground, axis).argmax(axis)
        for end in (first, last):
            points = np.insert(lines, axis, end[tuple(lines.T)], axis=1)
            ends += [points[:: len(points) // 1000 + 1], points[[points[:, axis].argmin(), points[:, axis].argmax()]]]
    return grid.to_world(np.concatenate(ends))


def _centroid(mass: np.ndarray, grid: Grid) -> np.ndarray:
    profiles = [mass.sum(tuple(set(range(grid.ndim)) - {axis}), dtype=np.float64) for axis in range(grid.ndim)]
    return grid.to_world([np.average(np.arange(len(profile)), weights=profile) for profile in profiles])
