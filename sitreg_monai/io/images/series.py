"""The volumes of a series, read one at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError, warn
from ...geometry import Grid
from ...geometry.volume import Volume
from ..files import PathLike
from . import image_files, nifti, open_as_stored, read_image
from .header import Header
from .nifti import is_nifti
from .structures import structures_in


@dataclass(frozen=True)
class Series:
    """The volumes of all ``files`` in turn, each with one of the ``grids``. Messages count them from 0."""

    name: str
    files: Sequence[Path]
    grids: Sequence[Grid]

    @classmethod
    def of(cls, name: str, files: Sequence[PathLike]) -> "Series":
        headers = [open_as_stored(file) for file in files]
        for header in headers:
            check_no_gradients(header)
            if header.directions or structures_in(header):
                raise InputError(f"{header.name}: holds vectors, tensors or structures, and not a series of scans")
            if header.grid.ndim != headers[0].grid.ndim:
                raise InputError(f"{header.name}: is {header.grid.ndim}D, unlike {headers[0].name}")
        if any(header.kind == "colour" for header in headers):
            warn(name, "is in colour, and is turned to grey")
        grids = [x.grid for header in headers for x in header.volumes or [header] * header.in_grey().channels]
        if len(grids) < 2:
            raise InputError(
                f"{name}: is a single image, and a series needs two or more. If its slices are the frames of a 2D "
                "series, store them as X × Y × 1 × T, or give a file for each"
            )
        return cls(name, [Path(file) for file in files], grids)

    def __len__(self) -> int:
        return len(self.grids)

    def __iter__(self) -> Iterator[Volume]:
        for file in self.files:
            yield from map(read_image, each_volume(open_as_stored(file).in_grey()))

    def stored_files(self) -> list[Path]:
        return [stored for file in self.files for stored in image_files(file)]


def each_volume(header: Header) -> Iterator[Header]:
    """Only NIfTI and DICOM are never whole in memory."""
    if header.channels == 1 or header.volumes:
        yield from header.volumes or [header]
        return
    if is_nifti(header.name):
        arrays = nifti.each_volume(Path(header.name))
    else:
        arrays = (volume.values for volume in read_image(header).split())
    for index, values in enumerate(arrays):
        yield Header(f"{header.name}, volume {index}", header.grid, values.view)


def check_no_gradients(header: Header) -> None:
    if header.has_gradients:
        raise InputError(
            f"{header.name}: keeps its diffusion directions in its header, where they would be lost. Convert it to "
            "NIfTI with a .bvec file, by dcm2niix or DWIConvert; that table is then turned with the volumes"
        )


def in_natural_order(files: Sequence[Path]) -> list[Path]:
    """With ``2`` before ``10``."""
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(20), file.name))
