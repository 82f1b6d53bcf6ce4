"""What a registration found."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry import Deformation, Grid
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..io.files import PathLike, refuse_existing
from ..io.images import ImageSource, read_image, read_labels
from ..io.transforms import open_transform
from ..io.transforms.npz import write_transform

if TYPE_CHECKING:
    from monai.data import MetaTensor


class Registration:
    """The exact transform between two images. :func:`sitreg_monai.register` and :meth:`load` make one.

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

    @classmethod
    def load(cls, path: PathLike) -> "Registration":
        """From a result folder, or from a file that :meth:`save` wrote."""
        deformation, fixed, moving = open_transform(path)
        if moving is None:
            raise InputError(f"{path}: does not hold both directions on their own grids; `sitreg apply` takes it")
        return cls(deformation, fixed, moving)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the exact transform as an ``.npz`` file. :func:`sitreg_monai.save_result` writes a whole folder."""
        if not str(path).lower().endswith(".npz"):
            raise InputError(f"{path}: a transform's file name ends in .npz; save_result() writes a result folder")
        refuse_existing(path, overwrite)
        write_transform(path, self.deformation, self.forward.source, self.inverse.source)

    @property
    def warped(self) -> "MetaTensor":
        """The moving image on the fixed grid."""
        return _meta_tensor(self.forward.pull(images_of(self)[1]))

    def apply(self, image: ImageSource, *, labels: bool = False, inverse: bool = False) -> "MetaTensor":
        """Take an image from the moving space onto the fixed grid, or with ``inverse`` the other way.

        The image may lie on any grid, and is interpolated once. With ``labels`` its values are only copied.
        """
        volume = read_labels(image) if labels else read_image(image)
        return _meta_tensor(resample(self.inverse if inverse else self.forward, volume, labels))

    def apply_to_points(self, points: ArrayLike, *, inverse: bool = False) -> np.ndarray:
        """Take RAS points ``(N, n)`` the way that :meth:`apply` takes images: from moving to fixed by default."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != self.forward.source.ndim:
            raise InputError(f"points: expected shape (N, {self.forward.source.ndim}), got {points.shape}")
        return (self.forward if inverse else self.inverse).deformation.map_points(points)


def images_of(registration: Registration) -> tuple[Volume, Volume]:
    """The fixed and the moving image."""
    if registration._images is None:
        raise InputError("a loaded registration holds no images; use its apply() on them")
    return registration._images


def resample(mapping: DenseMap, volume: Volume, labels: bool) -> Volume:
    if volume.grid.ndim != mapping.source.ndim:
        raise InputError(f"{volume.name}: is {volume.grid.ndim}D, but the transform is {mapping.source.ndim}D")
    resampled = mapping.pull(volume, nearest=labels)
    if volume.values.any() and not resampled.values.any():
        raise InputError(
            f"{volume.name}: lies outside what the transform reaches, so the result would be empty; "
            "does it belong to the other image (--inverse)?"
        )
    return resampled


def _meta_tensor(volume: Volume) -> "MetaTensor":
    from monai.data import MetaTensor

    values = volume.values.reshape(1, *volume.grid.stored_shape)
    # PyTorch can do little with unsigned types wider than a byte.
    values = values.astype(np.int64) if values.dtype.kind == "u" and values.itemsize > 1 else values
    return MetaTensor(torch.from_numpy(values), affine=torch.from_numpy(volume.grid.stored_affine.copy()))
