"""Images, label maps and masks from any source."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nibabel.spatialimages import SpatialImage

from ...errors import InputError, warn
from ...geometry import Grid
from ...geometry.grid import flip_lps_ras
from ...geometry.volume import Volume
from ..files import PathLike, content_digest, reading
from .dicom import open_dicom_folder
from .header import Header, spatial_shape
from .itk import IMAGE_IO, open_itk_file, open_itk_image, palette_indices, write_itk
from .nifti import open_nibabel_file, open_nibabel_image, write_mgh, write_nifti

ImageSource = Any  # a path, a MetaTensor, or an image of nibabel, ITK or SimpleITK

_NIFTI, _MGH = (".nii", ".nii.gz"), (".mgz", ".mgh")
_ITK_WRITABLE = (".mha", ".nrrd", ".png", ".tif", ".tiff")
SUFFIXES = (*_NIFTI, *_MGH, *IMAGE_IO)


def is_image_file(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES)


def open_image(source: ImageSource, role: str = "image") -> Header:
    """Read the header alone. ``role`` names, in messages, a source that is not a file."""
    if isinstance(source, Header):
        return source
    if isinstance(source, str | os.PathLike):
        return _open_file(Path(source))
    try:
        if isinstance(source, torch.Tensor) and hasattr(source, "affine"):
            return _open_meta_tensor(source, role)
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
    header = open_image(source, role)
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
    return Volume(np.ascontiguousarray(values.reshape(header.grid.shape), native), header.grid, header.name)


def read_labels(source: ImageSource, image: Header | None = None, role: str = "label map") -> Volume:
    """A map of whole numbers, on the grid of ``image`` if one is given."""
    labels = read_image(source, role)
    if isinstance(source, str | os.PathLike) and (indices := palette_indices(Path(source))) is not None:
        labels = Volume(indices, labels.grid, labels.name)
    if labels.values.dtype.kind == "f":
        values = np.nan_to_num(labels.values, posinf=0.5, neginf=0.5)
        whole = values.round()
        if np.abs(values - whole).max() > 1e-2:
            raise InputError(f"{labels.name}: has values that are not whole numbers, so it is not a label map")
        labels = Volume(whole.astype(np.int32 if np.abs(whole).max() < 2**31 else np.int64), labels.grid, labels.name)
    return labels if image is None else _on_grid_of(image, labels)


def read_mask(source: ImageSource, image: Header, role: str = "mask") -> Volume:
    """Where a map is not zero, on the grid of ``image``."""
    mask = read_image(source, role)
    return _on_grid_of(image, Volume(np.nan_to_num(mask.values) != 0, mask.grid, mask.name))


def check_writable(path: PathLike) -> None:
    if not str(path).lower().endswith(writable := (*_NIFTI, *_MGH, *_ITK_WRITABLE)):
        raise InputError(f"{path}: cannot write this type of image; use one of {', '.join(writable)}")


def write_image(path: PathLike, volume: Volume) -> None:
    check_writable(path)
    name = str(path).lower()
    writer = write_nifti if name.endswith(_NIFTI) else write_mgh if name.endswith(_MGH) else write_itk
    try:
        writer(Path(path), volume.values.reshape(volume.grid.stored_shape), volume.grid.stored_affine)
    except ValueError as error:
        raise InputError(f"{path}: cannot be written: {error}") from error


def image_digest(path: Path) -> str:
    """A hash of an image's content, also where the voxels lie in a file beside the header."""
    if path.suffix.lower() in (".mhd", ".nhdr"):
        return content_digest(path) + hashlib.sha256(open_image(path).load().tobytes()).hexdigest()
    return content_digest(path)


def _open_file(path: Path) -> Header:
    with reading(path, "an image"):
        if path.is_dir():
            header = open_dicom_folder(path)
        elif path.name.lower().endswith((*_NIFTI, *_MGH)):
            header = open_nibabel_file(path)
        elif path.suffix.lower() in IMAGE_IO:
            header = open_itk_file(path)
        else:
            raise InputError(f"{path}: unknown type of image; expected a DICOM folder or one of {', '.join(SUFFIXES)}")

    def load() -> np.ndarray:
        with reading(path, "an image"):
            return header.load()

    return Header(header.name, header.grid, load)


def _open_meta_tensor(tensor: Any, role: str) -> Header:
    """Channel-first, as in MONAI, or without a channel axis, as ``LoadImage`` leaves it."""
    values = tensor.as_tensor().detach().cpu()
    values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if values.ndim > 2 and len(values) == 1:
        values = values[0]
    affine, given = np.eye(4), tensor.affine.cpu().numpy()
    most_axes = min(len(given) - 1, len(tensor.meta.get("spatial_shape", values.shape)))
    if given.shape not in ((3, 3), (4, 4)) or values.ndim > most_axes:
        raise InputError(f"{role}: expected one image with one channel, got shape {tuple(tensor.shape)}")
    n = len(given) - 1
    affine[:n, :n], affine[:n, 3] = given[:n, :n], given[:n, n]
    if tensor.meta.get("space") == "LPS":
        affine = flip_lps_ras(affine.T).T
    return Header(role, Grid.from_3d(spatial_shape(values.shape, role), affine), lambda: values)


def _on_grid_of(image: Header, overlay: Volume) -> Volume:
    if not overlay.values.any():
        raise InputError(f"{overlay.name}: is empty: every voxel is 0")
    if overlay.grid.ndim != image.grid.ndim:
        raise InputError(f"{overlay.name}: is {overlay.grid.ndim}D, but its image {image.name} is {image.grid.ndim}D")
    if overlay.grid.matches(image.grid):
        return Volume(overlay.values, image.grid, overlay.name)
    resampled = overlay.resampled(image.grid, nearest=True)
    if not resampled.values.any():
        raise InputError(f"{overlay.name}: misses its image {image.name}: they do not overlap in world space")
    kept, whole = (np.count_nonzero(x.values) * abs(np.linalg.det(x.grid.affine)) for x in (resampled, overlay))
    if kept < whole / 2:
        warn(overlay.name, f"only {kept / whole:.0%} of it lies within its image {image.name}")
    return resampled
