"""An image whose place is known and whose voxels are not yet read."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...geometry import Grid
from ...geometry.directions import Directions
from ...geometry.grid import flip_lps_ras
from ...geometry.segments import Segment
from ...geometry.volume import Volume

MOST_VOXELS = 2**30
Kind = Literal["channels", "colour", "series"]
_UNITS = MappingProxyType(
    {
        1e-9: "pm picometer",
        1e-7: "å angstrom",
        1e-6: "nm nanometer",
        1e-3: "um micron micrometer",
        1.0: "mm millimeter",
        10.0: "cm centimeter",
        25.4: "in inch inche",
        1e3: "m meter",
    }
)


@dataclass(frozen=True)
class Header:
    """``load`` returns the array as it is stored; reshaped, it is ``(*grid.shape, channels)``.

    Attributes:
        kind: what several values in a voxel are. A ``series`` is a further axis of a file, which may be time.
        as_labels: loads a label map from a file that holds one in a way of its own, such as a palette picture.
        is_labels: the file says that it is a label map.
        segments: the named structures of 3D Slicer's segmentation.
        palette: the colours ``(N, 3)`` of a palette picture.
        vectors_to_ras: the matrix to RAS millimetres, for a file that says how its vectors are meant.
        directions: how its values make vectors or tensors, if the file says that they do.
        has_gradients: its own header holds diffusion directions.
        time_step: the seconds from one volume to the next, if the file gives them.
        levels: the coarser ones of a pyramid.
        volumes: those of a series in time whose files give each its own grid.
        is_dose: it is a radiation dose.
        is_acquired: the file says that it is a scan or a dose, however flat its values are.
    """

    name: str
    grid: Grid
    load: Callable[[], np.ndarray]
    channels: int = 1
    kind: Kind = "channels"
    as_labels: Callable[[], np.ndarray] | None = None
    is_labels: bool = False
    segments: Sequence[Segment] = ()
    palette: np.ndarray | None = None
    vectors_to_ras: np.ndarray | None = None
    directions: Directions | None = None
    has_gradients: bool = False
    time_step: float | None = None
    levels: Sequence["Header"] = ()
    volumes: Sequence["Header"] = ()
    is_dose: bool = False
    is_acquired: bool = False

    @classmethod
    def of(cls, volume: Volume) -> "Header":
        """That of a volume which is in memory."""
        return cls(volume.name, volume.grid, volume.values.view, volume.channels)

    @property
    def label_names(self) -> dict[int, str]:
        """By label, if the file names them."""
        return {segment.number: segment.name for segment in self.segments}

    def at_spacing(self, spacing: float | None) -> "Header":
        """The coarsest level of a pyramid whose pixels are no larger."""
        fine_enough = [level for level in self.levels if spacing and level.grid.spacing[:2].max() <= 1.02 * spacing]
        return min(fine_enough, key=lambda level: level.grid.voxels, default=self)

    def in_grey(self) -> "Header":
        if self.kind != "colour":
            return self
        levels = [level.in_grey() for level in self.levels]
        return Header(self.name, self.grid, lambda: grey(self.load().reshape(*self.grid.shape, -1)), levels=levels)

    def without_alpha(self) -> "Header":
        if self.channels < 3:
            return self.in_grey()
        return replace(self, load=lambda: self.load().reshape(*self.grid.shape, -1)[..., :3], channels=3)


def spatial_shape(shape: Sequence[int], name: str) -> tuple[int, ...]:
    """The first three axes of ``shape``, if they are those of a 2D or 3D image of a workable size."""
    shape = tuple(int(size) for size in shape)
    if sum(size > 1 for size in shape[:3]) < 2 or min(shape) < 1:
        raise InputError(f"{name}: shape {shape} is not that of a 2D or 3D image")
    if math.prod(shape[:3]) > MOST_VOXELS:
        raise InputError(
            f"{name}: shape {shape} is above the limit of 1024³ voxels and would not fit in memory at any "
            "--spacing; crop or downsample it"
        )
    return shape[:3]


def lps_grid(size: Sequence[int], origin: ArrayLike, axes: ArrayLike, name: str) -> Grid:
    return Grid.from_lps(spatial_shape(size, name), np.asarray(origin)[:3], np.asarray(axes)[:3, :3])


def lps_placement(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The way back from :func:`lps_grid`: the origin, and the step along each stored axis as rows."""
    affine = grid.stored_affine if len(grid.stored_shape) == 3 else grid.affine
    return flip_lps_ras(affine[:-1, -1]), flip_lps_ras(affine[:-1, :-1].T)


def millimetres_in(unit: str) -> float:
    """The length of a ``unit``, however a file spells it."""
    spelt = re.sub(r"\\u00b5|[µμ]", "u", unit.strip().strip('"').lower()).replace("metre", "meter").removesuffix("s")
    for length, names in _UNITS.items():
        if spelt in names.split():
            return length
    raise ValueError(f"its unit {unit!r} is not a known length")


def grey(colours: np.ndarray) -> np.ndarray:
    """Luminance of ``(..., channels)``. Equal channels, as in a label map saved in colour, keep their values."""
    if colours.shape[-1] < 3 or (colours[..., :3] == colours[..., :1]).all():
        return colours[..., 0]
    return colours[..., :3] @ np.array([0.299, 0.587, 0.114], np.float32)
