"""Voxel values on a grid, and their resampling."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from nibabel.orientations import apply_orientation
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops.sampling import nearest_index, read, within
from .deformation import Deformation
from .grid import Grid

_BELOW_FAT = -120  # Hounsfield units


@dataclass(frozen=True, eq=False)
class Volume:
    """A scan inside the library. Users get ``MetaTensor``s; this spares the command line MONAI's import time.

    Attributes:
        values: an array of the grid's shape, with one more axis at the end if there are several channels.
        name: what messages call it, usually its file.
        is_colour: whether its three channels are red, green and blue.
    """

    values: np.ndarray
    grid: Grid
    name: str = "image"
    is_colour: bool = False

    @property
    def channels(self) -> int:
        return self.values.size // self.grid.voxels

    @cached_property
    def background(self) -> np.ndarray:
        """For each channel, what lies outside the scan: air around a CT, white around a slide, and otherwise 0."""
        if self.channels > 1 and not self.is_colour:
            return np.concatenate([channel.background for channel in self.split()])
        values = self.values.reshape(*self.grid.shape, -1)
        some = np.nan_to_num(
            values.reshape(-1, self.channels)[:: self.grid.voxels // 100_000 + 1].astype(float), posinf=0, neginf=0
        )
        low, middle, high = np.percentile(some, [0.5, 50, 99.5], axis=0)
        usual = border_value(values, 0.04 * (high - low))
        if usual is not None:
            return usual * (np.abs(usual) > 0.1 * (high - low)).any()
        if self.is_colour and (middle > (low + high) / 2).all():
            return high
        return low * (low < _BELOW_FAT)

    def split(self) -> list["Volume"]:
        """A volume for each channel."""
        if self.channels == 1:
            return [self]
        return [Volume(self.values[..., i], self.grid, f"{self.name}, channel {i + 1}") for i in range(self.channels)]

    def finite(self) -> "Volume":
        """With 0 in place of what is not finite, like all that lies outside a scan."""
        if self.values.dtype.kind != "f" or np.isfinite(self.values).all():
            return self
        return replace(self, values=np.nan_to_num(self.values, posinf=0, neginf=0))

    def canonical(self) -> "Volume":
        """The same scan with its array axes closest to RAS."""
        grid, orientation = self.grid.canonical()
        return Volume(np.ascontiguousarray(apply_orientation(self.values, orientation)), grid, self.name)

    def tensor(self) -> Tensor:
        """``(1, channels, *shape)`` in float32."""
        values = np.require(self.values, np.float32, ["C", "W"])
        return torch.from_numpy(values).reshape(1, *self.grid.shape, -1).movedim(-1, 1)

    @cached_property
    def _readable(self) -> Tensor:
        """NaN and infinity must not spread, so they count as 0, and further channels then say what is finite."""
        values = self.tensor().contiguous()
        if self.values.dtype.kind != "f" or np.isfinite(values.numpy()).all():
            return values
        return torch.cat([values.nan_to_num(0, 0, 0), values.isfinite().float()], dim=1)

    def at(self, points: Tensor, *, nearest: bool = False, fill: ArrayLike = 0) -> np.ndarray:
        """The values at voxel coordinates ``(1, n, *any)``, and ``fill`` outside the scan."""
        shape = list(self.grid.shape)
        channel_axis = self.values.shape[self.grid.ndim :]
        if nearest:
            values = self.values.reshape(-1, *channel_axis)[nearest_index(points, shape)[0].numpy()]
            inside = within(points, shape)
        else:
            channels, inside = read(self._readable, np.eye(len(shape) + 1), points.float())
            has_holes = channels.shape[1] > self.channels
            channels = torch.div(*channels.chunk(2, dim=1)) if has_holes else channels
            values = channels[0].movedim(0, -1).numpy().reshape(*points.shape[2:], *channel_axis)
            if has_holes:
                closest = self.at(points, nearest=True)
                values = np.where(np.isfinite(closest), values, closest).astype(np.float32)
        values[~inside[0, 0].numpy()] = fill
        return values

    def resampled(self, grid: Grid, *, nearest: bool = False) -> "Volume":
        """This scan on another grid of the same world."""
        points = Deformation().between(grid, self.grid).map_voxels(grid.shape)
        return Volume(self.at(points, nearest=nearest), grid, self.name)


def border_value(values: np.ndarray, tolerance: ArrayLike) -> np.ndarray | None:
    """For each channel of ``(*shape, channels)``, the value that most of the border has, if there is one."""
    sides = [
        np.moveaxis(values, axis, 0)[end].reshape(-1, values.shape[-1])
        for axis in range(values.ndim - 1)
        for end in (0, -1)
    ]
    # Each side counts alike, or a slab would be judged by its two cut faces.
    border = np.nan_to_num(
        np.concatenate([side[np.linspace(0, len(side) - 1, 500).astype(int)] for side in sides]).astype(float)
    )
    usual = np.median(border, axis=0)
    return usual if (np.abs(border - usual) <= tolerance).all(axis=1).mean() > 0.5 else None
