"""The formats that ITK reads, through SimpleITK, which is imported only when one of them is met."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from ...errors import InputError
from ...geometry import Grid
from ...geometry.grid import flip_lps_ras
from ..files import replacing
from .header import Header, grey, spatial_shape

IMAGE_IO = {
    ".mha": "MetaImageIO",
    ".mhd": "MetaImageIO",
    ".nrrd": "NrrdImageIO",
    ".nhdr": "NrrdImageIO",
    ".png": "PNGImageIO",
    ".tif": "TIFFImageIO",
    ".tiff": "TIFFImageIO",
    ".dcm": "GDCMImageIO",
}
_PICTURES = ("PNGImageIO", "TIFFImageIO", "GDCMImageIO")


def open_itk_file(path: Path) -> Header:
    reader = header_reader(path, IMAGE_IO[path.suffix.lower()])
    channels = reader.GetNumberOfComponents()
    if channels > 1 and reader.GetImageIO() not in _PICTURES:
        raise InputError(f"{path}: has {channels} values per voxel, as a time series or field does; extract one volume")
    return Header(str(path), grid_of(reader, str(path)), lambda: scalar_values(read_voxels(reader)))


def open_itk_image(image: Any, name: str) -> Header:
    """From a ``SimpleITK.Image`` or an ``itk.Image``."""
    if (channels := image.GetNumberOfComponentsPerPixel()) > 1:
        raise InputError(f"{name}: has {channels} values per voxel; extract one")
    if hasattr(image, "GetSize"):
        return Header(name, grid_of(image, name), lambda: scalar_values(image))
    values, start = np.array(image).T, image.GetBufferedRegion().GetIndex()
    axes = np.array(image["direction"])[::-1, ::-1] * np.array(image.GetSpacing())
    origin = np.array(image.TransformIndexToPhysicalPoint(start))
    return Header(name, _grid(values.shape, origin, axes, name), lambda: values)


def palette_indices(path: Path) -> np.ndarray | None:
    """The labels that a palette picture stores. ITK would return their colours."""
    if path.suffix.lower() in (".png", ".tif", ".tiff"):
        with suppress(UnidentifiedImageError), Image.open(path) as picture:
            if picture.mode == "P" and getattr(picture, "n_frames", 1) == 1:
                return np.array(picture).T.copy()
    return None


def header_reader(path: Path, image_io: str) -> Any:
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    reader.SetImageIO(image_io)
    reader.SetFileName(str(path))
    with complaints():
        reader.ReadImageInformation()
    return reader


def read_voxels(reader: Any) -> Any:
    with complaints():
        return reader.Execute()


def grid_of(image: Any, name: str) -> Grid:
    n = image.GetDimension()
    axes = np.reshape(image.GetDirection(), (n, n)) * image.GetSpacing()
    return _grid(image.GetSize(), np.array(image.GetOrigin()), axes, name)


def array_of(image: Any) -> np.ndarray:
    """``(*spatial, channels)`` with ITK's first axis first."""
    import SimpleITK as sitk

    values = sitk.GetArrayFromImage(image).reshape(*image.GetSize()[::-1], -1)
    return np.moveaxis(values.T, 0, -1)


def scalar_values(image: Any) -> np.ndarray:
    return grey(array_of(image))


def write_itk(path: Path, values: np.ndarray, affine: np.ndarray) -> None:
    import SimpleITK as sitk

    n, image_io = values.ndim, IMAGE_IO[path.suffix.lower()]
    if image_io == "PNGImageIO":
        if n != 2 or values.min() < 0 or values.max() > 65535:
            raise ValueError("PNG holds only 2D images with values from 0 to 65535")
        values = values.round().astype(np.uint8 if values.max() <= 255 else np.uint16)
    lps = flip_lps_ras(affine.T).T
    spacing = np.linalg.norm(lps[:n, :n], axis=0)
    image = sitk.GetImageFromArray(values.T)
    with complaints(), replacing(path) as scratch:
        image.SetOrigin(lps[:n, 3].tolist())
        image.SetSpacing(spacing.tolist())
        image.SetDirection((lps[:n, :n] / spacing).ravel().tolist())
        # ITK's writers go by the extension, and know it in lower case only.
        lower_case = scratch.with_suffix(scratch.suffix.lower())
        sitk.WriteImage(image, str(lower_case), useCompression=True, imageIO=image_io)
        lower_case.replace(scratch)


@contextmanager
def complaints() -> Iterator[None]:
    """Keep ITK's C++ output off the terminal, and raise the failures that it only prints."""
    sys.stderr.flush()
    with tempfile.TemporaryFile() as printed:
        terminal = os.dup(2)
        os.dup2(printed.fileno(), 2)
        try:
            yield
        except RuntimeError as error:
            reason = re.sub(r".*ERROR: (\w+\(\w+\): )?", "", str(error).strip().splitlines()[-1])
            raise ValueError(f"it is truncated, damaged or incomplete ({reason})") from error
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
        printed.seek(0)
        if re.search(rb"(?i)uncompress failed|not read completely", printed.read()):
            raise ValueError("it is truncated or damaged")


def _grid(shape: tuple[int, ...], origin: np.ndarray, axes: np.ndarray, name: str) -> Grid:
    shape = spatial_shape(shape, name)
    return Grid.from_lps(shape, origin[:3], axes[:3, :3])
