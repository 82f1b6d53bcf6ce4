"""The contours of a radiotherapy structure set (RTSTRUCT), as structures that fill voxels."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ....geometry import Grid
from ....geometry.contours import area, between, coverage
from ....geometry.segments import Segment
from ....geometry.volume import Volume
from ..header import Header
from ..structures import Structures, chosen_segments
from .planes import Planes, slice_spacing

_CONTOUR_DATA = 0x30060050
_PIXELS_ACROSS = 40  # a structure's typical section, on its own grid
_MOST_PIXELS_ACROSS = 1024  # its whole extent
_LEAST_FIT = 0.7  # of a section, that lies within the next if both are of one body
_MOST_UNEVEN = 3.1  # times; of the gaps on the two sides of a section, where slices are skipped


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
        cancel = any(x.ContourGeometricType.endswith("XOR") for x in contours_of(entries.get(number, {})))
        shares = partial(_shares, polygons.get(number, []), cancel, axes, heights)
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
    """``INTERPOLATED_PLANAR`` is not in the standard, but planning systems export it."""
    kind = contour.ContourGeometricType
    if not kind.startswith(("CLOSED", "INTERPOLATED", "OPEN", "POINT")):
        raise ValueError(f"it has contours of the unknown type {kind}")
    return kind.startswith(("CLOSED", "INTERPOLATED"))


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


def _shares(
    polygons: list[np.ndarray], cancel: bool, axes: np.ndarray, heights: np.ndarray, drawn_on: Grid | None
) -> Volume | None:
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
    sections = {}
    for plane in np.unique(own).tolist():
        drawn = [(polygons[index][:, :2] - corner) / pixel for index in np.flatnonzero(own == plane)]
        sections[plane] = coverage(drawn, shape, cancel)
        shares[:, :, 1 + np.flatnonzero(of_slices == plane)] = sections[plane][..., None]
    levels = start + planes.step * np.arange(len(of_slices))
    for below, above in _skipping(planes, sections):
        skipped = np.flatnonzero((levels > planes.ends[below]) & (levels < planes.starts[above]))
        places = np.interp(levels[skipped], planes.heights[[below, above]], [0, 1])
        shares[:, :, 1 + skipped] = between(sections[below], sections[above], places)
    origin = axes @ [*corner, start - planes.step]
    return Volume(shares, Grid.from_lps(shares.shape, origin, axes * [pixel, pixel, planes.step]))


def _skipping(planes: Planes, sections: dict[int, np.ndarray]) -> list[tuple[int, int]]:
    """The pairs of a structure's planes between which slices were skipped in drawing it.

    A lone section that has a like one above and below it, about equally far away, is a sign of that. Any other gap
    is one in the anatomy.
    """
    gaps = [
        (below, above)
        for below, above in pairwise(sections)
        if planes.starts[above] - planes.ends[below] > planes.step / 2
        and _are_alike(sections[below] >= 0.5, sections[above] >= 0.5)
    ]
    skipping = set()
    for lower, upper in pairwise(gaps):
        widths = [planes.heights[above] - planes.heights[below] for below, above in (lower, upper)]
        if lower[1] == upper[0] and max(widths) < _MOST_UNEVEN * min(widths):
            skipping |= {lower, upper}
    return sorted(skipping)


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sections touch, and the smaller one fits into the larger once their centres meet."""
    if not (first & second).any():
        return False
    shift = np.argwhere(first).mean(axis=0) - np.argwhere(second).mean(axis=0)
    placings = second, np.roll(second, shift.round().astype(int), axis=(0, 1))
    return max(np.count_nonzero(first & x) for x in placings) > _LEAST_FIT * min(first.sum(), second.sum())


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
