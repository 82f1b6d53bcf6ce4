"""What only ITK reads. It takes seconds to load, so it is imported when it is needed."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from .header import Header, lps_grid

IMAGE_IO = MappingProxyType(
    {".mha": "MetaImageIO", ".mhd": "MetaImageIO", ".nrrd": "NrrdImageIO", ".nhdr": "NrrdImageIO"}
)
# ITK's Python binding has readers for these pixel types only. Any other is read as float64.
_PIXEL_TYPES = MappingProxyType(
    {"unsigned_char": "UC", "char": "SS", "short": "SS", "unsigned_short": "US", "float": "F"}
)
_WIDE_PIXEL_TYPES = MappingProxyType(
    {"int": "SI", "unsigned_int": "UI", "unsigned_long": "ULL", "unsigned_long_long": "ULL"}
)


def open_itk_file(path: Path) -> Header:
    image_io = IMAGE_IO[path.suffix.lower()]
    reader = header_reader(path, image_io)
    size, origin, axes = placement_of(reader)
    channels = math.prod(size[3:]) * reader.GetNumberOfComponents()
    return Header(str(path), lps_grid(size, origin, axes, str(path)), lambda: read_voxels(reader), channels, "series")


def open_itk_image(image: Any, name: str) -> Header:
    """From an ``itk.Image``, or a ``SimpleITK.Image``, whose owner has that package."""
    n = len(image.GetSpacing())
    channels = image.GetNumberOfComponentsPerPixel()
    if hasattr(image, "GetSize"):
        import SimpleITK

        size = image.GetSize()
        values = SimpleITK.GetArrayFromImage(image)
        origin = image.GetOrigin()
        direction = np.reshape(image.GetDirection(), (n, n))
    else:
        region = image.GetBufferedRegion()
        size = tuple(region.GetSize())
        values = np.array(image)
        origin = image.TransformIndexToPhysicalPoint(region.GetIndex())
        direction = np.array(image["direction"])[::-1, ::-1]
    grid = lps_grid(size, np.array(origin), direction * np.array(image.GetSpacing()), name)
    return Header(name, grid, lambda: first_axis_first(values, size), channels * math.prod(size[3:]), "series")


def header_reader(path: Path, image_io: str) -> Any:
    import itk

    reader = getattr(itk, image_io).New()
    reader.SetFileName(str(path))
    with itk_errors():
        reader.ReadImageInformation()
    return reader


def placement_of(reader: Any) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
    """The size, the LPS origin, and the LPS step along each axis as columns."""
    axes = range(reader.GetNumberOfDimensions())
    steps = np.array([np.multiply(reader.GetDirection(i), reader.GetSpacing(i)) for i in axes]).T
    return tuple(map(reader.GetDimensions, axes)), np.array([reader.GetOrigin(i) for i in axes]), steps


def read_voxels(reader: Any) -> np.ndarray:
    """``(*spatial, channels)``."""
    import itk

    size = placement_of(reader)[0]
    component = reader.GetComponentTypeAsString(reader.GetComponentType())
    is_scalar = reader.GetNumberOfComponents() == 1
    pixel = (_PIXEL_TYPES | _WIDE_PIXEL_TYPES if is_scalar else _PIXEL_TYPES).get(component, "D")
    kind = (itk.Image if is_scalar else itk.VectorImage)[getattr(itk, pixel), min(len(size), 4)]
    file = itk.ImageFileReader[kind].New(FileName=reader.GetFileName(), ImageIO=reader)
    with itk_errors():
        file.Update()
    return first_axis_first(itk.array_from_image(file.GetOutput()), size)


def first_axis_first(values: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """From ITK's order in memory to ``(*size, channels)``."""
    return np.moveaxis(values.reshape(*size[::-1], -1).T, 0, -1)


@contextmanager
def itk_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        reason = re.sub(r".*ERROR: (\w+\(\w+\): )?", "", str(error).strip().splitlines()[-1])
        raise ValueError(f"it is truncated, damaged or incomplete ({reason})") from error
