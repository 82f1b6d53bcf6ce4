"""Images, series, label maps and doses through a transform."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import repeat
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...geometry.fields import DenseMap
from ...geometry.volume import Volume
from ...io.images import check_writable, picture, read_image, seg_nrrd, write_image
from ...io.images.directed import directions_for, write_directed
from ...io.images.header import Header
from ...io.images.nifti import is_nifti
from ...registration.resampling import Resampling, check_undirected, is_modulated, modulated, modulation
from ...runs.claims import Place, Record
from ...runs.inputs import Inputs
from ...runs.runner import Runner
from ..gradients import Gradients
from .move import Move
from .series import write_moved_series
from .structures import write_as_segmentation

# Bytes at the peak, for a voxel of the output and for each value that is in memory, as benchmarks/large_apply.py finds.
_PER_VOXEL = {"linear": 24, "nearest": 24, "cubic": 60, "label": 62}
_PER_VALUE = 8
_logger = logging.getLogger(__name__)


@dataclass
class MoveImage(Move):
    """The fields are the arguments of :func:`sitreg_monai.apply_transforms`."""

    header: Header
    labels: bool
    interpolation: str | None
    fill: float | None
    directions: str | None
    modulate: bool | None

    def prepare(self, runner: Runner) -> None:
        self.check_frames(self.header)
        grid = self.output_grid()
        header = self.header.at_spacing(grid.spacing.min())
        if header.grid.ndim != grid.ndim:
            raise InputError(f"{header.name}: is {header.grid.ndim}D, but the transform is {grid.ndim}D")
        is_series = header.kind == "series" and header.channels > 1 and not header.as_labels
        is_directed = header.directions or self.directions not in (None, "none")
        is_read_in_parts = bool(is_nifti(header.name) or header.volumes)
        self._is_streamed = is_series and is_read_in_parts and is_nifti(self.output) and not is_directed
        self.check_memory(header.name, self._bytes_needed(header))
        if not self._is_streamed:
            header = replace(header, load=cache(header.load))
        self.header = header

        self._how = how = Resampling.of(header, self.labels, self.interpolation, self.fill, self.directions)
        if how.is_labels and not self.labels:
            _logger.info(f"{header.name} is a label map, so its values are copied and not blended.")
        if how.directions and (self.chain.volumes or self.writes_dicom):
            raise InputError(
                f"{header.name}: holds vectors or tensors, which suit neither a motion correction nor DICOM"
            )
        self._gradients = Gradients.beside(header, self.output) if is_series and not how.directions else None
        if self._gradients:
            self.inputs = Inputs(self._gradients.files)
        elif self.directions is None and not (how.directions or how.is_labels or self.chain.volumes):
            check_undirected(header, next(self.turning()), grid)
        self._factors = self._modulations()
        self._check_output()

    def place(self) -> Place:
        if names := self._slice_names():
            earlier = [file.name for file in self.output.glob("IM*.dcm") if re.fullmatch(r"IM\d{5}\.dcm", file.name)]
            return Place(self.output, sorted({*names, *earlier}), fills_folder=True)
        if self._gradients:
            return Place.of_file(self.output, *self._gradients.outputs)
        return Place.of_file(self.output)

    def write(self, folder: Path, runner: Runner) -> Record:
        output = folder / self.output.name
        if self._gradients:
            self._gradients.write_turned(folder, self.turning(), self.output_grid())
        if self._writes_segmentation:
            write_as_segmentation(self, self.header, self._how)
        elif self.writes_dicom:
            self._write_dicom([folder / name for name in self._slice_names()] or [output])
        elif self._is_streamed or self.chain.volumes:
            write_moved_series(output, self, self.header, self._how, self._factors)
        else:
            self._write_whole(output)
        return {}

    @property
    def _writes_segmentation(self) -> bool:
        return self._how.is_labels and self.output.suffix.lower() == ".dcm"

    def _bytes_needed(self, header: Header) -> float:
        voxels = self.output_grid().voxels
        values = (header.grid.voxels + voxels) * (1 if self._is_streamed else header.channels)
        return voxels * _PER_VOXEL.get(self.interpolation or "nearest", 0) + values * _PER_VALUE

    def _check_output(self) -> None:
        header = self.header
        if not self.writes_dicom:
            check_writable(self.output)
        elif header.channels > 1 and not self._writes_segmentation:
            raise InputError(f"{header.name}: has {header.channels} values in a voxel; DICOM output takes one")
        elif header.is_dose and self.output.suffix.lower() != ".dcm":
            raise InputError(f"{self.output}: a DICOM dose is one file, whose name ends in .dcm")

    def _slice_names(self) -> list[str]:
        """The files in the output, if that is a folder of DICOM slices."""
        if not self.writes_dicom or self._writes_segmentation or self.header.is_dose:
            return []
        from ...io.images.dicom import writing

        names = writing.slice_names(self.dicom_reference())
        is_one_file = self.output.suffix.lower() == ".dcm" and len(names) == 1
        return [] if is_one_file else names

    def _modulations(self) -> Iterator[np.ndarray | None]:
        """For each volume, the factor that undoes the piling up of an EPI's signal, or ``None``."""
        chain, header, how = self.chain, self.header, self._how
        signal = None if self.inverse else chain.signal
        if not is_modulated(header, how, signal, self.modulate):
            if signal and self.modulate is None and not (how.is_labels or how.directions):
                _logger.info(f"{header.name} is not in the units of the registered EPI, so it is not modulated.")
            return repeat(None)
        _logger.info(f"{header.name} is taken as an EPI's signal, and is modulated where the distortion piled that up.")
        ways = zip(chain.deformations(False), self.turning(), strict=False)
        factors = (modulation(DenseMap(whole, self.output_grid(), header.grid), plain) for whole, plain in ways)
        distorted = next(place for place, link in enumerate(chain.links) if link.signal)
        return factors if any(place > distorted for place in chain.by_volume) else repeat(next(factors))

    def _moved(self, volume: Volume) -> Volume:
        moved = self._how.moved(DenseMap(self.pulling(), self.output_grid(), volume.grid), volume)
        factor = next(self._factors)
        return moved if factor is None else modulated(moved, factor, self._how.fill)

    def _write_whole(self, output: Path) -> None:
        header, how = self.header, self._how
        suffix = output.suffix.lower()
        if how.is_labels and suffix in (".jpg", ".jpeg"):
            raise InputError(f"{self.output}: JPEG would change the labels; use PNG")
        if header.segments and suffix == ".nrrd":
            seg_nrrd.write_like(output, self._moved(read_image(header)), Path(header.name))
            return
        volume = how.read(header)
        moved = self._moved(volume)
        if how.directions:
            stored = directions_for(self.output, header, how.directions)
            write_directed(output, how.turn(moved, header.grid, next(self.turning()), stored), header, stored)
            return
        is_picture = suffix in picture.SUFFIXES
        if volume.values.dtype.kind in "iu" and (volume.is_colour or is_picture):
            limits = np.iinfo(volume.values.dtype)
            if not limits.min <= (how.fill or 0) <= limits.max:
                raise InputError(f"fill: {how.fill} does not fit the {limits.dtype} values of {header.name}")
            moved = replace(moved, values=moved.values.round().clip(limits.min, limits.max).astype(limits.dtype))
        if how.is_labels and header.kind == "colour" and is_picture and not header.as_labels:
            moved = _in_their_colours(moved, header)
        write_image(output, moved, header)

    def _write_dicom(self, files: list[Path]) -> None:
        from ...io.images.dicom import writing
        from ...io.images.dicom.stack import stack_in

        reference = self.dicom_reference()
        source = stack_in(self.header)
        volume = self._how.read(self.header)
        moved = self._moved(volume)
        if source and self.header.is_dose:
            writing.write_dose(files[0], moved, reference, source)
            return
        values = volume.values
        is_whole = values.dtype.kind in "iu" and (self._how.is_labels or int(values.max()) - int(values.min()) > 255)
        writing.write_series(files, moved, reference, source, is_whole)


def _in_their_colours(labels: Volume, source: Header) -> Volume:
    """The way back from the numbers that :func:`read_labels` gives to colours."""
    if labels.values.dtype != np.int64:  # they were all grey
        return labels
    kind = source.load().dtype
    colours = labels.values[..., None] >> 8 * kind.itemsize * np.array([2, 1, 0])
    return replace(labels, values=colours.astype(kind), is_colour=True)
