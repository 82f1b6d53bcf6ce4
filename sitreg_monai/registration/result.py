"""What a registration found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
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
from ..io.files import PathLike
from ..io.images import ImageSource, open_as_stored
from ..io.images.arrays import on_grid
from ..io.images.meta_tensor import meta_tensor_of
from ..io.models import Preprocessing
from ..io.transforms import StoredTransform, open_transform
from ..io.transforms.npz import read_assessment, write_transform
from ..ops.devices import HOST
from ..runs.claims import claimed_file
from .pair.half_way import HalfWay
from .pair.preparation import prepare_scan, with_background_masked
from .quality.record import Quality, packed_quality, unpacked_quality
from .recipe import Recipe
from .resampling import Resampling, check_undirected, is_modulated, modulated, modulation

if TYPE_CHECKING:
    from monai.data import MetaTensor


class Distortion(NamedTuple):
    """That of an EPI whose brightness is ``signal``. ``undistorted`` is the transform without it."""

    signal: float
    undistorted: Deformation

    @classmethod
    def of(cls, deformation: Deformation, signal: float | None) -> "Distortion | None":
        """With a ``signal``, all of ``deformation`` that is not linear is distortion."""
        if not signal:
            return None
        return cls(signal, Deformation.from_matrix(linear_part(deformation)))


@dataclass(eq=False, repr=False)
class Registration:
    """The exact transform between two images. :func:`sitreg_monai.register` and :meth:`load` make one.

    A loaded one has no images, masks, evidence, recipe or half-way space.

    Attributes:
        deformation: takes RAS points of the fixed image to the moving one.
        fixed: the fixed image's grid.
        moving: the moving image's grid.
        images: the fixed and the moving image.
        masks: their masks, where they have any.
        quality: the ``verdict``, its ``reasons``, the doubtful ``regions`` and the ``error`` map. A chain has none,
            nor has a transform from another tool or from a version before 0.4.
        evidence: the figures behind the verdict.
        recipe: the stages that were run.
        half_way: the space exactly between the scans, if the transform has one.
        distortion: after ``axis``, what is needed to undo the piling up of signal.
        device: where the fields are computed, when they are first needed.
    """

    deformation: Deformation
    fixed: Grid
    moving: Grid
    images: tuple[Volume, Volume] | None = None
    masks: tuple[Volume | None, Volume | None] = (None, None)
    quality: Quality | None = None
    evidence: Mapping[str, float] = field(default_factory=dict)
    recipe: Recipe | None = None
    half_way: HalfWay | None = None
    distortion: Distortion | None = None
    device: torch.device = HOST

    @cached_property
    def forward(self) -> DenseMap:
        """Resamples moving onto fixed. Its ``field`` is in voxels, and its ``displacements`` in RAS millimetres."""
        return DenseMap(self.deformation, self.fixed, self.moving, device=self.device)

    @cached_property
    def inverse(self) -> DenseMap:
        """Resamples fixed onto moving."""
        return DenseMap(self.deformation.inverse(), self.moving, self.fixed, device=self.device)

    @property
    def verdict(self) -> str | None:
        """``"good"`` or ``"check"``; ``None`` without a ``quality``."""
        return self.quality.verdict if self.quality else None

    @property
    def doubts(self) -> list[str]:
        """Why the verdict is ``"check"``."""
        return self.quality.reasons if self.quality else []

    @classmethod
    def load(cls, path: PathLike) -> "Registration":
        """From ``path``, which is a result folder or a file that :meth:`save` wrote."""
        transform = open_transform(path)
        if transform.fixed is None or transform.moving is None:
            raise InputError(f"{path}: does not hold both directions on their own grids; `sitreg apply` takes it")
        assessment = read_assessment(Path(path))
        return cls(
            transform.deformation,
            transform.fixed,
            transform.moving,
            quality=unpacked_quality(*assessment) if assessment else None,
            distortion=Distortion.of(transform.deformation, transform.signal),
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the exact transform as an ``.npz`` file. :func:`sitreg_monai.save_result` writes a whole folder.

        Args:
            path: the file to write.
            overwrite: replace one that exists.
        """
        if not str(path).lower().endswith(".npz"):
            raise InputError(f"{path}: a transform's file name ends in .npz; save_result() writes a result folder")
        with claimed_file(path, overwrite):
            write_transform(path, self._as_stored(), packed_quality(self.quality) if self.quality else None)

    def _as_stored(self) -> StoredTransform:
        stored = StoredTransform(self.deformation, self.fixed, self.moving)
        # A chain is stored as one transform, in which the distortion can no longer be told from the rest.
        if self.distortion and is_linear(self.distortion.undistorted):
            return replace(stored, signal=self.distortion.signal)
        return stored

    def required_images(self) -> tuple[Volume, Volume]:
        """The fixed and the moving image, or an error if it has none."""
        if self.images is None:
            raise InputError("a loaded registration holds no images; use its apply() on them")
        return self.images

    @property
    def warped(self) -> "MetaTensor":
        """The moving image on the fixed grid."""
        return meta_tensor_of(self.warped_volume())

    def warped_volume(self) -> Volume:
        """:attr:`warped` as an array with its grid."""
        _, moving = self.required_images()
        warped = self.forward.resample(moving, fill=moving.background)
        if self.distortion:
            return modulated(warped, modulation(self.forward, self.distortion.undistorted))
        return warped

    def measured_voxels(self) -> Volume:
        """Where the moving scan has data, as the registration saw it: inside its mask, and not in a masked blank."""
        _, moving = self.required_images()
        scan = prepare_scan(moving, self.masks[1], Preprocessing())
        if self.recipe and "moving" in self.recipe.linear.masked:
            scan = with_background_masked(scan, margin=False)
        if scan.mask is None:
            return Volume(np.ones(scan.grid.shape, bool), scan.grid)
        return Volume(scan.mask[0].any(dim=0).numpy(), scan.grid)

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
        distortion = self.distortion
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
        if other.fixed.ndim != self.fixed.ndim:
            raise InputError("other: a 2D and a 3D registration do not make a chain")
        chain = Registration(other.deformation.then(self.deformation), other.fixed, self.moving)
        if own := self.distortion:
            chain.distortion = own._replace(undistorted=other.deformation.then(own.undistorted))
        elif later := other.distortion:
            chain.distortion = later._replace(undistorted=later.undistorted.then(self.deformation))
        return chain

    def apply_to_points(self, points: ArrayLike, *, inverse: bool = False) -> np.ndarray:
        """Take RAS ``points`` ``(N, n)`` from the moving space to the fixed one, or with ``inverse`` the other way."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != self.fixed.ndim:
            raise InputError(f"points: expected shape (N, {self.fixed.ndim}), got {points.shape}")
        return (self.forward if inverse else self.inverse).deformation.map_points(points)
