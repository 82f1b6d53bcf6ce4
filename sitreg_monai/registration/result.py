"""What a registration found."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import InputError, check_choice
from ..geometry import Deformation, Grid
from ..geometry.fields import DenseMap
from ..geometry.interpolation import INTERPOLATIONS, interpolated
from ..geometry.volume import Volume
from ..io.claims import claimed_file
from ..io.files import PathLike
from ..io.images import ImageSource, open_as_stored, read_image, read_labels
from ..io.images.arrays import on_grid
from ..io.images.meta_tensor import meta_tensor_of
from ..io.transforms import open_transform
from ..io.transforms.npz import read_assessment, write_transform
from .half_way import HalfWay
from .quality.record import Quality, packed_quality, unpacked_quality
from .recipe import Recipe

if TYPE_CHECKING:
    from monai.data import MetaTensor


class Findings(NamedTuple):
    """What a registration says of itself, the figures behind that, and the choices that it made."""

    quality: Quality | None
    evidence: dict[str, float]
    recipe: Recipe | None
    half_way: HalfWay | None = None

    @property
    def doubts(self) -> list[str]:
        return self.quality.reasons if self.quality else []


class Registration:
    """The exact transform between two images. :func:`sitreg_monai.register` and :meth:`load` make one.

    Args:
        deformation: see below.
        fixed: the fixed image's grid.
        moving: the moving image's grid.
        images: the fixed and the moving image, if they are at hand.

    Attributes:
        deformation: takes RAS points of the fixed image to the moving one.
        forward: on the fixed grid; resamples moving onto fixed. ``forward.field`` is the tensor field in voxels,
            and ``forward.displacements`` the array in RAS millimetres.
        inverse: on the moving grid; resamples fixed onto moving.
    """

    def __init__(
        self, deformation: Deformation, fixed: Grid, moving: Grid, images: tuple[Volume, Volume] | None = None
    ) -> None:
        self.deformation = deformation
        self.forward = DenseMap(deformation, fixed, moving)
        self.inverse = DenseMap(deformation.inverse(), moving, fixed)
        self._images = images
        self._findings: Findings | None = None

    @property
    def verdict(self) -> str | None:
        """That of :attr:`quality`, or ``None`` without one."""
        return self.quality.verdict if self.quality else None

    @property
    def quality(self) -> Quality | None:
        """The ``verdict``, its ``reasons``, the doubtful ``regions`` and the ``error`` map.

        A chain has none, nor has a transform from another tool or from a version before 0.4.
        """
        return findings_of(self).quality

    @classmethod
    def load(cls, path: PathLike) -> "Registration":
        """From ``path``, which is a result folder or a file that :meth:`save` wrote."""
        transform = open_transform(path)
        deformation = transform.deformation
        fixed = transform.fixed
        moving = transform.moving
        if fixed is None or moving is None:
            raise InputError(f"{path}: does not hold both directions on their own grids; `sitreg apply` takes it")
        stored = read_assessment(Path(path))
        return found(cls(deformation, fixed, moving), Findings(unpacked_quality(*stored) if stored else None, {}, None))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the exact transform as an ``.npz`` file. :func:`sitreg_monai.save_result` writes a whole folder.

        Args:
            path: the file to write.
            overwrite: replace one that exists.
        """
        if not str(path).lower().endswith(".npz"):
            raise InputError(f"{path}: a transform's file name ends in .npz; save_result() writes a result folder")
        with claimed_file(path, overwrite):
            write_exact(path, self)

    @property
    def warped(self) -> "MetaTensor":
        """The moving image on the fixed grid."""
        moving = images_of(self)[1]
        return meta_tensor_of(self.forward.resample(moving, fill=moving.background))

    def apply(
        self,
        image: ImageSource,
        *,
        labels: bool = False,
        inverse: bool = False,
        interpolation: str | None = None,
        fill: float | None = None,
    ) -> "MetaTensor":
        """Take an image from the moving space onto the fixed grid, with one interpolation.

        Args:
            image: anything that :func:`sitreg_monai.register` takes, on any grid. A series' volumes become channels.
                A plain tensor or array lies on the moving image's grid.
            labels: it is a label map, whose values are copied.
            inverse: go from the fixed space onto the moving grid.
            interpolation: ``linear``, ``nearest``, ``cubic``, or ``label`` for labels with smooth outlines.
            fill: the value outside the image. By default its background, which for labels is 0.
        """
        interpolation, labels = chosen_interpolation(interpolation, labels)
        mapping = self.inverse if inverse else self.forward
        volume = read_to_resample(on_grid(image, mapping.target, "image"), labels)
        outside = fill if fill is not None else 0 if labels else volume.background
        return meta_tensor_of(resample(mapping, volume, interpolation, outside))

    def then(self, other: "Registration") -> "Registration":
        """The chain that takes an image through this registration and then through ``other``, in one interpolation."""
        if other.forward.source.ndim != self.forward.source.ndim:
            raise InputError("other: a 2D and a 3D registration do not make a chain")
        return Registration(other.deformation.then(self.deformation), other.forward.source, self.inverse.source)

    def apply_to_points(self, points: ArrayLike, *, inverse: bool = False) -> np.ndarray:
        """Take RAS ``points`` ``(N, n)`` from the moving space to the fixed one, or with ``inverse`` the other way."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != self.forward.source.ndim:
            raise InputError(f"points: expected shape (N, {self.forward.source.ndim}), got {points.shape}")
        return (self.forward if inverse else self.inverse).deformation.map_points(points)


def write_exact(path: PathLike, registration: Registration) -> None:
    assessment = packed_quality(registration.quality) if registration.quality else None
    write_transform(
        path, registration.deformation, registration.forward.source, registration.inverse.source, assessment
    )


def found(registration: Registration, findings: Findings) -> Registration:
    registration._findings = findings
    return registration


def evaluated_on(device: torch.device, registration: Registration) -> Registration:
    """With its fields computed on ``device`` when they are first needed."""
    registration.forward = replace(registration.forward, device=device)
    registration.inverse = replace(registration.inverse, device=device)
    return registration


def findings_of(registration: Registration) -> Findings:
    return registration._findings or Findings(None, {}, None)


def images_of(registration: Registration) -> tuple[Volume, Volume]:
    """The fixed and the moving image."""
    if registration._images is None:
        raise InputError("a loaded registration holds no images; use its apply() on them")
    return registration._images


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


def chosen_interpolation(interpolation: str | None, labels: bool) -> tuple[str, bool]:
    """The interpolation, and whether the image is a label map."""
    check_choice("interpolation", interpolation, (None, "nearest", "label") if labels else (None, *INTERPOLATIONS))
    return interpolation or ("nearest" if labels else "linear"), labels or interpolation == "label"


def read_to_resample(image: ImageSource, labels: bool) -> Volume:
    """With all its channels, and in colour."""
    header = open_as_stored(image)
    return read_labels(header) if labels else read_image(header.without_alpha() if header.kind == "colour" else header)
