"""The scans of a template or an atlas, as files that other processes can read and a resumed run can recognise."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io.files import PathLike, settings_digest
from ..io.images import open_as_stored, read_image, write_image
from ..io.images.label_pairs import check_numbering
from ..io.lists import as_item, read_subjects
from ..runs.inputs import Inputs


class ScanSet:
    """Scans that make one result together.

    Attributes:
        subjects: in an order that their content decides, so that the list's order cannot change even the rounding.
        sources: their files.
        inputs: those and the list.
    """

    def __init__(self, source: PathLike | Sequence[Any], argument: str) -> None:
        listed = read_subjects(source, argument)
        for subject in listed.values():
            subject.check_files()
        check_numbering(subject.label for subject in listed.values())
        self.sources = Inputs(file for subject in listed.values() for file in subject.stored_files())
        self.inputs = self.sources | Inputs([source])
        self.digests = {name: settings_digest(subject.digest()) for name, subject in listed.items()}
        self.subjects = {name: listed[name] for name in sorted(listed, key=lambda name: (self.digests[name], name))}


def as_files(subjects: PathLike | Sequence[Any], folder: Path) -> PathLike | list[dict[str, Any]]:
    """A list or folder as it is, and anything else as dictionaries of paths."""
    if isinstance(subjects, str | os.PathLike):
        return subjects
    items = []
    for number, given in enumerate(subjects, start=1):
        item = as_item(given)
        for key in item.keys() & {"image", "label", "mask"}:
            if not _is_named(item[key]):
                channels = read_image(open_as_stored(item[key], f"{key} {number}")).split()
                paths = [folder / f"{key}_{number}{f'_{i}' * bool(i)}.nii" for i in range(len(channels))]
                for path, channel in zip(paths, channels, strict=True):
                    write_image(path, channel)
                item[key] = paths if len(paths) > 1 else paths[0]
        items.append(item)
    return items


def _is_named(source: Any) -> bool:
    if isinstance(source, list | tuple):
        return all(map(_is_named, source))
    return isinstance(source, str | os.PathLike | None)
