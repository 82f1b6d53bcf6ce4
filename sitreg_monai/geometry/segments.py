"""Named structures that may overlap, as radiotherapy and 3D Slicer keep them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops.sampling import identity_grid
from .deformation import Deformation
from .grid import Grid
from .volume import Volume

Box = tuple[slice, ...]
_SEARCH_CELLS = 48  # along each side of a slice, to find where a structure lands
_POINTS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Segment:
    """One structure of a file.

    Attributes:
        shares: gives the share of each voxel that it fills, on a 3D grid of its own with the slices along the last
            axis, or ``None`` if it is empty. It is told the grid that it was drawn on, if that is known.
        colour: red, green and blue from 0 to 255.
    """

    number: int
    name: str
    shares: Callable[[Grid | None], Volume | None]
    colour: Sequence[int] | None = None


class Patch(NamedTuple):
    """A structure's ``mask`` within a ``box`` of some grid."""

    number: int
    box: Box
    mask: np.ndarray


class Slices(NamedTuple):
    """A 3D ``grid`` whose slices lie at ``heights`` along its last axis, which need not be whole numbers."""

    grid: Grid
    heights: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "Slices":
        volume = Grid((*grid.stored_shape, 1)[:3], grid.stored_affine)
        return cls(volume, np.arange(volume.shape[2], dtype=float))

    def cropped(self, box: Box) -> "Slices":
        shape = [part.stop - part.start for part in box]
        return Slices(self.grid.cropped([box[0].start, box[1].start, 0], shape), self.heights[box[2]])

    def with_cells(self, size: np.ndarray) -> "Slices":
        """With pixels that are ``size`` times as long, along each of their two axes."""
        return Slices(self.grid.coarsened([*size, 1]), self.heights)

    def points_in(self, source: Grid, deformation: Deformation) -> Tensor:
        """Where ``deformation`` takes each pixel, in voxels of ``source``."""
        points = identity_grid([*self.grid.shape[:2], len(self.heights)], torch.empty(0))
        points[:, 2] = torch.from_numpy(self.heights)
        return deformation.between(self.grid, source)(points)


def landing(shares: Volume, deformation: Deformation, slices: Slices) -> Box | None:
    """A box of ``slices`` that holds all pixels which ``deformation`` takes into the grid of ``shares``."""
    shape = np.array([*slices.grid.shape[:2], len(slices.heights)])
    cell = np.append(-(-shape[:2] // _SEARCH_CELLS), 1)
    coarse = slices.with_cells(cell[:2])
    points = coarse.points_in(shares.grid, deformation)[0].movedim(0, -1).numpy()
    # As far as a cell's neighbours lie from it, wherever they land.
    reach = sum(np.abs(np.gradient(points, axis=axis)) for axis in (0, 1) if points.shape[axis] > 1)
    hits = np.argwhere(((points > -1 - reach) & (points < np.add(shares.grid.shape, reach))).all(axis=-1))
    if not len(hits):
        return None
    ends = np.minimum((hits.max(axis=0) + 1) * cell, shape)
    return tuple(map(slice, (hits.min(axis=0) * cell).tolist(), ends.tolist()))


def carried(shares: Volume, deformation: Deformation, slices: Slices, smooth: bool) -> np.ndarray:
    """``shares`` on ``slices``. A slice of the structure fills its slab, so even a single one keeps its volume."""
    parts = []
    for heights in np.array_split(slices.heights, min(1 + slices.grid.voxels // _POINTS_AT_ONCE, len(slices.heights))):
        points = Slices(slices.grid, heights).points_in(shares.grid, deformation)
        points[:, 2] = (points[:, 2] + 0.501).floor()  # a tie must not fall both ways within one slice
        parts.append(shares.at(points, nearest=not smooth))
    return np.concatenate(parts, axis=2)


def patches_on(
    slices: Slices,
    segments: Sequence[Segment],
    deformation: Deformation,
    drawn_on: Grid | None,
    smooth: bool = False,
    keeps_shares: bool = False,
) -> list[Patch]:
    """Those of ``segments`` that fill any pixel, the largest first. A pixel is filled from half its share on."""
    patches = []
    for segment in segments:
        shares = segment.shares(drawn_on)
        box = shares and landing(shares, deformation, slices)
        if shares and box:
            values = carried(shares, deformation, slices.cropped(box), smooth)
            patches.append(Patch(segment.number, box, values if keeps_shares else values >= 0.5))
    return sorted((patch for patch in patches if patch.mask.any()), key=lambda patch: -np.count_nonzero(patch.mask))


def label_map(patches: Iterable[Patch], shape: Sequence[int]) -> np.ndarray:
    """Later patches cover earlier ones."""
    patches = list(patches)
    labels = np.zeros(shape, np.min_scalar_type(max((patch.number for patch in patches), default=0)))
    for number, box, mask in patches:
        labels[box][mask] = number
    return labels


def in_layers(*sets: Sequence[Patch]) -> list[set[int]]:
    """The numbers of the patches, in few groups within which no two of the same set overlap."""
    clashes = {
        frozenset((first.number, second.number))
        for patches in sets
        for index, first in enumerate(patches)
        for second in patches[:index]
        if _overlap(first, second)
    }
    layers: list[set[int]] = []
    for number in dict.fromkeys(patch.number for patches in sets for patch in patches):
        free = (layer for layer in layers if not any(frozenset((number, other)) in clashes for other in layer))
        if (layer := next(free, None)) is None:
            layers.append({number})
        else:
            layer.add(number)
    return layers


def around(volume: Volume) -> Volume | None:
    """The part of ``volume`` that is not 0, with a margin of one voxel."""
    filled = [np.flatnonzero(volume.values.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not len(filled[0]):
        return None
    values = np.pad(volume.values[tuple(slice(along[0], along[-1] + 1) for along in filled)], 1)
    return replace(volume, values=values, grid=volume.grid.cropped([along[0] - 1 for along in filled], values.shape))


def _overlap(first: Patch, second: Patch) -> bool:
    shared = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first.box, second.box, strict=True)]
    if any(start >= stop for start, stop in shared):
        return False
    a, b = (
        mask[tuple(slice(start - own.start, stop - own.start) for (start, stop), own in zip(shared, box, strict=True))]
        for _, box, mask in (first, second)
    )
    return bool((a & b).any())
