"""From a volume to a scan: canonical axes, intensities in [0, 1], and the voxels that count."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError, warn
from ...geometry import Grid
from ...geometry.volume import Volume, border_value
from ...io.models import Preprocessing
from ...ops.separable import gaussian_filter
from .background import foreground_mass, has_data
from .scan import Scan

_BELOW_AIR = -1100  # Hounsfield units; a background of air is part of the scan
_HALVES = np.arange(0x3C01, dtype=np.int16).view(np.float16)  # every number from 0 to 1 in half precision


def prepare_scan(
    volume: Volume, mask: Volume | None, preprocessing: Preprocessing, excluded: Volume | None = None
) -> Scan:
    if excluded and excluded.values.any():
        return _excluding(volume, mask, excluded, preprocessing)
    if mask is None and preprocessing.apply_mask:
        _check_blank_around(volume)
    volume = volume.canonical()
    mask = None if mask is None else mask.canonical()
    parts = [_normalised(channel, mask, preprocessing) for channel in volume.split()]
    if all(values is None for values, _ in parts):
        inside = "" if mask is None else f" inside {mask.name}"
        raise InputError(f"{volume.name}: is constant{inside}, so there is nothing to register")
    channels = [np.zeros(volume.grid.shape, np.float32) if values is None else values for values, _ in parts]
    counted = np.logical_and.reduce([counted for _, counted in parts])
    image = Volume(np.stack(channels, axis=-1) if len(channels) > 1 else channels[0], volume.grid).tensor()
    if not any(np.any(channel, where=counted) for channel in channels):
        raise InputError(f"{volume.name}: has nothing above the start of the intensity window")
    return _scan_of(image, None if counted.all() else counted, volume.grid)


def _excluding(volume: Volume, mask: Volume | None, excluded: Volume, preprocessing: Preprocessing) -> Scan:
    """The ``excluded`` voxels are not compared, and set no intensity. A network sees them filled from around."""
    kept = ~excluded.values if mask is None else mask.values & ~excluded.values
    if not kept.any():
        raise InputError(f"{excluded.name}: leaves nothing of {volume.name} to register")
    usual = np.median(volume.values[kept][:: kept.sum() // 100_000 + 1], axis=0)
    values = volume.values.copy()
    values[excluded.values] = np.nan_to_num(usual)
    scan = prepare_scan(replace(volume, values=values), mask, preprocessing)
    counted = 1 - excluded.canonical().tensor()
    image = replace(scan, mask=counted).filled_from_inside()
    return replace(scan, image=image, mask=counted if scan.mask is None else counted * scan.mask)


def unmasked(scan: Scan) -> Scan:
    """With every voxel counting."""
    return scan if scan.mask is None else _scan_of(scan.image, None, scan.grid)


def with_background_masked(scan: Scan, margin: bool = True) -> Scan:
    """With each channel's blank surroundings as missing data, and a ``margin`` of voxels that are partly blank."""
    mask = torch.from_numpy(has_data(scan.image[0].numpy()))[None].to(scan.image)
    if margin:
        mask = (gaussian_filter(mask, [1.0] * scan.grid.ndim) > 0.9).float()
    mask = torch.where(mask.flatten(2).any(dim=2).reshape(1, -1, *[1] * scan.grid.ndim), mask, 1)
    return replace(scan, mask=mask if scan.mask is None else mask * scan.mask)


def equalised(scan: Scan, share: float) -> Scan:
    """Each channel, mixed with that ``share`` of its histogram's equalisation. A blank background stays blank."""
    channels = []
    for channel in scan.image[0].numpy():
        some = channel.ravel()[:: channel.size // 100_000 + 1]
        ranks = np.linspace(0, 1, 33)
        quantiles = np.quantile(some[some > 0], ranks[1:]) if (some > 0).any() else ranks[1:]
        # A table is several times as fast as a search for each voxel.
        table = np.interp(_HALVES, [0, *quantiles], ranks).astype(np.float32)
        channels.append(table.take(torch.from_numpy(channel).half().numpy().view(np.int16), mode="clip"))
    return replace(scan, image=scan.image.lerp(torch.from_numpy(np.stack(channels))[None].to(scan.image), share))


def _scan_of(image: Tensor, counted: np.ndarray | None, grid: Grid) -> Scan:
    mass = foreground_mass(image[0].numpy(), counted)
    weights = None if counted is None else Volume(counted, grid).tensor()
    return Scan(image, weights, grid, _outline(mass > 0, grid), _centroid(mass, grid))


def _normalised(
    volume: Volume, mask: Volume | None, preprocessing: Preprocessing
) -> tuple[np.ndarray | None, np.ndarray]:
    """One channel in [0, 1] unless it is constant, and which of its voxels count."""
    values = volume.values.astype(np.float32)
    counted = np.isfinite(values)
    if not counted.any():
        raise InputError(f"{volume.name}: has no finite voxel")
    is_finite = counted.all()
    if not is_finite:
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
    if not is_finite:
        np.nan_to_num(values, copy=False, nan=low, posinf=low, neginf=low)
    values -= low
    values /= high - low
    values.clip(0, 1, out=values)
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
        first = foreground.argmax(axis)
        last = size - 1 - np.flip(foreground, axis).argmax(axis)
        for end in (first, last):
            points = np.insert(lines, axis, end[tuple(lines.T)], axis=1)
            ends += [points[:: len(points) // 1000 + 1], points[[points[:, axis].argmin(), points[:, axis].argmax()]]]
    return grid.to_world(np.concatenate(ends))


def _centroid(mass: np.ndarray, grid: Grid) -> np.ndarray:
    profiles = [mass.sum(tuple(set(range(grid.ndim)) - {axis}), dtype=np.float64) for axis in range(grid.ndim)]
    return grid.to_world([np.average(np.arange(len(profile)), weights=profile) for profile in profiles])


def _check_blank_around(volume: Volume) -> None:
    """A scan that has been masked already needs no mask."""
    if border_value(volume.values.reshape(*volume.grid.shape, -1), 0) is None:
        raise InputError(
            f"{volume.name}: has no mask, but this preprocessing expects images that are blank outside one"
        )
