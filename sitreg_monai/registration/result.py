"""What a registration found."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry import Deformation, Grid
from ..geometry.deformation import is_linear, linear_part
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..io.claims import claimed_file
from ..io.files import PathLike
from ..io.images import ImageSource, open_as_stored
from ..io.images.arrays import on_grid
from ..io.images.meta_tensor import meta_tensor_of
from ..io.transforms import StoredTransform, open_transform
from ..io.transforms.npz import read_assessment, write_transform
from .half_way import HalfWay
from .quality.record import Quality, packed_quality, unpacked_quality
from .recipe import Recipe
from .resampling import Resampling, check_undirected, is_modulated, modulated, modulation

if TYPE_CHECKING:
    from monai.data import MetaTensor


class Findings(NamedTuple):
    """What a registration says of itself, the figures behind that, the choices that it made, and the given masks."""

    quality: Quality | None
    evidence: dict[str, float]
    recipe: Recipe | None
    half_way: HalfWay | None = None
    masks: tuple[Volume | None, Volume | None] = (None, None)

    @property
    def doubts(self) -> list[str]:
        return self.quality.reasons if self.quality else []


class Distortion(NamedTuple):
    """Of an EPI whose brightness is ``signal``. ``undistorted`` is the transform without it."""

    signal: float
    undistorted: Deformation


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
        self._distortion: Distortion | None = None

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
        registration = of_an_epi(cls(deformation, fixed, moving), transform.signal)
        return found(registration, Findings(unpacked_quality(*stored) if stored else None, {}, None))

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
        return meta_tensor_of(warped_volume(self))

    def apply(
        self,
        image: ImageSource,
        *,
        labels: bool = False,
        inverse: bool = False,
        interpolation: str | None = None,
        fill: float | None = None,
        directions: str | None = None,
        modulate: bool | None = None,
    ) -> "MetaTensor":
        """Take an image from the moving space onto the fixed grid, with one interpolation.

        Args:
            image: anything that :func:`sitreg_monai.register` takes, on any grid. A series' volumes become channels.
                A plain tensor or array lies on the moving image's grid.
            labels: it is a label map, whose values are copied. One that plainly is needs no such word.
            inverse: go from the fixed space onto the moving grid.
            interpolation: ``linear``, ``nearest``, ``cubic``, or ``label`` for labels with smooth outlines.
            fill: the value outside the image. By default its background, which for labels is 0.
            directions: ``fsl`` or ``mrtrix``, for vectors or tensors whose file does not declare them; or ``none``.
            modulate: after ``axis``, whether to undo the piling up of signal. By default, for the EPI's own signal.
        """
        mapping = self.inverse if inverse else self.forward
        header = open_as_stored(on_grid(image, mapping.target, "image"))
        header = replace(header, load=cache(header.load))
        how = Resampling.of(header, labels, interpolation, fill, directions)
        distortion = self._distortion
        turning = distortion.undistorted if distortion else self.deformation
        turning = turning.inverse() if inverse else turning
        moved = how.moved(mapping, how.read(header))
        if how.directions:
            moved = how.turn(moved, header.grid, turning, how.directions)
        elif directions is None and not how.is_labels:
            check_undirected(header, turning, mapping.source)
        if is_modulated(header, how, distortion.signal if distortion and not inverse else None, modulate):
            moved = modulated(moved, modulation(mapping, turning), fill)
        return meta_tensor_of(moved)

    def then(self, other: "Registration") -> "Registration":
        """The chain that takes an image through this registration and then through ``other``, in one interpolation."""
        if other.forward.source.ndim != self.forward.source.ndim:
            raise InputError("other: a 2D and a 3D registration do not make a chain")
        chain = Registration(other.deformation.then(self.deformation), other.forward.source, self.inverse.source)
        if own := self._distortion:
            chain._distortion = own._replace(undistorted=other.deformation.then(own.undistorted))
        elif later := other._distortion:
            chain._distortion = later._replace(undistorted=later.undistorted.then(self.deformation))
        return chain

    def apply_to_points(self, points: ArrayLike, *, inverse: bool = False) -> np.ndarray:
        """Take RAS ``points`` ``(N, n)`` from the moving space to the fixed one, or with ``inverse`` the other way."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != self.forward.source.ndim:
            raise InputError(f"points: expected shape (N, {self.forward.source.ndim}), got {points.shape}")
        return (self.forward if inverse else self.inverse).deformation.map_points(points)


def write_exact(path: PathLike, registration: Registration) -> None:
    assessment = packed_quality(registration.quality) if registration.quality else None
    distortion = registration._distortion
    # A chain is stored as one transform, in which the distortion can no longer be told from the rest.
    signal = distortion.signal if distortion and is_linear(distortion.undistorted) else None
    grids = registration.forward.source, registration.inverse.source
    write_transform(path, StoredTransform(registration.deformation, *grids, signal=signal), assessment)


def of_an_epi(registration: Registration, signal: float | None) -> Registration:
    """With a ``signal``, all of it that is not linear is the distortion of a moving scan of that brightness."""
    if signal:
        registration._distortion = Distortion(signal, Deformation.from_matrix(linear_part(registration.deformation)))
    return registration


def warped_volume(registration: Registration) -> Volume:
    moving = images_of(registration)[1]
    warped = registration.forward.resample(moving, fill=moving.background)
    distortion = registration._distortion
    return modulated(warped, modulation(registration.forward, distortion.undistorted)) if distortion else warped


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
