"""How an image is resampled depends on what it holds: intensities, labels, an EPI's signal, vectors or tensors."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, check_choice
from ..geometry import Deformation, Grid
from ..geometry.directions import Directions, turned
from ..geometry.fields import DenseMap, slab_slices
from ..geometry.grid import nearest_orthonormal
from ..geometry.interpolation import INTERPOLATIONS, interpolated
from ..geometry.volume import Volume
from ..io.images import read_image, read_labels
from ..io.images.directed import directions_of, seems_directed
from ..io.images.header import Header
from ..io.images.labels import is_declared_labels, is_plainly_labels
from ..io.images.series import check_no_gradients, each_volume

_SAME_UNITS = 8  # times; a later echo or a diffusion-weighted volume is darker than the registered scan by less
_UNTURNED = 0.01  # radians


@dataclass(frozen=True)
class Resampling:
    """``fill`` is the value outside the image, or ``None`` for its background."""

    interpolation: str
    is_labels: bool
    fill: float | None
    directions: Directions | None

    @classmethod
    def of(
        cls, header: Header, labels: bool, interpolation: str | None, fill: float | None, directions: str | None
    ) -> "Resampling":
        """The arguments are those of :func:`sitreg_monai.apply_transforms`. What they leave open, the file decides."""
        check_no_gradients(header)
        check_choice("interpolation", interpolation, (None, *INTERPOLATIONS))
        directed = directions_of(header, directions)
        is_labels = labels or interpolation == "label" or is_declared_labels(header)
        if not (is_labels or directed or header.is_acquired) and interpolation is None and is_plainly_labels(header):
            # Colours without a palette are copied, but are not made into numbers.
            is_labels = header.kind != "colour" or header.palette is not None
            interpolation = "nearest"
        if is_labels and interpolation in ("linear", "cubic"):
            raise InputError(f"{header.name}: is a label map; expected one of nearest and label as its interpolation")
        if is_labels and directed:
            raise InputError(f"{header.name}: holds vectors or tensors, and cannot be moved as labels")
        # A fibre's direction has an arbitrary sign, so that blending would cancel it.
        is_fibres = directions is not None and directed is not None and not directed.is_tensor
        if fill is None and (is_labels or directed or header.is_dose):
            fill = 0
        return cls(interpolation or ("nearest" if is_labels or is_fibres else "linear"), is_labels, fill, directed)

    def read(self, header: Header) -> Volume:
        """With all its channels, and in colour."""
        if self.is_labels and (header.kind != "series" or header.as_labels or header.channels == 1):
            return read_labels(header)
        return read_image(header.without_alpha() if header.kind == "colour" else header)

    def moved(self, mapping: DenseMap, volume: Volume, may_be_empty: bool = False) -> Volume:
        fill = volume.background if self.fill is None else self.fill
        return resample(mapping, volume, self.interpolation, fill, may_be_empty)

    def turn(self, moved: Volume, source: Grid, turning: Deformation, into: Directions) -> Volume:
        """Each vector or tensor follows the local rotation of ``turning``, by finite strain (Alexander et al. 2001)."""
        assert self.directions is not None
        mapping = DenseMap(turning, moved.grid, source)
        values = np.zeros((*moved.grid.shape, into.channels), np.float32)
        written = replace(moved.grid, fsl_steps=None)
        for slab in slab_slices(moved.grid):
            where = np.count_nonzero(moved.values[slab], axis=-1) > 0
            back = mapping.rotations(slab, where).swapaxes(1, 2)
            rows = moved.values[slab][where].astype(np.float32)
            values[slab][where] = turned(rows, back, (self.directions, source), (into, written))
        return replace(moved, values=values)


def resample(
    mapping: DenseMap, volume: Volume, interpolation: str, fill: ArrayLike, may_be_empty: bool = False
) -> Volume:
    if volume.grid.ndim != mapping.source.ndim:
        raise InputError(f"{volume.name}: is {volume.grid.ndim}D, but the transform is {mapping.source.ndim}D")
    if interpolation in ("nearest", "label") and volume.values.dtype.kind != "f":
        fill = np.round(np.asarray(fill)) if np.ndim(fill) else fill
        with np.errstate(invalid="ignore"):
            if not np.array_equal(np.array(fill, float).astype(volume.values.dtype), fill):
                raise InputError(f"fill: {fill} does not fit the {volume.values.dtype} values of {volume.name}")
    values = interpolated(volume, mapping.points_in(volume.grid), interpolation, fill)
    if not may_be_empty and not np.any(values != np.array(fill).astype(values.dtype)) and np.any(volume.values != fill):
        raise nothing_reached(volume.name)
    return replace(volume, values=values, grid=mapping.source)


def nothing_reached(name: str) -> InputError:
    return InputError(
        f"{name}: lies outside what the transform reaches, so the result would be empty; "
        "does it belong to the other image (--inverse)?"
    )


def check_undirected(header: Header, turning: Deformation, grid: Grid) -> None:
    """Refuse what seems to hold directions without saying along which axes, if the way to ``grid`` would turn them."""
    if not seems_directed(header):
        return
    rotations = local_rotations(turning, grid.to_world(grid.some_voxels(6)), grid.spacing.min())
    changes = [*(rotations - np.eye(grid.ndim)), grid.direction - header.grid.direction]
    if np.abs(changes).max() > _UNTURNED:
        raise InputError(
            f"{header.name}: seems to hold vectors or tensors, which have to be turned, but does not say along which "
            "axes they count. Pass --directions fsl or mrtrix, or none if it holds plain volumes"
        )


def local_rotations(deformation: Deformation, points: np.ndarray, step: float) -> np.ndarray:
    """``(N, n, n)``: the rotation in the Jacobian at each of the world ``points``, by differences over ``step``."""
    offsets = step / 2 * np.eye(points.shape[1])
    columns = [deformation.map_points(points + x) - deformation.map_points(points - x) for x in offsets]
    jacobians = np.stack(columns, axis=-1)
    return nearest_orthonormal(jacobians[np.isfinite(jacobians).all(axis=(1, 2))])


def brightness(volume: Volume) -> float:
    """The 99th percentile of its values."""
    return float(np.percentile(_some_values(volume), 99))


def is_modulated(header: Header, how: Resampling, signal: float | None, asked: bool | None) -> bool:
    """Whether an image is an EPI's signal, which a distortion piles up. A map of statistics or of tissue is not.

    ``signal`` is the brightness of the scan whose distortion is undone, if one is.
    """
    check_choice("modulate", asked, (None, False, True))
    if asked is not None and signal is None:
        raise InputError("modulate: has no effect, since nothing here undoes the distortion that --axis finds")
    if asked and (how.is_labels or how.directions):
        raise InputError(f"{header.name}: holds labels or directions, which cannot be modulated")
    if asked is not None or signal is None or how.is_labels or how.directions or header.kind == "colour":
        return bool(asked)
    least, most = np.percentile(_some_values(read_image(next(each_volume(header)))), [1, 99])
    return bool(signal / _SAME_UNITS < most < signal * _SAME_UNITS and least > -most / 10)


def modulation(mapping: DenseMap, undistorted: Deformation) -> np.ndarray:
    """The factor by which the distortion in ``mapping`` spreads the signal of each voxel over the EPI."""
    plain = DenseMap(undistorted, mapping.source, mapping.target)
    return np.nan_to_num(mapping.volume_change().values / plain.volume_change().values, nan=1).clip(min=0)


def modulated(moved: Volume, factor: np.ndarray, fill: float | None = None) -> Volume:
    """What lies outside the scan keeps its ``fill``."""
    values = moved.values * (factor if moved.channels == 1 else factor[..., None])
    return replace(moved, values=values if fill is None else np.where(moved.values == fill, moved.values, values))


def _some_values(volume: Volume) -> np.ndarray:
    return np.nan_to_num(volume.values.ravel()[:: 1 + volume.values.size // 200_000], posinf=0, neginf=0)
