"""A folder of scans as a list."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from ...errors import InputError, warn
from ..images import is_scan
from .nnunet import nnunet_rows
from .rows import Row, default_id

_LABEL_WORDS = frozenset({"seg", "segs", "dseg", "aseg", "segmentation", "segmentations", "label", "labels", "gt"})
_MASK_WORDS = frozenset({"mask", "masks", "brainmask"})
_IMAGE_WORDS = frozenset({"image", "images", "imaging", "img", "volume", "vol", "scan"})
_ROLES = MappingProxyType(dict.fromkeys(_LABEL_WORDS, "label") | dict.fromkeys(_MASK_WORDS, "mask"))


class _File(NamedTuple):
    """What a file's name says. ``case`` has its words, apart from those that say what it holds."""

    path: Path
    role: str
    case: tuple[str, ...]

    @classmethod
    def of(cls, path: Path) -> "_File":
        words = re.findall(r"[^\W\d_]+|\d+", default_id(path).lower())
        role = next((_ROLES[word] for word in reversed(words) if word in _ROLES), "image")
        return cls(path, role, tuple(word for word in words if word not in _ROLES and word not in _IMAGE_WORDS))


def folder_rows(folder: Path) -> list[Row]:
    """The scans in ``imagesTr`` or ``images``, or else in the folder itself, or else in a folder for each subject."""
    rows = nnunet_rows({}, folder) or list(_in_parallel_folders(folder)) or _side_by_side(folder, _scans_in(folder))
    rows = rows or [row for subject in _folders_in(folder) for row in _of_subject(folder, subject)]
    if not rows:
        raise InputError(f"{folder}: holds no images")
    return rows


def _in_parallel_folders(folder: Path) -> Iterator[Row]:
    """Labels and masks have the name of their image, in folders beside its own."""
    ending = next((ending for ending in ("Tr", "") if (folder / f"images{ending}").is_dir()), None)
    if ending is None:
        return
    for row in _side_by_side(folder, _scans_in(folder / f"images{ending}")):
        name = Path(row.cells["image"]).name
        parts = {part: f"{part}s{ending}/{name}" for part in ("label", "mask")}
        yield Row(row.where, row.cells | {part: file for part, file in parts.items() if (folder / file).exists()})


def _of_subject(folder: Path, subject: Path) -> Iterator[Row]:
    """Its scans may lie deeper, as in BIDS. What tells them from each other is taken as their modality."""
    for own in _with_all_below(subject):
        for row in _side_by_side(folder, _scans_in(own), is_one_subject=True):
            modality = default_id(Path(row.cells["image"])).replace(subject.name, "").strip("_-. ")
            yield Row(row.where, row.cells | {"subject": subject.name, "modality": modality})


def _side_by_side(folder: Path, paths: list[Path], is_one_subject: bool = False) -> list[Row]:
    """Each scan with the label map whose name is like its own, as ``case_seg`` is like ``case``.

    A mask counts as a label map where there is no other, since the word often means one and that can do no harm.
    """
    files = [_File.of(path) for path in paths]
    images = [file for file in files if file.role == "image"]
    if not images and not is_one_subject:  # masks are then what is to be registered
        return [Row(str(path), {"image": str(path.relative_to(folder))}) for path in paths]
    by_role = [_by_case(files, role, is_one_subject) for role in ("label", "mask")]
    rows = []
    used = set(images)
    for image in images:
        parts = [by_case.get(image.case) for by_case in by_role]
        columns = dict(zip(("image", "label", "mask"), filter(None, [image, *parts]), strict=False))
        used |= set(columns.values())
        rows.append(Row(str(image.path), {name: str(x.path.relative_to(folder)) for name, x in columns.items()}))
    if strays := [file.path for file in files if file not in used]:
        warn(str(strays[0]), f"is named as a label map but fits no scan's name. {len(strays)} such are left out")
    return rows


def _by_case(files: list[_File], role: str, is_one_subject: bool) -> dict[tuple[str, ...], _File]:
    """The one file of that ``role`` for each case. Of one subject, a lone file named after no scan serves them all."""
    candidates = [file for file in files if file.role == role]
    cases = {file.case for file in files if file.role == "image"}
    if is_one_subject and len(candidates) == 1 and candidates[0].case not in cases:
        return dict.fromkeys(cases, candidates[0])
    counts = Counter(file.case for file in candidates)
    return {file.case: file for file in candidates if counts[file.case] == 1}


def _scans_in(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if not path.name.startswith(".") and is_scan(path)]


def _folders_in(folder: Path) -> list[Path]:
    """A folder of DICOM files is a scan."""
    paths = (path for path in sorted(folder.iterdir()) if not path.name.startswith("."))
    return [path for path in paths if path.is_dir() and not is_scan(path)]


def _with_all_below(folder: Path) -> Iterator[Path]:
    yield folder
    for inner in _folders_in(folder):
        if not inner.is_symlink():
            yield from _with_all_below(inner)
