"""Images, label maps and masks from any source."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nibabel.spatialimages import SpatialImage

from ...errors import InputError, warn
from ...geometry.volume import Volume
from ..files import PathLike, content_digest, reading
from .dicom import open_dicom_folder
from .header import Header
from .itk import IMAGE_IO, open_itk_file, open_itk_image, palette_indices, write_itk
from .meta_tensor import open_meta_tensor
from .metaimage import open_metaimage
from .nifti import open_nibabel_file, open_nibabel_image, write_mgh, write_nifti

ImageSource = Any  # a path, a MetaTensor, an image of nibabel, ITK or SimpleITK, or a list of these as channels

_NIFTI, _MGH = (".nii", ".nii.gz"), (".mgz", ".mgh")
_ITK_WRITABLE = (".mha", ".nrrd", ".png", ".tif", ".tiff")
SUFFIXES = (*_NIFTI, *_MGH, *IMAGE_IO)


def is_image_file(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES)


def open_image(source: ImageSource, role: str = "image", channels: int | None = 1) -> Header:
    """Read the header alone. ``role`` names, in messages, a source that is not a file.

    ``channels`` is how many the caller takes, or ``None`` for any number. Colour becomes grey unless it takes three.
    A file's fourth axis may be time, so it counts as channels only for a caller that takes just that many.
    """
    header = open_as_stored(source, role)
    if header.kind == "colour":
        header = header.without_alpha() if channels == 3 else header.in_grey()
    if header.channels == channels or header.channels == 1 == (channels or 1):
        return replace(header, kind="channels")
    if header.kind == "series" and header.channels > 1:
        raise InputError(
            f"{header.name}: is a time series or has several channels ({header.channels}); extract one volume, or "
            "give a file for each channel"
        )
    if channels is not None:
        raise InputError(
            f"{header.name}: has {_counted(header.channels)}, but {_counted(channels)} can be taken here; a network's "
            "number is its in_channels"
        )
    return header


def open_as_stored(source: ImageSource, role: str = "image") -> Header:
    """The header, with whatever values a voxel has."""
    if isinstance(source, Header):
        return source
    if isinstance(source, str | os.PathLike):
        return _open_file(Path(source))
    if isinstance(source, list | tuple) and source:
        return _as_channels(source, role) if len(source) > 1 else open_as_stored(source[0], role)
    try:
        if isinstance(source, torch.Tensor) and hasattr(source, "affine"):
            return open_meta_tensor(source, role)
        if isinstance(source, SpatialImage):
            return open_nibabel_image(source, source.get_filename() or role)
        if hasattr(source, "GetDirection"):
            return open_itk_image(source, role)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{role}: {error}") from error
    raise InputError(f"{role}: expected a path, a MetaTensor, or a nibabel or ITK image, got {type(source).__name__}")


def read_image(source: ImageSource, role: str = "image") -> Volume:
    """One channel, unless ``source`` is a header that was opened for more."""
    header = source if isinstance(source, Header) else open_image(source, role)
    values = header.load()
    if values.dtype.kind not in "biuf":
        raise InputError(f"{header.name}: holds {values.dtype} values; expected real numbers")
    if header.grid.is_sheared:
        warn(
            header.name,
            "its axes are not at right angles (tilted slices or shear). That is honoured here, but ITK and ANTs "
            "cannot place a NIfTI field on such a grid; use `sitreg apply`",
        )
    native = np.dtype(np.uint8) if values.dtype == bool else values.dtype.newbyteorder("=")
    shape = header.grid.shape + (header.channels,) * (header.channels > 1)
    return Volume(np.ascontiguousarray(values.reshape(shape), native), header.grid, header.name)


def read_indices(source: ImageSource, role: str = "label map") -> Volume:
    """Like :func:`read_image`, but a palette picture gives its indices and not its colours."""
    volume = read_image(source, role)
    indices = palette_indices(Path(source)) if isinstance(source, str | os.PathLike) else None
    return volume if indices is None else replace(volume, values=indices)


def read_labels(source: ImageSource, image: Header | None = None, role: str = "label map") -> Volume:
    """A map of whole numbers, on the grid of ``image`` if one is given."""
    labels = read_indices(source, role)
    if labels.values.dtype.kind == "f":
        values = np.nan_to_num(labels.values, posinf=0.5, neginf=0.5)
        whole = values.round()
        if np.abs(values - whole).max() > 1e-2:
            raise InputError(f"{labels.name}: has values that are not whole numbers, so it is not a label map")
        labels = Volume(whole.astype(np.int32 if np.abs(whole).max() < 2**31 else np.int64), labels.grid, labels.name)
    return labels if image is None else _on_grid_of(image, labels)


def read_mask(source: ImageSource, image: Header, role: str = "mask") -> Volume:
    """Where a map is not zero, on the grid of ``image``."""
    mask = read_indices(source, role)
    return _on_grid_of(image, Volume(np.nan_to_num(mask.values) != 0, mask.grid, mask.name))


def check_writable(path: PathLike) -> None:
    if not str(path).lower().endswith(writable := (*_NIFTI, *_MGH, *_ITK_WRITABLE)):
        raise InputError(f"{path}: cannot write this type of image; use one of {', '.join(writable)}")


def write_image(path: PathLike, volume: Volume) -> None:
    check_writable(path)
    name = str(path).lower()
    writer = write_nifti if name.endswith(_NIFTI) else write_mgh if name.endswith(_MGH) else write_itk
    values = volume.values.reshape(volume.grid.stored_shape + volume.values.shape[volume.grid.ndim :])
    if volume.channels > 1:
        if writer is write_itk:
            raise InputError(f"{path}: cannot hold the {volume.channels} channels of {volume.name}; use NIfTI")
        values = values if values.ndim == 4 else values[:, :, None]
    try:
        writer(Path(path), values, volume.grid.stored_affine)
    except ValueError as error:
        raise InputError(f"{path}: cannot be written: {error}") from error


def image_digest(path: Path | tuple[Path, ...]) -> str:
    """A hash of an image's content, also where the voxels lie in a file beside the header."""
    if isinstance(path, tuple):
        return "".join(map(image_digest, path))
    if path.suffix.lower() in (".mhd", ".nhdr"):
        return content_digest(path) + hashlib.sha256(open_as_stored(path).load().tobytes()).hexdigest()
    return content_digest(path)


def _open_file(path: Path) -> Header:
    with reading(path, "an image"):
        if path.is_dir():
            header = open_dicom_folder(path)
        elif path.name.lower().endswith((*_NIFTI, *_MGH)):
            header = open_nibabel_file(path)
        elif path.suffix.lower() in (".mha", ".mhd"):
            header = open_metaimage(path)
        elif path.suffix.lower() in IMAGE_IO:
            header = open_itk_file(path)
        else:
            raise InputError(f"{path}: unknown type of image; expected a DICOM folder or one of {', '.join(SUFFIXES)}")

    def load() -> np.ndarray:
        with reading(path, "an image"):
            return header.load()

    return replace(header, load=load)


def _as_channels(sources: Sequence[ImageSource], role: str) -> Header:
    """Several images of one subject, on the grid of the first."""
    first, *others = (open_image(source, role) for source in sources)

    def load() -> np.ndarray:
        aligned = [_on_grid_of(first, read_image(other), nearest=False) for other in others]
        return np.stack([volume.values for volume in (read_image(first), *aligned)], axis=-1)

    return Header(first.name, first.grid, load, len(sources))


def _counted(channels: int) -> str:
    return "one channel" if channels == 1 else f"{channels} channels"


def _on_grid_of(image: Header, overlay: Volume, nearest: bool = True) -> Volume:
    if not overlay.values.any():
        raise InputError(f"{overlay.name}: is empty: every voxel is 0")
    if overlay.grid.ndim != image.grid.ndim:
        raise InputError(f"{overlay.name}: is {overlay.grid.ndim}D, but its image {image.name} is {image.grid.ndim}D")
    if overlay.grid.matches(image.grid):
        return Volume(overlay.values, image.grid, overlay.name)
    resampled = overlay.resampled(image.grid, nearest=nearest)
    if not resampled.values.any():
        raise InputError(f"{overlay.name}: misses its image {image.name}: they do not overlap in world space")
    kept, whole = (np.count_nonzero(x.values) * abs(np.linalg.det(x.grid.affine)) for x in (resampled, overlay))
    if kept < whole / 2:
        warn(overlay.name, f"only {kept / whole:.0%} of it lies within its image {image.name}")
    return resampled
