"""Which of the DICOM files at a path are meant."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from ....errors import InputError, warn
from ...files import reading
from ..header import Header
from .files import dicom_files, has_image, has_segments, kind_of, read_tags
from .frames import frames_of
from .segmentation import open_segmentation
from .stack import is_localizer
from .structure_set import open_structure_set
from .time_series import open_volumes

File = tuple[Path, Any]


def open_chosen(path: Path, choice: str | None) -> Header:
    if path.is_dir():
        files = _chosen(path, _series_in(path), choice)
        choice = None
    else:
        files = [(path, read_tags(path))]
    first, tags = files[0]
    if has_segments(tags):
        with reading(first, "DICOM structures"):
            return (open_segmentation if has_image(tags) else open_structure_set)(first, tags, choice)
    if choice is not None:
        raise InputError(f"{path}: is one image, so there is no {choice!r} to choose in it")
    if not has_image(tags):
        raise ValueError(_lack_of_image(tags))
    frames = []
    for file, tags in files:
        with reading(file, "a DICOM image"):
            frames.append(frames_of(file, tags))
    return open_volumes(path, frames)


def _series_in(folder: Path) -> list[list[File]]:
    """Scans come first. Each dose and each set of structures stands alone."""
    series = defaultdict(list)
    others = set()
    for file in dicom_files(folder):
        with reading(file, "a DICOM image"):
            tags = read_tags(file)
            is_whole = has_segments(tags) or (tags.get("Modality") == "RTDOSE" and "GridFrameOffsetVector" in tags)
            if has_image(tags) or has_segments(tags):
                series[file if is_whole else tags.get("SeriesInstanceUID")].append((file, tags))
            elif _is_no_image(tags):
                others.add(kind_of(tags))
            else:
                warn(str(file), f"is left out: {_lack_of_image(tags)}")
    if not series:
        held = f"; it holds only {', '.join(sorted(others))}" if others else ""
        raise InputError(f"{folder}: is a folder without DICOM images{held}")
    return sorted(series.values(), key=_order)


def _order(files: list[File]) -> tuple[int, str, str]:
    tags = files[0][1]
    return _rank(files), str(tags.get("SeriesNumber")).zfill(12), str(tags.get("SeriesInstanceUID"))


def _rank(files: list[File]) -> int:
    """How far a series is from being the scan that a folder stands for."""
    tags = files[0][1]
    if has_segments(tags):
        return 3
    if tags.get("Modality") in ("RTDOSE", "RTIMAGE"):
        return 2
    is_picture = kind_of(tags).startswith("Secondary Capture") and "ImagePositionPatient" not in tags
    return int(is_picture or all(is_localizer(tags) for _, tags in files))


def _chosen(folder: Path, series: list[list[File]], choice: str | None) -> list[File]:
    if choice is None:
        found = [files for files in series if _rank(files) == _rank(series[0])]
    else:
        found = [files for number, files in enumerate(series, 1) if choice.casefold() in _names(number, files[0][1])]
    if len(found) == 1:
        return found[0]
    listing = "".join(
        f"\n  #{number}: {tags.get('Modality', '')} series {tags.get('SeriesNumber') or ''} "
        f"{tags.get('SeriesDescription', '')!r}, {len(rest) + 1} files such as {file.relative_to(folder)}, "
        f"UID {tags.get('SeriesInstanceUID')}"
        for number, ((file, tags), *rest) in enumerate(series, 1)
    )
    problem = f"holds {len(found)} DICOM series" + ("" if choice is None else f" named {choice!r}")
    raise InputError(f"{folder}: {problem}; choose one by adding its number to the path, as in '{folder}#1':{listing}")


def _names(number: int, tags: Any) -> set[str]:
    return {str(name).casefold() for name in (number, tags.get("SeriesInstanceUID"), tags.get("SeriesDescription"))}


def _is_no_image(tags: Any) -> bool:
    """Whether the file is of a kind that never holds one."""
    kind = kind_of(tags)
    return kind[:1].isalpha() and not any(word in kind for word in ("Image", "Segmentation", "Structure Set"))


def _lack_of_image(tags: Any) -> str:
    if _is_no_image(tags):
        return f"it is a DICOM file of the kind {kind_of(tags)}, which holds no image"
    return "it is truncated, damaged, or a DICOM file that holds no image"
