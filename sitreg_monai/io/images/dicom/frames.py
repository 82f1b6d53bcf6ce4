"""One DICOM file: where each of its frames lies, and its real values. pydicom parses it."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.pixels import apply_color_lut

from ....errors import warn
from ..itk import header_reader, read_voxels
from .files import read_tags
from .mosaics import is_mosaic, mosaic_of, untiled

_FRAME_TIMES = frozenset({0x00181063, 0x00181065})
_RESCALING = ("RescaleSlope", "RescaleIntercept", "DoseGridScaling", "ModalityLUTSequence")
_GROUPS = ("PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence")


@dataclass(frozen=True)
class Frames:
    """In LPS millimetres: ``positions`` ``(N, 3)``, and ``axes`` ``(N, 3, 3)`` with a frame's steps as columns."""

    path: Path
    tags: Any
    size: tuple[int, int]
    positions: np.ndarray
    axes: np.ndarray

    @property
    def normal(self) -> np.ndarray:
        return self.axes[0, :, 2] / np.linalg.norm(self.axes[0, :, 2])

    @property
    def is_palette(self) -> bool:
        """A segmentation's palette only says how to show its labels."""
        return "PALETTE" in self.tags.PhotometricInterpretation and "SegmentSequence" not in self.tags

    @property
    def channels(self) -> int:
        return 3 if self.is_palette else self.tags.get("SamplesPerPixel", 1)

    def values(self) -> np.ndarray:
        """``(columns, rows, N, channels)``."""
        tags = read_tags(self.path, pixels=True)
        count = len(self.positions)
        stored = _stored_values(tags)
        if tags.PhotometricInterpretation == "MONOCHROME1":  # as ITK does, so that bright means the same in all
            stored = ~stored if stored.dtype.kind == "i" else 2**tags.BitsStored - 1 - stored
        elif self.is_palette:
            stored = apply_color_lut(stored, tags)[..., :3]
        if is_mosaic(tags):
            stored = untiled(stored, self.size)[:count]
        stored = stored.reshape(count, *self.size[::-1], self.channels).transpose(2, 1, 0, 3)
        slopes, intercepts = (
            np.array(
                [[float(of_frame(tags, i, "PixelValueTransformationSequence", name, usual))] for i in range(count)]
            )
            for name, usual in (("RescaleSlope", tags.get("DoseGridScaling") or 1), ("RescaleIntercept", 0))
        )
        if (slopes == 1).all() and not intercepts.any():
            return stored
        real = stored * slopes + intercepts
        return real.astype(np.int16) if np.array_equal(real.astype(np.int16), real) else real.astype(np.float32)


def frames_of(path: Path, tags: Any) -> Frames:
    count = int(tags.get("NumberOfFrames") or 1)
    size = (tags.Columns, tags.Rows)
    if count > 1 and _FRAME_TIMES & set(np.ravel(tags.get("FrameIncrementPointer", [])).tolist()):
        raise ValueError(f"its {count} frames are a time series (a cine), and not a volume; extract one frame")
    axes = np.array([_axes(tags, index) for index in range(count)])
    positions = np.array(
        [of_frame(tags, i, "PlanePositionSequence", "ImagePositionPatient", [0] * 3) for i in range(count)], float
    )
    if is_mosaic(tags):
        size, positions = mosaic_of(tags, positions[0], axes[0])
        return Frames(path, tags, size, positions, np.tile(axes[0], (len(positions), 1, 1)))
    if count > 1 and not of_frame(tags, 0, "PlanePositionSequence", "ImagePositionPatient", None, own=True):
        positions = positions + _offsets(path, tags, count)[:, None] * axes[0, :, 2] / np.linalg.norm(axes[0, :, 2])
    return Frames(path, tags, size, positions, axes)


def philips_factors(tags: Any) -> dict[int, float]:
    """By their private element, Philips' factors from a PET's counts to SUV and to Bq/ml."""
    if tags.get("Units") != "CNTS":
        return {}
    found = {element: tags.get(0x70531000 + element) for element in (0x00, 0x09)}
    # A file with implicit types leaves a private number as its bytes.
    texts = {key: x.value.strip(b"\0 ") if isinstance(x.value, bytes) else x.value for key, x in found.items() if x}
    return {element: float(text) for element, text in texts.items() if text and float(text)}


def of_frame(tags: Any, index: int, group: str, name: str, usual: Any, own: bool = False) -> Any:
    """An attribute from the frame's ``own`` groups, or else the shared ones, a camera's detector, or the file's."""
    places = [groups[min(index, len(groups) - 1)].get(group) for groups in map(tags.get, _GROUPS) if groups]
    places = places[:1] if own else [*places, [tags], tags.get("DetectorInformationSequence")]
    found = (place[0].get(name) for place in places if place)
    return next((value for value in found if value is not None and value != ""), usual)


def _axes(tags: Any, index: int) -> np.ndarray:
    def measure(name: str) -> Any:
        return of_frame(tags, index, "PixelMeasuresSequence", name, None)

    region = (tags.get("SequenceOfUltrasoundRegions") or [{}])[0]
    in_centimetres = region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == 3
    spacings = [measure(name) for name in ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")]
    spacings += [[10 * region.PhysicalDeltaY, 10 * region.PhysicalDeltaX]] if in_centimetres else []
    between_rows, between_columns = next((x for x in spacings if x and min(x) > 0), (1, 1))
    along_row, along_column = np.reshape(
        np.array(
            of_frame(tags, index, "PlaneOrientationSequence", "ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), float
        ),
        (2, 3),
    )
    thickness = abs(float(measure("SpacingBetweenSlices") or measure("SliceThickness") or 1))
    return np.column_stack([along_row, along_column, np.cross(along_row, along_column)]) * [
        between_columns,
        between_rows,
        thickness,
    ]


def _offsets(path: Path, tags: Any, count: int) -> np.ndarray:
    """Of frames that have no positions, from the first along their normal."""
    if listed := tags.get("GridFrameOffsetVector") or tags.get("SliceLocationVector"):
        return np.array(listed, float) - float(listed[0])
    is_series = (
        tags.get("Modality") in ("US", "XA", "RF")
        or max(tags.get(f"NumberOf{x}") or 1 for x in ("TimeSlots", "Phases")) > 1
    )
    step = of_frame(tags, 0, "PixelMeasuresSequence", "SpacingBetweenSlices", None)
    if (is_series and (step is None or tags.Modality == "NM")) or {"TOMO", "DYNAMIC", "GATED"} & set(
        tags.get("ImageType", ())
    ):
        raise ValueError(f"its {count} frames are a time series or projections, and not a volume; extract one frame")
    if not step:
        step = of_frame(tags, 0, "PixelMeasuresSequence", "SliceThickness", 1) or 1
        warn(str(path), f"its frames have no positions, and are taken as slices {float(step):g} mm apart")
    return float(step) * np.arange(count)


def _stored_values(tags: Any) -> np.ndarray:
    try:
        return tags.pixel_array
    except NotImplementedError:
        raise ValueError(
            f"it is compressed as {tags.file_meta.TransferSyntaxUID.name}, which is not read here"
        ) from None
    except RuntimeError:
        if not tags.file_meta.TransferSyntaxUID.is_compressed:
            raise
    # pydicom lacks a codec that ITK has. Its copy has no tags that would make ITK change the values.
    bare = pydicom.Dataset({x.tag: x for x in tags if x.keyword not in (*_RESCALING, *_GROUPS) and not x.is_private})
    bare.file_meta = tags.file_meta
    bare.add_new(
        "PhotometricInterpretation",
        "CS",
        re.sub("MONOCHROME1|PALETTE COLOR", "MONOCHROME2", tags.PhotometricInterpretation),
    )
    with tempfile.TemporaryDirectory() as folder:
        bare.save_as(Path(folder, "bare.dcm"), enforce_file_format=True)
        return np.moveaxis(read_voxels(header_reader(Path(folder, "bare.dcm"), "GDCMImageIO")).T, 0, -1).squeeze()
