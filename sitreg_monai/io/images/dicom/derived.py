"""What all DICOM files that are written share: new UIDs, in the patient, study and frame of reference of a scan."""

import copy
from collections.abc import Container, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

from .... import __version__
from ....errors import InputError
from ....geometry.grid import flip_lps_ras
from ...files import replacing
from ..header import Header
from .stack import Stack, StackHeader

MAKER = "sitreg-monai"
DESCRIPTION = "Registered, for research only"
_PATIENT_GROUPS = (0x0010, 0x0012)
_ALWAYS_PRESENT = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PositionReferenceIndicator"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
)
_IDENTIFIERS = ("StudyInstanceUID", "FrameOfReferenceUID", "SeriesInstanceUID", "SOPClassUID", "SOPInstanceUID")


def stack_of(header: Header | None, flag: str) -> Stack:
    """The DICOM scan that a new file is to belong to."""
    if not isinstance(header, StackHeader):
        start = f"{flag}: is missing" if header is None else f"{header.name}: is not a DICOM scan"
        raise InputError(f"{start}, and DICOM output takes its patient, study and frame of reference from {flag}")
    if missing := [name for name in _IDENTIFIERS if not header.stack.tags.get(name)]:
        raise InputError(f"{header.name}: has no {' or '.join(missing)}, which DICOM output must refer to")
    return header.stack


def item(**tags: Any) -> Any:
    dataset: Any = Dataset()
    dataset.update(tags)
    return dataset


def code(value: str, meaning: str, scheme: str = "DCM") -> Any:
    return item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)


def decimals(numbers: ArrayLike) -> list[str]:
    """In the 16 characters that DICOM allows each."""
    return [f"{number + 0.0:.9g}" for number in np.ravel(numbers).tolist()]


def context_of(scan: Stack) -> Any:
    """Its patient, study and frame of reference."""
    tags = item(**dict.fromkeys(_ALWAYS_PRESENT, ""))
    for element in scan.tags:
        is_study = element.keyword in (*_ALWAYS_PRESENT, *_IDENTIFIERS[:2], "StudyDescription")
        if is_study or element.tag.group in _PATIENT_GROUPS:
            tags.add(copy.deepcopy(element))
    return tags


def allowed(tags: Any, names: Container[str]) -> Any:
    """A copy of the attributes of these ``names``, with no private ones inside."""
    kept = Dataset({element.tag: copy.deepcopy(element) for element in tags if element.keyword in names})
    kept.remove_private_tags()
    return kept


def would_identify(source: Any, scan: Stack) -> bool:
    """Whether the tags ``source`` may hold more of a patient than what is filed with ``scan`` is said to."""
    if scan.tags.get("PatientIdentityRemoved") != "YES":
        return False
    return source.get("PatientIdentityRemoved") != "YES" or source.get("PatientID") != scan.tags.get("PatientID")


def derived_object(kind: str, modality: str, scan: Stack) -> Any:
    """The first instance of a new series."""
    now = datetime.now()
    tags = context_of(scan)
    tags.update({"SOPClassUID": kind, "SOPInstanceUID": uid.generate_uid(None), "InstanceNumber": 1})
    tags.update({"Modality": modality, "SeriesInstanceUID": uid.generate_uid(None), "SeriesDescription": DESCRIPTION})
    tags.SeriesNumber = series_number(scan)
    tags.update({"Manufacturer": MAKER, "ManufacturerModelName": MAKER})
    tags.update({"DeviceSerialNumber": "0", "SoftwareVersions": __version__})
    for event in ("InstanceCreation", "Content"):
        tags.update({f"{event}Date": f"{now:%Y%m%d}", f"{event}Time": f"{now:%H%M%S}"})
    return tags


def series_number(scan: Stack) -> int:
    return int(scan.tags.get("SeriesNumber") or 0) % 10**6 + 1000


def image_plane(scan: Stack, height: float) -> dict[str, Any]:
    """The tags of a slice of the scan's grid."""
    grid = scan.slices.grid
    return {
        "ImagePositionPatient": decimals(flip_lps_ras(grid.to_world([0, 0, height]))),
        "ImageOrientationPatient": decimals(flip_lps_ras(grid.direction.T[:2])),
        "PixelSpacing": decimals(grid.spacing[1::-1]),
        "SliceThickness": decimals(abs(np.linalg.det(grid.affine)) / grid.spacing[:2].prod())[0],
    }


def reference_to(tags: Any) -> Any:
    return item(ReferencedSOPClassUID=tags.SOPClassUID, ReferencedSOPInstanceUID=tags.SOPInstanceUID)


def instance_references(scan: Stack) -> list[Any]:
    return [reference_to(file.tags) for file in scan.files]


def refer_to(tags: Any, scans: Sequence[Stack]) -> None:
    """List the instances of ``scans``: those of the own study apart from those of others."""
    for scan in {scan.tags.SeriesInstanceUID: scan for scan in scans}.values():
        series = item(
            SeriesInstanceUID=scan.tags.SeriesInstanceUID, ReferencedInstanceSequence=instance_references(scan)
        )
        if scan.tags.StudyInstanceUID == tags.StudyInstanceUID:
            tags.ReferencedSeriesSequence = [*tags.get("ReferencedSeriesSequence", ()), series]
        else:
            study = item(StudyInstanceUID=scan.tags.StudyInstanceUID, ReferencedSeriesSequence=[series])
            tags.StudiesContainingOtherReferencedInstancesSequence = [study]


def save(path: Path, tags: Any) -> None:
    """With implicit types, since an explicit one limits a contour or a list of offsets to 64 kB."""
    texts = [x for x in tags.iterall() if x.VR in ("PN", "SH", "LO", "ST", "LT", "UT") and not str(x.value).isascii()]
    for text in texts:
        text.value = [str(part) for part in text.value] if text.VM > 1 else str(text.value)  # or it keeps its old bytes
    if texts:
        tags.SpecificCharacterSet = "ISO_IR 192"
    tags.file_meta = FileMetaDataset(item(TransferSyntaxUID=uid.ImplicitVRLittleEndian))
    with replacing(path) as scratch:
        tags.save_as(scratch, enforce_file_format=True)
