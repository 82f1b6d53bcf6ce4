"""DICOM's segmentations (SEG): binary, fractional or label maps.

highdicom reads only those that keep to the whole standard, so the frames are placed as those of any other file.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ....geometry import Grid
from ....geometry.segments import Segment, around
from ....geometry.volume import Volume
from ..header import Header
from ..structures import Structures, chosen_segments
from .frames import Frames, frames_of, of_frame
from .planes import Planes, slice_spacing


def open_segmentation(path: Path, tags: Any, choice: str | None) -> Header:
    frames = frames_of(path, tags)
    if np.ptp(frames.axes[..., :2], axis=0).max() > 1e-3:
        raise ValueError("its frames differ in spacing or orientation")
    if len(frames.positions) > 1 and of_frame(tags, 0, "PlanePositionSequence", "ImagePositionPatient", None) is None:
        raise ValueError("its frames have no positions in the patient, as those of a slide or a cine")
    values = cache(frames.values)
    listed = [entry for entry in tags.SegmentSequence if entry.SegmentNumber != tags.get("PixelPaddingValue", 0)]
    segments = [
        Segment(
            entry.SegmentNumber,
            str(entry.get("SegmentLabel", "")),
            partial(_shares, frames, values, entry),
            _colour(entry),
        )
        for entry in listed
    ]
    structures = Structures(str(path), chosen_segments(path, segments, choice), tags)
    grid = _layout(frames, None)[0]
    grid = Grid.from_3d(grid.shape, grid.affine)
    return structures.header(replace(grid, frame_of_reference=tags.get("FrameOfReferenceUID")))


def _colour(entry: Any) -> list[int] | None:
    if not (shown := entry.get("RecommendedDisplayCIELabValue")):
        return None
    from highdicom.color import CIELabColor

    return list(CIELabColor.from_dicom_value(shown).to_rgb(clip=True))


def _layout(frames: Frames, drawn_on: Grid | None) -> tuple[Grid, np.ndarray, np.ndarray]:
    """A regular grid, and the plane of each of its slices and of each frame."""
    stated, thickness = (
        abs(float(of_frame(frames.tags, 0, "PixelMeasuresSequence", name, 0)))
        for name in ("SpacingBetweenSlices", "SliceThickness")
    )
    heights = frames.positions @ frames.normal
    lone = stated or slice_spacing(drawn_on, frames.normal) or thickness
    is_regular = bool(stated) and np.abs((heights - heights[0] + stated / 2) % stated - stated / 2).max() < 0.1 * stated
    planes = Planes.at(heights, lone, is_regular)
    start, of_slices = planes.stacked(0, len(planes.heights) - 1)
    lowest, highest = frames.positions[[heights.argmin(), heights.argmax()]]
    along = frames.normal if len(planes.heights) == 1 else (highest - lowest) / np.ptp(heights)
    if np.abs(frames.positions - lowest - np.outer(heights - heights.min(), along)).max() > 0.1 * planes.step:
        raise ValueError("its frames are shifted against each other, as the tiles of a slide are")
    axes = np.column_stack([frames.axes[0, :, :2], planes.step * along])
    flat = Grid.from_lps((2, 2, 2), lowest + (start - heights.min()) * along, axes)
    return Grid((*frames.size, len(of_slices)), flat.affine), of_slices, planes.index_of(heights)


def _shares(frames: Frames, values: Callable[[], np.ndarray], entry: Any, drawn_on: Grid | None) -> Volume | None:
    tags = frames.tags
    grid, of_slices, of_frames = _layout(frames, drawn_on)
    is_fractional = tags.get("SegmentationType") == "FRACTIONAL"
    shares = np.zeros(grid.shape, np.float32 if is_fractional else np.uint8)
    for index, plane in enumerate(of_frames):
        pixels = values()[:, :, index]
        if tags.get("SegmentationType") == "LABELMAP":
            pixels = pixels == entry.SegmentNumber
        elif (
            of_frame(tags, index, "SegmentIdentificationSequence", "ReferencedSegmentNumber", 1) != entry.SegmentNumber
        ):
            continue
        pixels = pixels / tags.MaximumFractionalValue if is_fractional else pixels != 0
        shares[:, :, of_slices == plane] = np.maximum(shares[:, :, of_slices == plane], pixels)
    return around(Volume(shares, grid))
