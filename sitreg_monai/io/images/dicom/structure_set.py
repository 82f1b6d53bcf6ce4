"""The contours of a radiotherapy structure set (RTSTRUCT), as structures that fill voxels."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ....geometry import Grid
from ....geometry.contours import area, coverage
from ....geometry.segments import Segment
from ....geometry.volume import Volume
from ..header import Header
from ..structures import Structures, chosen_segments
from .planes import Planes, slice_spacing

_CONTOUR_DATA = 0x30060050
_PIXELS_ACROSS = 40  # a structure's typical section, on its own grid
_MOST_PIXELS_ACROSS = 1024  # its whole extent


def open_structure_set(path: Path, tags: Any, choice: str | None) -> Header:
    if "ROIContourSequence" not in tags or ("RTROIObservationsSequence" not in tags and _ends_early(tags)):
        raise ValueError("it is truncated")
    entries = {int(entry.ReferencedROINumber): entry for entry in tags.ROIContourSequence}
    polygons = {number: [points_of(x) for x in contours_of(entry) if is_closed(x)] for number, entry in entries.items()}
    everything = [polygon for own in polygons.values() for polygon in own]
    axes = _axes(everything)
    heights = np.array([(polygon @ axes[:, 2]).mean() for polygon in everything])
    segments = []
    for roi in tags.StructureSetROISequence:
        number = int(roi.ROINumber)
        shares = partial(_shares, polygons.get(number, []), axes, heights)
        colour = entries[number].get("ROIDisplayColor") if number in entries else None
        segments.append(Segment(number, str(roi.get("ROIName", "")), shares, colour and [int(x) for x in colour]))
    frames = {roi.get("ReferencedFrameOfReferenceUID") for roi in tags.StructureSetROISequence} - {None}
    if len(frames) > 1:
        raise ValueError("its structures lie in several frames of reference; export those of one scan")
    grid = _whole_grid(everything, axes, heights) if everything else Grid.of_indices((2, 2, 2))
    structures = Structures(str(path), chosen_segments(path, segments, choice), tags)
    return structures.header(replace(grid, frame_of_reference=next(iter(frames), None)))


def contours_of(entry: Any) -> list[Any]:
    return [contour for contour in entry.get("ContourSequence") or () if contour.get_item(_CONTOUR_DATA).value]


def is_closed(contour: Any) -> bool:
    return contour.ContourGeometricType.startswith("CLOSED")


def points_of(contour: Any) -> np.ndarray:
    """``(N, 3)`` in LPS. pydicom would take ten times as long to convert the numbers one by one."""
    stored = contour.get_item(_CONTOUR_DATA).value
    numbers = np.array(stored.strip(b"\0 ").split(b"\\") if isinstance(stored, bytes) else stored, float)
    if len(numbers) % 3 or len(numbers) < 3 * int(contour.get("NumberOfContourPoints") or 0):
        raise ValueError("it is truncated or damaged")
    return numbers.reshape(-1, 3)


def _ends_early(tags: Any) -> bool:
    """The observations come after the contours, so a file that lacks them and some contours was cut."""
    return len(tags.ROIContourSequence) < len(tags.StructureSetROISequence)


def _axes(polygons: list[np.ndarray]) -> np.ndarray:
    """Unit columns in LPS, of which the last is the normal that all polygons share."""
    centred = np.concatenate([np.zeros((1, 3)), *(polygon - polygon.mean(axis=0) for polygon in polygons)])
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0] if centred.any() else np.eye(3)[2]
    if np.abs(centred @ normal).max() > 0.5:
        raise ValueError("its contours do not lie in parallel planes")
    normal *= np.sign(normal[np.abs(normal).argmax()])
    second = np.cross(normal, np.eye(3)[int(np.abs(normal).argmax() == 0)])
    second /= np.linalg.norm(second)
    return np.column_stack([np.cross(second, normal), second, normal])


def _shares(polygons: list[np.ndarray], axes: np.ndarray, heights: np.ndarray, drawn_on: Grid | None) -> Volume | None:
    """``heights`` are those of all the file's contours, which tell best how far apart the slices lie."""
    polygons = [polygon @ axes for polygon in polygons]
    total = sum(area(polygon[:, :2]) for polygon in polygons)
    if not total:
        return None
    planes = Planes.at(heights, slice_spacing(drawn_on, axes[:, 2]))
    own = planes.index_of(np.array([polygon[:, 2].mean() for polygon in polygons]))
    vertices = np.concatenate(polygons)[:, :2]
    extent = np.ptp(vertices, axis=0)
    pixel = max(min(np.sqrt(total / len(polygons)) / _PIXELS_ACROSS, 1.0), extent.max() / _MOST_PIXELS_ACROSS)
    corner = vertices.min(axis=0) - 1.5 * pixel
    shape = (np.ceil(extent / pixel).astype(int) + 4).tolist()
    start, of_slices = planes.stacked(own.min(), own.max())
    shares = np.zeros((*shape, len(of_slices) + 2), np.float32)
    for plane in np.unique(own):
        drawn = [(polygons[index][:, :2] - corner) / pixel for index in np.flatnonzero(own == plane)]
        shares[:, :, 1 + np.flatnonzero(of_slices == plane)] = coverage(drawn, shape)[..., None]
    origin = axes @ [*corner, start - planes.step]
    return Volume(shares, Grid.from_lps(shares.shape, origin, axes * [pixel, pixel, planes.step]))


def _whole_grid(polygons: list[np.ndarray], axes: np.ndarray, heights: np.ndarray) -> Grid:
    """For a structure set that is read without its image."""
    vertices = (np.concatenate(polygons) @ axes)[:, :2]
    extent = np.ptp(vertices, axis=0).clip(min=1)
    pixel = min(extent.max() / 256, 1.0)
    planes = Planes.at(heights, None)
    start, of_slices = planes.stacked(0, len(planes.heights) - 1)
    shape = [*(np.ceil(extent / pixel).astype(int) + 2), len(of_slices) + 2]
    origin = axes @ [*(vertices.min(axis=0) - pixel / 2), start - planes.step]
    return Grid.from_lps(shape, origin, axes * [pixel, pixel, planes.step])
