"""Which files are DICOM, and of what kind."""

from pathlib import Path
from typing import Any

from ...files import files_under

SUFFIXES = (".dcm", ".ima", ".dicom")


def has_preamble(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def is_dicom(path: Path) -> bool:
    """By its content, since most have no extension. The oldest files start with their first tag."""
    if not path.is_file() or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        start = file.read(4)
    return has_preamble(path) or (start[:2] in (b"\2\0", b"\x08\0") and start[3:] == b"\0" and path.suffix != ".raw")


def dicom_files(folder: Path) -> list[Path]:
    visible = (file for file in files_under(folder) if not file.name.startswith("."))
    return [file for file in visible if file.suffix.lower() in SUFFIXES or is_dicom(file)]


def read_tags(path: Path, pixels: bool = False) -> Any:
    import pydicom
    from pydicom import uid

    tags = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in tags.file_meta:  # the oldest files have no preamble
        is_implicit = tags.original_encoding[0]
        tags.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
    return tags


def kind_of(tags: Any) -> str:
    """Such as ``RT Plan``. It is empty for a file that does not say."""
    kind = tags.get("SOPClassUID") or tags.file_meta.get("MediaStorageSOPClassUID")
    return kind.name.replace(" Storage", "") if kind else ""


def has_image(tags: Any) -> bool:
    return "Rows" in tags and "PhotometricInterpretation" in tags


def has_segments(tags: Any) -> bool:
    return "SegmentSequence" in tags or "StructureSetROISequence" in tags
