"""NIfTI and MGZ files, through nibabel. ISA-L compresses them, several times faster than zlib."""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from numpy.lib.recfunctions import structured_to_unstructured

from ...errors import warn
from ...geometry import Grid
from ...geometry.grid import flip_lps_ras
from ..files import reading, replacing
from .header import Header, spatial_shape

SUFFIXES = (".nii", ".nii.gz")
_MILLIMETRES = MappingProxyType({1: 1000.0, 3: 0.001})  # by NIfTI's unit code: metres, micrometres
_IsalError: Any = isal_zlib.IsalError  # its stub does not say that it is an exception
_CHUNK = 1 << 22
_DIRECTED = (1004, 1005, 1006, 1007, 2006)  # intents
_CIFTI = range(3000, 3100)
_OF_A_SERIES = ("toffset", "intent_code", "intent_p1", "intent_p2", "intent_p3")
_OF_ITS_SLICES = ("dim_info", "slice_code", "slice_start", "slice_end", "slice_duration")


def open_nibabel_file(path: Path) -> Header:
    def load() -> np.ndarray:
        with opened(path, verify=True) as image:
            return _values(image)

    with opened(path) as image:
        if isinstance(image.header, nib.Nifti2Header) and int(image.header["intent_code"]) in _CIFTI:
            raise ValueError("it is a CIFTI file, which holds values on surfaces and not an image")
        return replace(open_nibabel_image(image, str(path)), load=load)


def open_pair(path: Path) -> Header:
    """A header with its voxels in a second file: NIfTI's form, or Analyze's."""
    image: Any = nib.load(path, mmap=False)
    if not isinstance(image.header, nib.Nifti1Header):
        warn(
            str(path),
            "is an Analyze file, which does not say which side is left; its first axis is taken to run that way",
        )
    return open_nibabel_image(image, str(path))


def open_nibabel_image(image: Any, name: str) -> Header:
    grid = grid_of(image, image.shape, name)
    colours = image.get_data_dtype().names
    if colours and math.prod(image.shape[3:]) == 1:
        return Header(name, grid, lambda: _values(image), len(colours), "colour")
    channels = math.prod(image.shape[3:]) * (len(colours) if colours else 1)
    is_directed = isinstance(image.header, nib.Nifti1Header) and image.header["intent_code"] in _DIRECTED
    return Header(name, grid, lambda: _values(image), channels, "series", is_directed=is_directed)


@contextmanager
def opened(path: Path, verify: bool = False) -> Iterator[Any]:
    """The nibabel image, whatever the name says of its compression. ``verify`` reads on to gzip's checksum."""
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    with igzip.open(path) if compressed else path.open("rb") as stream:
        try:
            start = stream.read(nib.Nifti2Header.sizeof_hdr)
            stream.seek(0)
            kind: Any = nib.Nifti2Image if nib.Nifti2Header.may_contain_header(start) else nib.Nifti1Image
            if path.suffix.lower() in (".mgz", ".mgh"):
                kind = nib.MGHImage
            elif not kind.header_class.may_contain_header(start):
                raise ValueError("it has no NIfTI header")
            yield kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)
            while verify and compressed and stream.read(_CHUNK):
                pass
        except (EOFError, OSError, _IsalError) as error:
            raise ValueError("it is truncated or damaged") from error


def grid_of(image: Any, shape: tuple[int, ...], name: str) -> Grid:
    shape = spatial_shape(shape, name)
    header = image.header
    if not isinstance(header, nib.Nifti1Header):
        return Grid.from_3d(shape, image.affine)
    affine = np.array(header.get_best_affine() if image.affine is None else image.affine)
    unplaced = not header["sform_code"] and not header["qform_code"] and np.allclose(affine, header.get_base_affine())
    if unplaced:
        affine = default_placement(header["pixdim"])
    grid = Grid.from_3d(shape, in_millimetres(affine, header["xyzt_units"]))
    if unplaced:
        warn(name, "has neither qform nor sform; it is placed as ITK places it, along LPS from the origin")
    elif header["sform_code"] and _forms_disagree(header, shape):
        warn(
            name,
            "its sform disagrees with its qform or voxel size. The sform is used; ITK and ANTs may place this "
            "file differently, and the exported fields would then not fit it. `sitreg apply` is not affected",
        )
    return replace(grid, space_code=space_code(header["sform_code"], header["qform_code"]))


def space_code(sform_code: Any, qform_code: Any) -> int:
    return int(sform_code) or int(qform_code) or 1


def default_placement(pixdim: Any) -> np.ndarray:
    """Where ITK puts a file with neither qform nor sform."""
    return flip_lps_ras(np.diag([*pixdim[1:4], 1.0]))


def in_millimetres(affine: np.ndarray, xyzt_units: Any) -> np.ndarray:
    return np.diag([_MILLIMETRES.get(int(xyzt_units) % 8, 1.0)] * 3 + [1.0]) @ affine


def write_nifti(path: Path, values: np.ndarray, grid: Grid) -> None:
    _write(path, _header_for(values.shape, values.dtype, grid), [values])


def write_in_parts(path: Path, parts: Iterable[np.ndarray], shape: tuple[int, ...], grid: Grid, intent: int) -> None:
    """The float32 ``parts`` lie along the last axis of ``shape``."""
    header = _header_for(shape, np.dtype(np.float32), grid)
    header["intent_code"] = intent
    _write(path, header, parts)


def each_volume(path: Path) -> Iterator[np.ndarray]:
    """Those of a series, read one at a time."""
    with reading(path, "an image"), opened(path, verify=True) as image:
        for index in np.ndindex(image.shape[:2:-1]):
            yield np.array(image.dataobj[(..., *index[::-1])])


def write_series(path: Path, volumes: Iterator[np.ndarray], grid: Grid, count: int, timed: Path | None) -> None:
    """The ``count`` volumes take the place of those of the file ``timed``, whose further axes and times are kept."""
    first = next(volumes)
    header = _header_for((*grid.stored_shape, 1)[:3] + (count,), first.dtype, grid)
    if timed is not None:
        with opened(timed) as image:
            _copy_timing(image, header)
    _write(path, header, (_as_type(volume, first.dtype) for volume in itertools.chain([first], volumes)))


def _copy_timing(image: Any, header: Any) -> None:
    """The slices' times hold only on the same grid."""
    old = image.header
    shape = header.get_data_shape()
    if math.prod(image.shape[3:]) == shape[3]:
        header.set_data_shape(shape[:3] + image.shape[3:])
    header["pixdim"][4:] = old["pixdim"][4:]
    header["xyzt_units"] = header["xyzt_units"] | old["xyzt_units"] & ~np.uint8(7)
    is_in_place = image.shape[:3] == shape[:3] and np.allclose(image.affine, header.get_best_affine(), atol=1e-3)
    for name in _OF_A_SERIES + _OF_ITS_SLICES * is_in_place:
        header[name] = old[name]


def _as_type(volume: np.ndarray, dtype: np.dtype) -> np.ndarray:
    converted = volume.astype(dtype, copy=False)
    if dtype.kind != "f" and converted is not volume and not np.array_equal(converted, volume):
        raise ValueError(f"a later volume does not fit the {dtype} of the first")
    return converted


def in_rgb(colours: np.ndarray) -> np.ndarray:
    """``(..., 3)`` as NIfTI's type for colours."""
    return np.ascontiguousarray(colours.round(), np.uint8).view([(name, "u1") for name in "RGB"])[..., 0]


def _header_for(shape: tuple[int, ...], dtype: np.dtype, grid: Grid) -> Any:
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_sform(grid.stored_affine, grid.space_code)
    header.set_qform(grid.stored_affine, grid.space_code)
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    return header


def _write(path: Path, header: Any, parts: Iterable[np.ndarray]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file, _compressing(file, path) as stream:
        header.write_to(stream)
        for part in parts:
            for planes in np.array_split(part.T, min(len(part.T), 1 + part.nbytes // _CHUNK)):
                stream.write(np.ascontiguousarray(planes).reshape(-1).view(np.uint8).data)


def _compressing(file: Any, path: Path) -> Any:
    return igzip.IGzipFile("", "wb", 2, file, mtime=0) if path.suffix.lower() == ".gz" else nullcontext(file)


def write_mgh(path: Path, values: np.ndarray, grid: Grid) -> None:
    if values.dtype not in (np.uint8, np.int16, np.int32, np.float32):
        converted = values.astype(np.float32 if values.dtype.kind == "f" else np.int32)
        if values.dtype.kind != "f" and not np.array_equal(converted, values):
            raise ValueError("MGZ cannot hold labels beyond 32 bits")
        values = converted
    content = nib.MGHImage(np.atleast_3d(values), grid.stored_affine).to_bytes()
    with replacing(path) as scratch:
        scratch.write_bytes(igzip.compress(content, 3) if path.suffix.lower() == ".mgz" else content)


def _forms_disagree(header: Any, shape: tuple[int, ...]) -> bool:
    sform = header.get_sform()
    used = np.flatnonzero(np.array(shape) > 1)
    sizes = header["pixdim"][1 + used]
    if not np.allclose(np.linalg.norm(sform[:3, used], axis=0), sizes, rtol=1e-3):
        return True
    corners = np.ones((4, 4))
    corners[:3] = np.eye(3, 4) * (np.array([*shape, 1, 1][:4]) - 1)
    return bool(header["qform_code"]) and np.abs((sform - header.get_qform()) @ corners).max() > 0.1 * sizes.min()


def _values(image: Any) -> np.ndarray:
    values = np.asanyarray(image.dataobj)
    return structured_to_unstructured(values) if values.dtype.names else values
