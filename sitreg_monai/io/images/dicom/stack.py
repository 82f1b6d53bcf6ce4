"""The frames of a series as one volume."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ....errors import InputError, warn
from ....geometry import Grid
from ....geometry.segments import Slices
from ...files import reading
from ..header import Header, lps_grid
from .frames import Frames, philips_factors

_MOST_STRAYS = 3  # frames; a localizer has up to three planes


@dataclass(frozen=True)
class Stack:
    """``order`` sorts the frames of all ``files`` along the grid's last axis, where they lie at ``heights``."""

    files: list[Frames]
    grid: Grid
    order: np.ndarray
    heights: np.ndarray

    @property
    def tags(self) -> Any:
        return self.files[0].tags

    @property
    def slices(self) -> Slices:
        """The scan's own, even where the grid is a resampled one."""
        return Slices(Slices.of(self.grid).grid, self.heights)

    def frames(self) -> list[tuple[Frames, int]]:
        """For each slice, its file and its index there."""
        stored = [(file, index) for file in self.files for index in range(len(file.positions))]
        return [stored[index] for index in self.order]

    def values(self, nearest: bool = False) -> np.ndarray:
        values = np.concatenate([_values(file, self.tags) for file in self.files], axis=2)[:, :, self.order]
        count = (*self.grid.stored_shape, 1)[2]
        if np.array_equal(self.heights, np.arange(count)):
            return values
        places = np.interp(np.arange(count), self.heights, np.arange(len(self.heights)))
        if nearest:
            return values[:, :, places.round().astype(int)]
        below = places.astype(int).clip(max=len(self.heights) - 2)
        share = (places - below).astype(np.float32)[:, None]
        return values[:, :, below] * (1 - share) + values[:, :, below + 1] * share


def is_localizer(tags: Any) -> bool:
    return "LOCALIZER" in tags.get("ImageType", ())


@dataclass(frozen=True, kw_only=True)
class StackHeader(Header):
    """The header of a DICOM scan."""

    stack: Stack


def stack_in(header: Header | None) -> Stack | None:
    return header.stack if isinstance(header, StackHeader) else None


def open_stack(path: Path, files: list[Frames]) -> Header:
    """Frames are placed by their own positions. ITK would straighten a tilted stack, and trust a file's order."""
    files = _without_localizers(files)
    positions, all_axes = (np.concatenate([getattr(file, name) for file in files]) for name in ("positions", "axes"))
    if len({(file.size, file.channels) for file in files}) > 1 or np.ptp(all_axes[..., :2], axis=0).max() > 1e-3:
        raise InputError(f"{path}: its slices differ in size, spacing or orientation")
    axes = all_axes[0]
    order = np.argsort(positions @ axes[:, 2])
    heights = np.zeros(1)
    if len(order) > 1:
        axes[:, 2], heights = _step_and_heights(path, positions[order])
    grid = lps_grid((*files[0].size, round(heights[-1]) + 1), positions[order[0]], axes, str(path))
    grid = replace(grid, frame_of_reference=files[0].tags.get("FrameOfReferenceUID"))
    stack = Stack(files, grid, order, heights)
    channels = files[0].channels
    modality = stack.tags.get("Modality")
    header = StackHeader(
        str(path),
        grid,
        stack.values,
        channels,
        "colour" if channels > 1 else "channels",
        is_dose=modality == "RTDOSE",
        is_acquired=modality in ("CT", "MR", "PT", "NM", "RTDOSE"),
        stack=stack,
    )
    is_resampled = not np.array_equal(heights, np.arange(len(heights)))
    return replace(header, as_labels=lambda: stack.values(nearest=True)) if is_resampled else header


def _step_and_heights(path: Path, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From one slice of the grid to the next, and where the sorted ``positions`` lie in such steps."""
    gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    if gaps.min() < 1e-4:
        raise InputError(
            f"{path}: has several slices at one position, as a time series does, but not equally many at each"
        )
    span = positions[-1] - positions[0]
    shares = (positions - positions[0]) @ span / (span @ span)
    if np.abs(positions - positions[0] - np.outer(shares, span)).max() > 0.1 * gaps.mean():
        raise InputError(f"{path}: its slices are shifted against each other, so they make no volume")
    count = len(positions)
    if np.abs(shares * (count - 1) - np.arange(count)).max() <= 0.1:
        return span / (count - 1), np.arange(count, dtype=float)
    spread = f"its slices are unevenly spaced, from {gaps.min():.3g} to {gaps.max():.3g} mm"
    neighbours = np.pad(gaps, 1)
    if (gaps > 1.6 * np.maximum(neighbours[:-2], neighbours[2:])).any():
        raise InputError(f"{path}: {spread}; is one missing?")
    finest = np.maximum(gaps[:-1], gaps[1:]).min()  # a single short gap, where two parts meet, does not count
    steps = int(np.ceil(gaps.sum() / finest - 0.01))
    warn(str(path), f"{spread}, and are resampled to {gaps.sum() / steps:.3g} mm")
    return span / steps, shares * steps


def _without_localizers(files: list[Frames]) -> list[Frames]:
    """A scanner may put the picture on which a scan was planned into the scan's own series."""

    def layout(file: Frames) -> tuple:
        return file.size, *(file.axes[0, :, :2].round(2) + 0.0).ravel().tolist()

    kept = [file for file in files if not is_localizer(file.tags)] or files
    usual, count = Counter(map(layout, kept)).most_common(1)[0]
    normal = next(file for file in kept if layout(file) == usual).normal
    upright = [file for file in kept if abs(file.normal @ normal) > 0.9]
    if len(kept) - len(upright) <= min(_MOST_STRAYS, count / 3):
        kept = upright
    for path in sorted({file.path for file in files} - {file.path for file in kept}):
        warn(str(path), "is left out: it is a localizer, and no slice of the volume")
    return kept


def _values(file: Frames, first: Any) -> np.ndarray:
    """Philips may give each slice of a PET its own factor to SUV. All get that of the ``first`` file's tags."""
    with reading(file.path, "a DICOM image"):
        values = file.values()
        own, common = (philips_factors(tags).get(0) for tags in (file.tags, first))
        return values * np.float32(own / common) if own and common and own != common else values
