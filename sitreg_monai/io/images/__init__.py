"""Images, label maps and masks from any source."""

import glob
import hashlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from nibabel.spatialimages import SpatialImage

from ...errors import InputError, warn
from ...geometry import Grid
from ...geometry.segments import Patch
from ...geometry.volume import Volume
from ..files import PathLike, content_digest, final_name, is_litter, reading, split_choice
from . import dicom, nifti, nrrd, picture, tiff
from .arrays import is_plain, on_grid
from .header import Header
from .itk import open_itk_image
from .meta_tensor import open_meta_tensor
from .metaimage import open_metaimage, write_metaimage
from .nifti import in_rgb, open_nibabel_file, open_nibabel_image, open_pair, write_mgh, write_nifti
from .numbering import in_numbered_channels, in_numbered_colours
from .seg_nrrd import open_with_segments
from .structures import Structures, as_label_map, structures_in

ImageSource = Any  # a path, a MetaTensor, an image of nibabel, ITK or SimpleITK, or a list of these as channels

_MGH = (".mgz", ".mgh")
_VOXELS_OF_A_PAIR = (".img", ".img.gz")
_PAIRED = (".hdr", ".hdr.gz", *_VOXELS_OF_A_PAIR)
_DETACHED = (".mhd", ".nhdr")
_READERS = MappingProxyType(
    {
        (*nifti.SUFFIXES, *_MGH): open_nibabel_file,
        _PAIRED: open_pair,
        (".mha", ".mhd"): open_metaimage,
        nrrd.SUFFIXES: open_with_segments,
        (*tiff.SUFFIXES, *tiff.SLIDES): tiff.open_tiff,
        picture.SUFFIXES: picture.open_picture,
        dicom.SUFFIXES: dicom.open_dicom,
    }
)
SUFFIXES = tuple(suffix for suffixes in _READERS for suffix in suffixes)
_NOT_READ = MappingProxyType(
    {
        (".mnc", ".mnc.gz"): "a MINC image; convert it with mnc2nii",
        (".head", ".brik", ".brik.gz"): "a data set of AFNI; convert it with 3dAFNItoNIFTI",
        (".par", ".rec", ".v"): "in Philips' PAR/REC or in ECAT; convert it with dcm2niix",
        (".mif", ".mif.gz", ".mih"): "an image of MRtrix; convert it with mrconvert",
        (".czi", ".nd2", ".lif", ".mrxs", ".ndpi", ".scn"): "in a microscope's own format; export it as OME-TIFF",
        (".npy", ".npz"): "a NumPy array, which has no place in the world; save it as NIfTI",
    }
)
_WRITABLE = (*nifti.SUFFIXES, *_MGH, ".mha", ".nrrd", *tiff.SUFFIXES, *picture.SUFFIXES)


def is_image(path: Path) -> bool:
    path = split_choice(path)[0]
    return path.name.lower().endswith(SUFFIXES) or dicom.is_dicom(path)


def is_scan(path: Path) -> bool:
    """Whether a listing of its folder should count ``path``, which may be a folder of DICOM files."""
    if path.is_dir():
        return any(dicom.is_dicom(file) for file in path.iterdir() if not is_litter(file))
    return path.name.lower().endswith(SUFFIXES) and not path.name.lower().endswith(_VOXELS_OF_A_PAIR)


def open_image(source: ImageSource, role: str = "image", channels: int | None = 1) -> Header:
    """Read the header alone. ``role`` names, in messages, a source that is not a file.

    ``channels`` is how many the caller takes, or ``None`` for any number. Colour becomes grey unless it takes three.
    A file's fourth axis may be time, so it counts as channels only for a caller that takes just that many.
    """
    header = open_as_stored(source, role)
    if header.kind == "colour":
        header = header.without_alpha() if channels == 3 else header.in_grey()
    if header.kind == "colour":
        return header
    if header.channels == channels or header.channels == 1 == (channels or 1):
        return replace(header, kind="channels")
    if header.kind == "series" and header.channels > 1:
        raise InputError(
            f"{header.name}: is a time series or has several channels ({header.channels}); choose one volume, as "
            "with #0 after the file's name, or give a file for each channel"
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
        if isinstance(source, torch.Tensor) and not is_plain(source):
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
    native = np.dtype(np.uint8) if values.dtype == bool else values.dtype.newbyteorder("=")
    is_colour = header.kind == "colour" and header.channels == 3
    shape = header.grid.shape + (header.channels,) * (header.channels > 1)
    return Volume(np.ascontiguousarray(values.reshape(shape), native), header.grid, header.name, is_colour)


def read_indices(source: ImageSource, role: str = "label map") -> Volume:
    """Like :func:`read_image`, but a palette picture gives its indices, and layers or channels give their numbers."""
    header = open_as_stored(source, role)
    header = Header(header.name, header.grid, header.as_labels) if header.as_labels else header
    if header.kind == "colour":
        return read_image(in_numbered_colours(header))
    if header.channels > 1:
        return in_numbered_channels(read_image(header))
    return read_image(open_image(header))


def read_labels(
    source: ImageSource, image: Header | None = None, role: str = "label map", may_be_empty: bool = False
) -> Volume:
    """A map of whole numbers, on the grid of ``image`` if one is given."""
    labels = read_indices(source if image is None else overlay_of(image, source, role, is_mask=False), role)
    if labels.values.dtype.kind == "f":
        values = np.nan_to_num(labels.values, posinf=0.5, neginf=0.5)
        whole = values.round()
        if np.abs(values - whole).max() > 1e-2:
            raise InputError(f"{labels.name}: has values that are not whole numbers, so it is not a label map")
        labels = Volume(whole.astype(np.int32 if np.abs(whole).max() < 2**31 else np.int64), labels.grid, labels.name)
    if image is None:
        return labels
    if may_be_empty and not labels.values.any():
        return Volume(np.zeros(image.grid.shape, np.uint8), image.grid, labels.name)
    return _on_grid_of(image, labels)


def read_mask(source: ImageSource, image: Header, role: str = "mask", may_be_empty: bool = False) -> Volume:
    """Where a map is not zero, on the grid of ``image``."""
    mask = read_indices(overlay_of(image, source, role, is_mask=True), role)
    inside = np.nan_to_num(mask.values) != 0
    if may_be_empty and not inside.any():
        return Volume(np.zeros(image.grid.shape, bool), image.grid, mask.name)
    return _on_grid_of(image, Volume(inside, mask.grid, mask.name))


def overlay_of(image: Header, source: ImageSource, role: str, is_mask: bool) -> Header:
    """Labels or a mask, opened as near to the grid of their ``image`` as their format can."""
    header = open_as_stored(on_grid(source, image.grid, role), role)
    if not (structures := structures_in(header)):
        return header.at_spacing(image.grid.spacing.min())
    patches = patches_of(header, image)
    labels = as_label_map(patches, image.grid, header.name) if is_mask else structures.merged(patches, image.grid)
    return Header(header.name, image.grid, labels.values.view)


def patches_of(header: Header, image: Header) -> list[Patch]:
    """The structures of ``header`` on the grid of the ``image`` that they are said to belong to."""
    structures = structures_in(header) or Structures(header.name, header.segments, {})
    check_same_world(header.name, header.grid, image)
    patches = structures.patches(image.grid)
    if not patches and any(segment.shares(image.grid) for segment in structures.segments):
        raise InputError(f"{header.name}: misses its image {image.name}: they do not overlap in world space")
    return patches


def check_same_world(name: str, grid: Grid, image: Header) -> None:
    if len({grid.frame_of_reference, image.grid.frame_of_reference} - {None}) > 1:
        raise InputError(
            f"{name}: lies in another frame of reference than {image.name}, so it belongs to another scan. Register "
            "that scan to this one, and move it with `sitreg apply`"
        )


def check_writable(path: PathLike) -> None:
    if not str(path).lower().endswith(_WRITABLE):
        raise InputError(f"{path}: cannot write this type of image; use one of {', '.join(_WRITABLE)}")


def write_image(path: PathLike, volume: Volume, like: Header | None = None) -> None:
    """As far as the format can, it keeps the times and the palette of ``like``, and that it is a label map."""
    check_writable(path)
    path = Path(path)
    name = path.name.lower()
    is_nifti = nifti.is_nifti(path)
    grid = volume.grid
    time_step = like.time_step if like and volume.channels > 1 else None
    shape = (*grid.stored_shape, 1)[:3] + (volume.channels,) if volume.channels > 1 else grid.stored_shape
    try:
        if is_nifti and volume.is_colour and volume.values.min() >= 0 and 2 < volume.values.max() < 255.5:
            write_nifti(path, in_rgb(volume.values).reshape(grid.stored_shape), grid)
        elif is_nifti:
            intent = nifti.LABELS if like and like.is_labels else 0
            write_nifti(path, volume.values.reshape(shape), grid, intent, time_step)
        elif name.endswith(_MGH):
            write_mgh(path, volume.values.reshape(shape), grid, time_step)
        elif name.endswith(tiff.SUFFIXES):
            tiff.write_tiff(path, volume, time_step)
        elif name.endswith(picture.SUFFIXES):
            picture.write_picture(path, volume, like.palette if like and volume.channels == 1 else None)
        elif volume.channels > 1:
            raise ValueError(f"{volume.name} has {volume.channels} channels; use NIfTI or TIFF")
        else:
            (write_metaimage if name.endswith(".mha") else nrrd.write_nrrd)(path, volume)
    except ValueError as error:
        raise InputError(f"{final_name(path)}: cannot be written: {error}") from error


def image_files(path: Path) -> list[Path]:
    """The files that hold an image: those of a DICOM folder, or a header and the voxels beside it."""
    path = split_choice(path)[0]
    if os.path.isdir(path):  # noqa: PTH112  (pathlib raises for a name that is too long)
        return dicom.dicom_files(path)
    if path.name.lower().endswith(_PAIRED):
        stem = re.sub(r"(?i)(hdr|img)(\.gz)?$", "", path.name)
        return sorted(path.parent.glob(glob.escape(stem) + "[hiHI][dmDM][rgRG]*"))
    if path.suffix.lower() in _DETACHED and path.is_file():
        named = re.findall(rb"(?im)^(?:ElementDataFile *=|data ?file:) *(.*\S)", path.read_bytes())
        return [path, *(path.parent / os.fsdecode(name) for name in named)]
    return [path]


def image_digest(path: Path | tuple[Path, ...]) -> str:
    """A hash of an image's content, also where the voxels lie in a file beside the header."""
    if isinstance(path, tuple):
        return "".join(map(image_digest, path))
    path, choice = split_choice(path)
    if choice is not None:
        return image_digest(path) + choice
    if path.name.lower().endswith(_PAIRED):
        return "".join(map(content_digest, image_files(path)))
    if path.suffix.lower() in _DETACHED:
        return content_digest(path) + hashlib.sha256(open_as_stored(path).load().tobytes()).hexdigest()
    return content_digest(path)


def _open_file(given: Path) -> Header:
    path, choice = split_choice(given)
    name = path.name.lower()
    with reading(path, "an image"):
        reader = next((reader for suffixes, reader in _READERS.items() if name.endswith(suffixes)), None)
        if (
            path.is_dir()
            or dicom.has_preamble(path)
            or reader is dicom.open_dicom
            or (not reader and dicom.is_dicom(path))
        ):
            header = dicom.open_dicom(path, choice)
        elif reader and choice is not None and choice.isdecimal():
            header = _volume_of(reader(path), int(choice))
        elif choice is not None:
            raise InputError(
                f"{given}: no such file. A # chooses a volume by its number, or in DICOM a scan or a structure"
            )
        elif reader:
            header = reader(path)
        elif kind := next((kind for suffixes, kind in _NOT_READ.items() if name.endswith(suffixes)), None):
            raise ValueError(f"it is {kind}")
        else:
            raise InputError(f"{path}: unknown type of image; expected DICOM or one of {', '.join(SUFFIXES)}")
    return _blaming(path, replace(header, name=str(given)))


def _volume_of(series: Header, index: int) -> Header:
    if series.kind == "colour" or index >= series.channels:
        raise ValueError(f"it has no volume {index}; they count from 0")

    def load() -> np.ndarray:
        return series.load().reshape(*series.grid.shape, -1)[..., index].copy()

    return Header(series.name, series.grid, load, is_labels=series.is_labels)


def _blaming(path: Path, header: Header) -> Header:
    """Whatever goes wrong in loading then names the file."""

    def guarding(load: Callable[[], np.ndarray]) -> Callable[[], np.ndarray]:
        def guarded() -> np.ndarray:
            with reading(path, "an image"):
                return load()

        return guarded

    return replace(
        header,
        load=guarding(header.load),
        as_labels=header.as_labels and guarding(header.as_labels),
        levels=[_blaming(path, level) for level in header.levels],
        volumes=[_blaming(path, volume) for volume in header.volumes],
    )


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
    check_same_world(overlay.name, overlay.grid, image)
    if overlay.grid.matches(image.grid) or (image.grid.in_itk and overlay.grid.matches(image.grid.in_itk)):
        return Volume(overlay.values, image.grid, overlay.name)
    if nearest and overlay.grid.shape == image.grid.shape and not _hold_the_same_voxels(overlay.grid, image.grid):
        if not np.allclose(np.abs(overlay.grid.affine), np.eye(image.grid.ndim + 1)):
            raise InputError(
                f"{overlay.name}: has the shape of its image {image.name}, but lies elsewhere. If its header was lost "
                "on saving, copy the image's. If it was drawn on another scan, move it with `sitreg apply`"
            )
        warn(overlay.name, f"has the shape of {image.name} but no position of its own, so it is given that image's")
        return Volume(overlay.values, image.grid, overlay.name)
    resampled = overlay.resampled(image.grid, nearest=nearest)
    if not resampled.values.any():
        raise InputError(f"{overlay.name}: misses its image {image.name}: they do not overlap in world space")
    kept, whole = (np.count_nonzero(x.values) * abs(np.linalg.det(x.grid.affine)) for x in (resampled, overlay))
    if kept < whole / 2:
        warn(overlay.name, f"only {kept / whole:.0%} of it lies within its image {image.name}")
    return resampled


def _hold_the_same_voxels(first: Grid, second: Grid) -> bool:
    """In any order of the axes, and but for the rounding of their headers."""
    first, second = first.canonical()[0], second.canonical()[0]
    corners = first.some_voxels(2)
    return first.shape == second.shape and np.abs(second.to_voxels(first.to_world(corners)) - corners).max() < 0.5
