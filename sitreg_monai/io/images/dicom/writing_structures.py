"""Structure sets and segmentations on the slices of a DICOM scan."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom import uid

from .... import __version__
from ....errors import InputError
from ....geometry.grid import flip_lps_ras
from ....geometry.segments import Patch, Segment, in_layers, label_map
from .derived import (
    DESCRIPTION,
    MAKER,
    allowed,
    context_of,
    derived_object,
    instance_references,
    item,
    reference_to,
    save,
    series_number,
)
from .mosaics import is_mosaic
from .stack import Stack

_STUDY_COMPONENT = "1.2.840.10008.3.1.2.3.1"  # the class by which a structure set refers to a study
_OBSERVED = ("RTROIInterpretedType", "RTROIIdentificationCodeSequence", "ROIPhysicalPropertiesSequence")


class Contour(NamedTuple):
    """RAS ``points`` ``(N, 3)`` of one of DICOM's geometric ``kind``s, on the slice ``plane`` if it lies on one."""

    kind: str
    points: np.ndarray
    plane: int | None = None


def write_structure_set(
    path: Path, segments: Sequence[Segment], contours: Mapping[int, list[Contour]], reference: Stack, source: Any
) -> None:
    """``contours`` are by segment number. The type of each structure is kept from the tags ``source``."""
    tags = derived_object(uid.RTStructureSetStorage, "RTSTRUCT", reference)
    tags.update({"StructureSetDate": tags.ContentDate, "StructureSetTime": tags.ContentTime})
    del tags.ContentDate, tags.ContentTime
    tags.update({"StructureSetLabel": "Registered", "StructureSetDescription": DESCRIPTION})
    tags.update({"OperatorsName": "", "ApprovalStatus": "UNAPPROVED"})
    series = item(
        SeriesInstanceUID=reference.tags.SeriesInstanceUID, ContourImageSequence=instance_references(reference)
    )
    study = item(ReferencedSOPClassUID=_STUDY_COMPONENT, ReferencedSOPInstanceUID=tags.StudyInstanceUID)
    study.RTReferencedSeriesSequence = [series]
    frame = tags.FrameOfReferenceUID
    tags.ReferencedFrameOfReferenceSequence = [item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])]
    observations = {int(x.ReferencedROINumber): x for x in source.get("RTROIObservationsSequence", ())}
    images = [_image_reference(file.tags, index) for file, index in reference.frames()]
    tags.StructureSetROISequence = []
    tags.ROIContourSequence = []
    tags.RTROIObservationsSequence = []
    for segment in segments:
        roi = item(ROINumber=segment.number, ROIName=segment.name, ReferencedFrameOfReferenceUID=frame)
        roi.ROIGenerationAlgorithm = "AUTOMATIC"
        drawing = item(ReferencedROINumber=segment.number)
        drawing.update({"ROIDisplayColor": list(segment.colour)} if segment.colour else {})
        if contours[segment.number]:
            drawing.ContourSequence = [_contour_item(contour, images) for contour in contours[segment.number]]
        observation = item(ObservationNumber=segment.number, ReferencedROINumber=segment.number)
        observation.update({"RTROIInterpretedType": "", "ROIInterpreter": ""})
        observation.update(allowed(observations.get(segment.number, ()), _OBSERVED))
        tags.StructureSetROISequence.append(roi)
        tags.ROIContourSequence.append(drawing)
        tags.RTROIObservationsSequence.append(observation)
    save(path, tags)


def write_segmentation(
    path: Path, segments: Sequence[Segment], patches: Sequence[Patch], reference: Stack, source: Any
) -> None:
    """highdicom builds it. The standard has segments count from 1, so they are numbered anew in their order."""
    import highdicom

    if is_mosaic(reference.tags):
        raise InputError(f"{reference.files[0].path}: is a mosaic, whose slices a DICOM segmentation cannot refer to")
    numbers = {segment.number: number for number, segment in enumerate(segments, 1)}
    patches = [patch._replace(number=numbers[patch.number]) for patch in patches]
    shape = (*reference.slices.grid.shape[:2], len(reference.heights))
    is_fractional = any(patch.mask.dtype != bool for patch in patches)
    if is_fractional or len(in_layers(patches)) > 1:
        values = np.zeros((*shape, len(segments)), np.float32 if is_fractional else np.uint8)
        for number, box, mask in patches:
            values[..., number - 1][box] = mask
    else:
        values = label_map(patches, shape)
    images = [copy.deepcopy(file.tags) for file in reference.files]
    for image in images:
        image.update(context_of(reference))
    coded = {entry.SegmentNumber: entry for entry in source.get("SegmentSequence", ())}
    segmentation = highdicom.seg.Segmentation(
        source_images=images,
        pixel_array=values.swapaxes(0, 2)[np.argsort(reference.order)],
        segmentation_type="FRACTIONAL" if is_fractional else "BINARY",
        fractional_type=source.get("SegmentationFractionalType", "PROBABILITY"),
        segment_descriptions=[_described(x, numbers[x.number], coded.get(x.number, {})) for x in segments],
        series_instance_uid=uid.generate_uid(None),
        series_number=series_number(reference),
        series_description=DESCRIPTION,
        sop_instance_uid=uid.generate_uid(None),
        instance_number=1,
        manufacturer=MAKER,
        manufacturer_model_name=MAKER,
        software_versions=__version__,
        device_serial_number="0",
        content_label="REGISTERED",
    )
    save(path, segmentation)


def _image_reference(tags: Any, index: int) -> Any:
    reference = reference_to(tags)
    reference.update({"ReferencedFrameNumber": index + 1} if int(tags.get("NumberOfFrames") or 1) > 1 else {})
    return reference


def _contour_item(contour: Contour, images: list[Any]) -> Any:
    from pydicom.dataelem import RawDataElement
    from pydicom.tag import Tag

    entry = item(ContourGeometricType=contour.kind, NumberOfContourPoints=len(contour.points))
    entry.update({} if contour.plane is None else {"ContourImageSequence": [images[contour.plane]]})
    text = "\\".join(f"{x + 0.0:.4f}".rstrip("0").rstrip(".") for x in flip_lps_ras(contour.points).ravel().tolist())
    content = (text + " " * (len(text) % 2)).encode()
    entry[Tag("ContourData")] = RawDataElement(Tag("ContourData"), "DS", len(content), content, 0, True, True)
    return entry


def _described(segment: Segment, number: int, coded: Any) -> Any:
    """``coded`` has what the segment is, if it came from a segmentation."""
    import highdicom
    from pydicom.sr.codedict import codes

    category, kind = (
        highdicom.sr.CodedConcept.from_dataset(coded[name][0]) if coded.get(name) else codes.SCT.Tissue
        for name in ("SegmentedPropertyCategoryCodeSequence", "SegmentedPropertyTypeCodeSequence")
    )
    algorithm = highdicom.AlgorithmIdentificationSequence(MAKER, codes.DCM.ImageContentBasedAlignment, __version__)
    shown = coded.get("RecommendedDisplayCIELabValue")
    colour = highdicom.color.CIELabColor.from_dicom_value(shown) if shown else None
    if segment.colour and not shown:
        colour = highdicom.color.CIELabColor.from_rgb(*segment.colour)
    name = segment.name or f"Label {segment.number}"
    return highdicom.seg.SegmentDescription(number, name, category, kind, "AUTOMATIC", algorithm, display_color=colour)
