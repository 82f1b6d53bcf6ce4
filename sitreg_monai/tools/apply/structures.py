"""Structure sets and segmentations through a transform, each structure on its own so that overlaps survive."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...geometry import Deformation, Grid
from ...geometry.contours import outlines
from ...geometry.grid import flip_lps_ras
from ...geometry.segments import Patch, Segment, Slices, around, carried, landing, patches_on
from ...geometry.volume import Volume
from ...io.files import reading
from ...io.images import check_writable, read_labels, seg_nrrd, write_image
from ...io.images.header import Header
from ...io.images.structures import Structures, StructuresHeader
from ...metrics.overlap import labels_in
from ...registration.resampling import Resampling, nothing_reached
from ...runs.claims import Record
from ...runs.runner import Runner
from .move import Move

_logger = logging.getLogger(__name__)


@dataclass
class MoveStructures(Move):
    """The fields are the arguments of :func:`sitreg_monai.apply_transforms`."""

    header: StructuresHeader
    labels: bool
    interpolation: str | None
    fill: float | None

    def prepare(self, runner: Runner) -> None:
        name = self.header.name
        structures = self.header.structures
        self.check_frames(self.header)
        if self.fill or self.interpolation not in (None, "nearest", "label", *["linear"] * structures.is_fractional):
            raise InputError(f"{name}: holds structures, which take no --fill, and nearest or label to interpolate")
        if self.chain.ndim != 3:
            raise InputError(f"{name}: holds structures, which need a 3D transform")
        if not self._writes_contours:  # anything else may hold every structure on the whole grid
            per_voxel = 16 + len(structures.segments) * (4 if self._keeps_shares else 1)
            self.check_memory(name, self.output_grid().voxels * per_voxel)

    def write(self, folder: Path, runner: Runner) -> Record:
        structures = self.header.structures
        is_smooth = self.interpolation == "label" or (self._keeps_shares and self.interpolation != "nearest")
        with reading(self.header.name, "DICOM structures"):
            if self._writes_contours:
                _write_contours(self, structures)
            elif self.output.suffix.lower() == ".dcm":
                _write_segmentation(self, structures, is_smooth, self._keeps_shares)
            else:
                _write_on_grid(self, structures, is_smooth, self._keeps_shares)
        return {}

    @property
    def _writes_contours(self) -> bool:
        return self.output.suffix.lower() == ".dcm" and "ROIContourSequence" in self.header.structures.tags

    @property
    def _keeps_shares(self) -> bool:
        return self.header.structures.is_fractional and not self.labels and self.interpolation != "label"


def write_as_segmentation(job: Move, header: Header, how: Resampling) -> None:
    """Write a label map as a DICOM segmentation."""
    if how.fill or header.grid.ndim != 3:
        raise InputError(f"{job.output}: a DICOM segmentation takes a 3D label map, and no --fill")
    segments = header.segments or _numbered_segments(read_labels(header))
    _write_segmentation(job, Structures(header.name, segments, {}), how.interpolation == "label", False)


def _numbered_segments(labels: Volume) -> list[Segment]:
    def shares(label: int, _: Grid | None) -> Volume | None:
        return around(Volume((labels.values == label).view(np.uint8), labels.grid))

    return [Segment(label, f"Label {label}", partial(shares, label)) for label in labels_in(labels.values) if label]


def _write_on_grid(job: Move, structures: Structures, is_smooth: bool, keeps_shares: bool) -> None:
    check_writable(job.output)
    grid = job.output_grid()
    is_layered = job.output.name.lower().endswith(".seg.nrrd")
    patches = _patches(job, structures, Slices.of(grid), is_smooth, keeps_shares and not is_layered)
    if is_layered:
        seg_nrrd.write_segments(job.output, structures.segments, patches, grid)
    elif keeps_shares:
        shares = np.zeros((*grid.shape, len(structures.segments)), np.float32)
        for number, box, values in patches:
            shares[..., list(structures.names).index(number)][box] = values
        write_image(job.output, Volume(shares[..., 0] if shares.shape[-1] == 1 else shares, grid, structures.name))
    else:
        write_image(job.output, structures.merged(patches, grid))


def _write_segmentation(job: Move, structures: Structures, is_smooth: bool, keeps_shares: bool) -> None:
    from ...io.images.dicom.writing_structures import write_segmentation

    reference = job.dicom_reference()
    patches = _patches(job, structures, reference.slices, is_smooth, keeps_shares)
    write_segmentation(job.output, structures.segments, patches, reference, structures.tags)


def _patches(job: Move, structures: Structures, slices: Slices, is_smooth: bool, keeps_shares: bool) -> list[Patch]:
    patches = patches_on(slices, structures.segments, job.pulling(), job.start, is_smooth, keeps_shares)
    _check_arrived(job, structures, [patch.number for patch in patches])
    if not patches:
        raise InputError(f"{structures.name}: is empty")
    return patches


def _write_contours(job: Move, structures: Structures) -> None:
    from ...io.images.dicom.structure_set import contours_of, is_closed, points_of
    from ...io.images.dicom.writing_structures import Contour, write_structure_set

    reference = job.dicom_reference()
    pulling = job.pulling()
    entries = {int(entry.ReferencedROINumber): entry for entry in structures.tags.ROIContourSequence}
    contours: dict[int, list[Any]] = {}
    for segment in structures.segments:
        shares = segment.shares(job.start)
        traced = _traced(segment, shares, pulling, reference.slices) if shares else []
        contours[segment.number] = [Contour("CLOSED_PLANAR", points, index) for index, points in traced]
        for line in (x for x in contours_of(entries.get(segment.number, {})) if not is_closed(x)):
            kind = "POINT" if line.ContourGeometricType == "POINT" else "OPEN_NONPLANAR"
            contours[segment.number].append(Contour(kind, job.pushed(flip_lps_ras(points_of(line)), structures.name)))
    _check_arrived(job, structures, [number for number, own in contours.items() if own])
    write_structure_set(job.output, structures.segments, contours, reference, structures.tags)


def _traced(segment: Segment, shares: Volume, pulling: Deformation, slices: Slices) -> list[tuple[int, np.ndarray]]:
    """RAS polygons with the index of their slice. They are as fine as the structure, whatever the scan's pixels."""
    if not (box := landing(shares, pulling, slices)):
        return []
    fine = slices.cropped(box).with_cells(shares.grid.spacing[0] / slices.grid.spacing[:2])
    values = carried(shares, pulling, fine, smooth=True)
    thickness = np.gradient(slices.heights)[box[2]] if len(slices.heights) > 1 else 1
    before = shares.values.sum() * abs(np.linalg.det(shares.grid.affine)) / 1000
    after = (values.sum(axis=(0, 1)) * thickness).sum() * abs(np.linalg.det(fine.grid.affine)) / 1000
    _logger.info(f"{segment.name}: {before:.4g} ml before, {after:.4g} ml after.")
    return [
        (box[2].start + index, fine.grid.to_world(np.insert(polygon, 2, height, axis=1)))
        for index, height in enumerate(fine.heights)
        for polygon in outlines(values[:, :, index])
    ]


def _check_arrived(job: Move, structures: Structures, arrived: Sequence[int]) -> None:
    lost = [x.name for x in structures.segments if x.number not in arrived and x.shares(job.start)]
    if lost and not arrived:
        raise nothing_reached(structures.name)
    if lost:
        warn(structures.name, f"these structures lie outside the output, or between its voxels: {', '.join(lost)}")
