"""A DICOM file, or a folder of them, as one image. pydicom is loaded only once there is one to read."""

from pathlib import Path

from ..header import Header
from .files import SUFFIXES, dicom_files, has_preamble, is_dicom

__all__ = ["SUFFIXES", "dicom_files", "has_preamble", "is_dicom", "open_dicom"]


def open_dicom(path: Path, choice: str | None = None) -> Header:
    """``choice`` names one of a folder's scans, or some of a file's structures."""
    from .choosing import open_chosen

    return open_chosen(path, choice)
