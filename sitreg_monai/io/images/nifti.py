"""NIfTI and MGZ files, through nibabel. ISA-L compresses them, several times faster than zlib."""

import itertools
import math
import os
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
from ...geometry.directions import Directions, fsl_steps
from ...geometry.grid import flip_lps_ras
from ..files import PathLike, reading, replacing, write_bytes
from .header import Header, spatial_shape

SUFFIXES = (".nii", ".nii.gz")
_MILLIMETRES = MappingProxyType({1: 1000.0, 3: 0.001})  # by NIfTI's unit code: metres, micrometres
_IsalError: Any = isal_zlib.IsalError  # its stub does not say that it is an exception
_CHUNK = 1 << 22
_SECONDS = MappingProxyType({0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6})  # by NIfTI's unit code; the others are no times
_SCANNER = 1  # NIfTI's code for that world
# NIfTI's intents. ITK keeps vectors in LPS, and ANTs, DTI-TK and DIPY keep tensors along the voxel axes.
LABELS = 1002
_NAMED_LABELS = 1003
DIRECTED = MappingProxyType(
    {1004: ("full", "voxel"), 1005: ("lower", "voxel"), 1006: ("vectors", "ras"), 1007: ("vectors", "lps")}
)
_CIFTI = range(3000, 3100)
_OF_A_SERIES = ("toffset", "intent_code", "intent_p1", "intent_p2", "intent_p3")
_OF_ITS_SLICES = ("dim_info", "slice_code", "slice_start", "slice_end", "slice_duration")


def is_nifti(path: PathLike) -> bool:
    return str(path).lower().endswith(SUFFIXES) and not os.path.isdir(path)  # noqa: PTH112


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
    channels = int(math.prod(image.shape[3:])) * (len(colours) if colours else 1)
    header = Header(name, grid, lambda: _values(image), channels, "series", time_step=_time_step(image))
    intent = int(image.header["intent_code"]) if isinstance(image.header, nib.Nifti1Header) else 0
    if intent in DIRECTED:
        layout, frame = DIRECTED[intent]
        return replace(header, directions=Directions.if_possible(layout, channels, frame, grid))
    return replace(header, is_labels=intent in (LABELS, _NAMED_LABELS))


def _time_step(image: Any) -> float | None:
    header = image.header
    if len(image.shape) != 4:
        return None
    if isinstance(image, nib.MGHImage):
        return float(header["tr"]) / 1000 or None
    unit = int(header["xyzt_units"]) & 56 if isinstance(header, nib.Nifti1Header) else 0
    return float(header["pixdim"][4]) * _SECONDS.get(unit, 0.0) or None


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
    grid = replace(grid, space_code=space_code(header["sform_code"], header["qform_code"]))
    if in_itk := _in_itk(header, shape, grid):
        warn(
            name,
            "its sform disagrees with its qform or voxel size. The sform is used here. ITK and FSL read the header "
            "differently, so their transforms are read and written as they place the image",
        )
    return replace(grid, in_itk=in_itk, fsl_steps=_in_fsl(header, grid, unplaced))


def _in_itk(header: Any, shape: tuple[int, ...], grid: Grid) -> Grid | None:
    """Where ITK 5 places the file, if that is elsewhere.

    It takes the voxel sizes from pixdim. It prefers the qform, unless the sform is the scanner's and has no shear.
    """
    if not header["sform_code"] or not _forms_disagree(header, shape):
        return None
    takes_sform = not grid.is_sheared and (header["sform_code"] == _SCANNER or not header["qform_code"])
    if not takes_sform and not header["qform_code"]:  # ITK cannot read it
        return None
    affine = header.get_sform() if takes_sform else header.get_qform()
    used = np.flatnonzero(np.array(shape) > 1)
    affine[:3, used] *= header["pixdim"][1 + used] / np.linalg.norm(affine[:3, used], axis=0)
    placed = Grid.from_3d(shape, in_millimetres(affine, header["xyzt_units"]))
    return None if placed.matches(grid) else replace(placed, space_code=grid.space_code)


def _in_fsl(header: Any, grid: Grid, unplaced: bool) -> tuple[float, ...] | None:
    """FSL takes pixdim as it stands, whatever its unit. An image with neither form counts as left-handed."""
    usual = fsl_steps(grid)
    steps = np.abs(header["pixdim"][1:4]) * [1 if unplaced else np.sign(usual[0]), 1, 1]
    return None if not steps.all() or np.allclose(steps, usual, rtol=1e-5) else tuple(steps.tolist())


def space_code(sform_code: Any, qform_code: Any) -> int:
    return int(sform_code) or int(qform_code) or 1


def default_placement(pixdim: Any) -> np.ndarray:
    """Where ITK puts a file with neither qform nor sform."""
    return flip_lps_ras(np.diag([*pixdim[1:4], 1.0]))


def in_millimetres(affine: np.ndarray, xyzt_units: Any) -> np.ndarray:
    return np.diag([_MILLIMETRES.get(int(xyzt_units) % 8, 1.0)] * 3 + [1.0]) @ affine


def write_nifti(path: Path, values: np.ndarray, grid: Grid, intent: int = 0, time_step: float | None = None) -> None:
    _write(path, _header_for(values.shape, values.dtype, grid, intent, time_step), [values])


def write_in_parts(path: Path, parts: Iterable[np.ndarray], shape: tuple[int, ...], grid: Grid, intent: int) -> None:
    """The float32 ``parts`` lie along the last axis of ``shape``."""
    _write(path, _header_for(shape, np.dtype(np.float32), grid, intent), parts)


def each_volume(path: Path) -> Iterator[np.ndarray]:
    """Those of a series, read one at a time."""
    with reading(path, "an image"), opened(path, verify=True) as image:
        for index in np.ndindex(image.shape[:2:-1]):
            yield np.array(image.dataobj[(..., *index[::-1])])


def write_series(path: Path, volumes: Iterator[np.ndarray], grid: Grid, count: int, like: Header) -> None:
    """The ``count`` volumes take the place of those of ``like``, whose further axes and times are kept."""
    first = next(volumes)
    shape = (*grid.stored_shape, 1)[:3] + (count,)
    header = _header_for(shape, first.dtype, grid, LABELS * like.is_labels, like.time_step)
    if is_nifti(like.name) and like.channels > 1:
        with opened(Path(like.name)) as image:
            _copy_timing(image, header)
    _write(path, header, (_as_type(volume, first.dtype) for volume in itertools.chain([first], volumes)))


def _copy_timing(image: Any, header: Any) -> None:
    """The slices' times hold only on the same grid."""
    old = image.header
    shape = header.get_data_shape()
    if math.prod(image.shape[3:]) == shape[3]:
        header.set_data_shape(shape[:3] + image.shape[3:])
    header["pixdim"][4:] = old["pixdim"][4:]
    header["xyzt_units"] = header["xyzt_units"] & 7 | old["xyzt_units"] & ~np.uint8(7)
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


def _header_for(
    shape: tuple[int, ...], dtype: np.dtype, grid: Grid, intent: int = 0, time_step: float | None = None
) -> Any:
    """Its two forms differ as those of the grid's own file do, so that every tool places the two alike."""
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_sform(grid.stored_affine, grid.space_code)
    header.set_qform((grid.in_itk or grid).stored_affine, grid.space_code)
    header.set_xyzt_units("mm", "sec" if time_step else None)
    header.set_slope_inter(1, 0)
    header["intent_code"] = intent
    header["pixdim"][4] = time_step or 1
    if intent in DIRECTED and DIRECTED[intent][0] != "vectors":
        size = 3 if shape[-1] > 4 else 2
        header["intent_p1"] = size
        header["intent_p2"] = size * (DIRECTED[intent][0] == "full")
    return header


def _write(path: Path, header: Any, parts: Iterable[np.ndarray]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file, _compressing(file, path) as stream:
        header.write_to(stream)
        for part in parts:
            for planes in np.array_split(part.T, min(len(part.T), 1 + part.nbytes // _CHUNK)):
                stream.write(np.ascontiguousarray(planes).reshape(-1).view(np.uint8).data)


def _compressing(file: Any, path: Path) -> Any:
    return igzip.IGzipFile("", "wb", 2, file, mtime=0) if path.suffix.lower() == ".gz" else nullcontext(file)


def write_mgh(path: Path, values: np.ndarray, grid: Grid, time_step: float | None) -> None:
    if values.dtype not in (np.uint8, np.int16, np.int32, np.float32):
        converted = values.astype(np.float32 if values.dtype.kind == "f" else np.int32)
        if values.dtype.kind != "f" and not np.array_equal(converted, values):
            raise ValueError("MGZ cannot hold labels beyond 32 bits")
        values = converted
    image = nib.MGHImage(np.atleast_3d(values), grid.stored_affine)
    image.header["tr"] = 1000 * (time_step or 0)
    content = image.to_bytes()
    write_bytes(path, igzip.compress(content, 3) if path.suffix.lower() == ".mgz" else content)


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
