"""Images, series and doses through a transform."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..io.claims import Claim, Place
from ..io.images import check_writable, picture, write_image
from ..io.images.header import Header
from ..io.images.series import is_nifti
from ..metrics.overlap import labels_in
from ..registration import chosen_interpolation, read_to_resample, resample
from .gradients import Gradients
from .job import Job
from .series import write_moved_series
from .structures import move_label_map


def move_image(job: Job, header: Header, asked: str | None, labels: bool, fill: float | None) -> None:
    grid = job.output_grid()
    header = header.at_spacing(grid.spacing.min())
    if header.grid.ndim != grid.ndim:
        raise InputError(f"{header.name}: is {header.grid.ndim}D, but the transform is {grid.ndim}D")
    interpolation, labels = chosen_interpolation(asked, labels)
    if labels and job.output.suffix.lower() == ".dcm":
        move_label_map(job, header, interpolation, fill)
        return
    is_dose = header.stack is not None and header.stack.tags.get("Modality") == "RTDOSE"
    fill = 0 if fill is None and (labels or is_dose) else fill

    def moved(mapping: DenseMap, volume: Volume, may_be_empty: bool = False) -> Volume:
        return resample(mapping, volume, interpolation, volume.background if fill is None else fill, may_be_empty)

    def moved_whole(volume: Volume) -> Volume:
        return moved(DenseMap(job.pulling(), grid, header.grid), volume)

    def read(source: Header) -> Volume:
        volume = read_to_resample(source, labels)
        if not labels and asked is None and not is_dose and _looks_like_labels(volume):
            warn(header.name, "has a few whole values, which were blended; if it is a label map, pass --labels")
        return volume

    if job.writes_dicom:
        if header.channels > 1:
            raise InputError(f"{header.name}: has {header.channels} values in a voxel; DICOM output takes one")
        volume = read(header)
        _write_dicom(job, volume, moved_whole(volume), header, is_dose)
        return
    check_writable(job.output)
    if labels and job.output.suffix.lower() in (".jpg", ".jpeg"):
        raise InputError(f"{job.output}: JPEG would change the labels; use PNG")
    is_series = header.kind == "series" and header.channels > 1 and not (labels and header.as_labels)
    is_streamed = job.chain.volumes or (is_series and is_nifti(header.name) and is_nifti(job.output))
    gradients = Gradients.beside(header, job.output) if is_series else None
    with job.claim(*(gradients.outputs if gradients else ()), inputs=gradients.files if gradients else ()) as claim:
        output = claim.stage() / job.output.name
        if is_streamed:
            write_moved_series(output, job, header, read, partial(moved, may_be_empty=True))
        else:
            volume = read(header)
            _write_whole(output, volume, moved_whole(volume), header, labels, fill)
        if gradients:
            gradients.write_turned(output.parent, job.chain.deformations(job.inverse), grid)
        elif header.is_directed or _may_be_directed(header):
            holds = "holds" if header.is_directed else "may hold"
            warn(header.name, f"{holds} vectors, tensors or diffusion directions; they are moved, but not rotated")
        claim.commit()


def _write_whole(output: Path, volume: Volume, moved: Volume, header: Header, labels: bool, fill: float | None) -> None:
    is_picture = output.suffix.lower() in picture.SUFFIXES
    if volume.channels > 1 and not volume.is_colour and not header.is_directed:
        is_series = header.kind == "series"
        loss = "volumes are written without their times" if is_series else "channels are written as a further axis"
        warn(header.name, f"its {volume.channels} {loss}")
    if volume.values.dtype.kind in "iu" and (volume.is_colour or is_picture):
        limits = np.iinfo(volume.values.dtype)
        if not limits.min <= (fill or 0) <= limits.max:
            raise InputError(f"fill: {fill} does not fit the {limits.dtype} values of {header.name}")
        moved = replace(moved, values=moved.values.round().clip(limits.min, limits.max).astype(limits.dtype))
    if labels and header.kind == "colour" and is_picture and not header.as_labels:
        moved = _in_their_colours(moved, header)
    write_image(output, moved)


def _write_dicom(job: Job, volume: Volume, moved: Volume, header: Header, is_dose: bool) -> None:
    from ..io.images.dicom import writing

    reference = job.dicom_reference()
    names = writing.slice_names(reference)
    is_whole = volume.values.dtype.kind in "iu" and int(volume.values.max()) - int(volume.values.min()) > 255
    if job.output.suffix.lower() == ".dcm" and (is_dose or len(names) == 1):
        with job.claim():
            if header.stack and is_dose:
                writing.write_dose(job.output, moved, reference, header.stack)
            else:
                writing.write_series([job.output], moved, reference, header.stack, is_whole)
        return
    if is_dose:
        raise InputError(f"{job.output}: a DICOM dose is one file, whose name ends in .dcm")
    earlier = [file.name for file in job.output.glob("IM*.dcm") if re.fullmatch(r"IM\d{5}\.dcm", file.name)]
    place = Place(job.output, sorted({*names, *earlier}), fills_folder=True)
    with Claim(place, job.overwrite, inputs=job.inputs) as claim:
        folder = claim.stage()
        writing.write_series([folder / name for name in names], moved, reference, header.stack, is_whole)
        claim.commit()


def _may_be_directed(header: Header) -> bool:
    """FSL and MRtrix do not mark their vectors and tensors, which unlike most series have negative values."""
    return header.kind == "series" and header.channels in (3, 6, 9) and bool((header.load() < 0).any())


def _in_their_colours(labels: Volume, source: Header) -> Volume:
    """The way back from the numbers that :func:`read_labels` gives to colours."""
    if labels.values.dtype != np.int64:  # they were all grey
        return labels
    kind = source.load().dtype
    colours = labels.values[..., None] >> 8 * kind.itemsize * np.array([2, 1, 0])
    return replace(labels, values=colours.astype(kind), is_colour=True)


def _looks_like_labels(volume: Volume) -> bool:
    """Whole numbers, which are few or lie in flat patches."""
    values = volume.values
    if volume.channels > 1 or not np.isfinite(values).all() or (values != np.round(values)).any():
        return False
    shown = values[..., 1:] != values.flat[0]
    return 1 < (count := len(labels_in(values))) <= 32 or (
        1 < count < 3000 and (np.diff(values)[shown] == 0).mean() > 0.7
    )
