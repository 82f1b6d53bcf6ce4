"""A scan made ready for registration: canonical axes, intensities in [0, 1], and the voxels that count."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, warn
from ..geometry import Deformation, Grid
from ..geometry.volume import Volume
from ..io.models import Preprocessing
from ..ops.sampling import sample, within
from ..ops.separable import gaussian_filter

_BELOW_AIR = -1100  # Hounsfield units; a background of air is part of the scan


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

    def view(self, grid: Grid, placement: Deformation) -> tuple["Scan", np.ndarray]:
        """This scan at the spacing of ``grid``, and the matrix from that grid's voxels to its own."""
        scan = self.at_spacing(grid.spacing[0])
        return scan, placement.between(grid, scan.grid).matrix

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
        return sample(self.image, points), self.weight_at(points)

    def weight_at(self, points: Tensor) -> Tensor:
        points = points.detach()
        inside = within(points, list(self.grid.shape))
        return inside.float() if self.mask is None else sample(self.mask, points) * inside

    def on(self, grid: Grid, placement: Deformation) -> tuple[Tensor, Tensor]:
        """:meth:`at` the voxels of ``grid``, whose world points ``placement`` takes to this scan's."""
        return self.at(placement.between(grid, self.grid).map_voxels(grid.shape, self.image.device))


def prepare_scan(volume: Volume, mask: Volume | None, preprocessing: Preprocessing) -> Scan:
    if mask is None and preprocessing.apply_mask:
        warn(volume.name, "has no mask, but this preprocessing expects images that are blank outside one")
    volume, mask = volume.canonical(), None if mask is None else mask.canonical()
    channels, counts = zip(*(_normalised(channel, mask, preprocessing) for channel in volume.split()), strict=True)
    counted = np.logical_and.reduce(counts)
    foreground = sum(channels) * counted
    if not foreground.any():
        raise InputError(f"{volume.name}: has nothing above the start of the intensity window")
    weights = None if counted.all() else Volume(counted, volume.grid).tensor()
    image = Volume(np.stack(channels, axis=-1), volume.grid).tensor()
    return Scan(image, weights, volume.grid, _outline(foreground > 0, volume.grid), _centroid(foreground, volume.grid))


def _normalised(volume: Volume, mask: Volume | None, preprocessing: Preprocessing) -> tuple[np.ndarray, np.ndarray]:
    """One channel in [0, 1], and which of its voxels count."""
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
        inside = "" if mask is None else f" inside {mask.name}"
        raise InputError(f"{volume.name}: is constant{inside}, so there is nothing to register")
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
