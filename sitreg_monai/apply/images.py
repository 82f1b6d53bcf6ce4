"""Images, series, label maps and doses through a transform."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import repeat
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry import Grid
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..io.claims import Claim, Place
from ..io.images import check_writable, picture, read_image, seg_nrrd, write_image
from ..io.images.directed import directions_for, write_directed
from ..io.images.header import Header
from ..io.images.nifti import is_nifti
from ..registration import Resampling, check_undirected, is_modulated, modulated, modulation
from .gradients import Gradients
from .job import Job
from .series import write_moved_series
from .structures import move_label_map

# Bytes at the peak, for a voxel of the output and for each value that is in memory, as benchmarks/large_apply.py finds.
_PER_VOXEL = {"linear": 24, "nearest": 24, "cubic": 60, "label": 62}
_PER_VALUE = 8
_logger = logging.getLogger(__name__)


def move_image(
    job: Job,
    header: Header,
    labels: bool,
    interpolation: str | None,
    fill: float | None,
    directions: str | None,
    modulate: bool | None,
) -> None:
    """The arguments are those of :func:`sitreg_monai.apply_transforms`."""
    grid = job.output_grid()
    header = header.at_spacing(grid.spacing.min())
    if header.grid.ndim != grid.ndim:
        raise InputError(f"{header.name}: is {header.grid.ndim}D, but the transform is {grid.ndim}D")
    is_series = header.kind == "series" and header.channels > 1 and not header.as_labels
    can_stream = is_series and is_nifti(job.output) and bool(is_nifti(header.name) or header.volumes)
    can_stream = can_stream and not header.directions and directions in (None, "none")
    job.check_memory(header.name, _bytes_needed(header, grid, interpolation or "nearest", can_stream))
    header = header if can_stream else replace(header, load=cache(header.load))

    how = Resampling.of(header, labels, interpolation, fill, directions)
    if how.is_labels and not labels:
        _logger.info(f"{header.name} is a label map, so its values are copied and not blended.")
    if how.directions and (job.chain.volumes or job.writes_dicom):
        raise InputError(f"{header.name}: holds vectors or tensors, which suit neither a motion correction nor DICOM")
    gradients = Gradients.beside(header, job.output) if is_series and not how.directions else None
    if directions is None and not (how.directions or how.is_labels or gradients or job.chain.volumes):
        check_undirected(header, next(job.turning()), grid)
    factors = _modulations(job, header, how, modulate)

    if how.is_labels and job.output.suffix.lower() == ".dcm":
        move_label_map(job, header, how)
    elif job.writes_dicom:
        _write_dicom(job, header, how, factors)
    else:
        check_writable(job.output)
        with job.claim(*(gradients.outputs if gradients else ()), inputs=gradients.files if gradients else ()) as claim:
            output = claim.stage() / job.output.name
            if gradients:
                gradients.write_turned(output.parent, job.turning(), grid)
            if can_stream or job.chain.volumes:
                write_moved_series(output, job, header, how, factors)
            else:
                _write_whole(output, job, header, how, factors)
            claim.commit()


def _bytes_needed(header: Header, grid: Grid, interpolation: str, is_streamed: bool) -> float:
    channels = 1 if is_streamed else header.channels
    return grid.voxels * _PER_VOXEL.get(interpolation, 0) + (header.grid.voxels + grid.voxels) * channels * _PER_VALUE


def _modulations(job: Job, header: Header, how: Resampling, asked: bool | None) -> Iterator[np.ndarray | None]:
    """For each volume, the factor that undoes the piling up of an EPI's signal, or ``None``."""
    chain = job.chain
    signal = None if job.inverse else chain.signal
    if not is_modulated(header, how, signal, asked):
        if signal and asked is None and not (how.is_labels or how.directions):
            _logger.info(f"{header.name} is not in the units of the registered EPI, so it is not modulated.")
        return repeat(None)
    _logger.info(f"{header.name} is taken as an EPI's signal, and is modulated where the distortion piled that up.")
    ways = zip(chain.deformations(False), job.turning(), strict=False)
    factors = (modulation(DenseMap(whole, job.output_grid(), header.grid), plain) for whole, plain in ways)
    distorted = next(place for place, link in enumerate(chain.links) if link.signal)
    return factors if any(place > distorted for place in chain.by_volume) else repeat(next(factors))


def _moved(job: Job, volume: Volume, how: Resampling, factors: Iterator[np.ndarray | None]) -> Volume:
    moved = how.moved(DenseMap(job.pulling(), job.output_grid(), volume.grid), volume)
    factor = next(factors)
    return moved if factor is None else modulated(moved, factor, how.fill)


def _write_whole(output: Path, job: Job, header: Header, how: Resampling, factors: Iterator[np.ndarray | None]) -> None:
    suffix = output.suffix.lower()
    if how.is_labels and suffix in (".jpg", ".jpeg"):
        raise InputError(f"{job.output}: JPEG would change the labels; use PNG")
    if header.segments and suffix == ".nrrd":
        seg_nrrd.write_like(output, _moved(job, read_image(header), how, factors), Path(header.name))
        return
    volume = how.read(header)
    moved = _moved(job, volume, how, factors)
    if how.directions:
        stored = directions_for(job.output, header, how.directions)
        write_directed(output, how.turn(moved, header.grid, next(job.turning()), stored), header, stored)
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


def _write_dicom(job: Job, header: Header, how: Resampling, factors: Iterator[np.ndarray | None]) -> None:
    from ..io.images.dicom import writing

    if header.channels > 1:
        raise InputError(f"{header.name}: has {header.channels} values in a voxel; DICOM output takes one")
    reference = job.dicom_reference()
    names = writing.slice_names(reference)
    volume = how.read(header)
    moved = _moved(job, volume, how, factors)
    is_whole = volume.values.dtype.kind in "iu" and (
        how.is_labels or int(volume.values.max()) - int(volume.values.min()) > 255
    )
    is_one_file = job.output.suffix.lower() == ".dcm"
    if header.stack and header.is_dose:
        if not is_one_file:
            raise InputError(f"{job.output}: a DICOM dose is one file, whose name ends in .dcm")
        with job.claim():
            writing.write_dose(job.output, moved, reference, header.stack)
    elif is_one_file and len(names) == 1:
        with job.claim():
            writing.write_series([job.output], moved, reference, header.stack, is_whole)
    else:
        earlier = [file.name for file in job.output.glob("IM*.dcm") if re.fullmatch(r"IM\d{5}\.dcm", file.name)]
        place = Place(job.output, sorted({*names, *earlier}), fills_folder=True)
        with Claim(place, job.overwrite, inputs=job.inputs) as claim:
            folder = claim.stage()
            writing.write_series([folder / name for name in names], moved, reference, header.stack, is_whole)
            claim.commit()


def _in_their_colours(labels: Volume, source: Header) -> Volume:
    """The way back from the numbers that :func:`read_labels` gives to colours."""
    if labels.values.dtype != np.int64:  # they were all grey
        return labels
    kind = source.load().dtype
    colours = labels.values[..., None] >> 8 * kind.itemsize * np.array([2, 1, 0])
    return replace(labels, values=colours.astype(kind), is_colour=True)
