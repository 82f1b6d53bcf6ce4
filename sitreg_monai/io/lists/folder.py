"""A folder of scans as a list."""

from pathlib import Path

from ...errors import InputError
from ..images import is_scan
from .nnunet import nnunet_rows
from .rows import Row


def folder_rows(folder: Path) -> list[Row]:
    """The scans in ``imagesTr``, ``images`` or the folder itself, with labels and masks of the same name."""
    if rows := nnunet_rows({}, folder):
        return rows
    ending = next((ending for ending in ("Tr", "") if (folder / f"images{ending}").is_dir()), None)
    for image in sorted((folder if ending is None else folder / f"images{ending}").iterdir()):
        if image.name.startswith(".") or not is_scan(image):
            continue
        cells = {"image": str(image.relative_to(folder))}
        for part in ("label", "mask") if ending is not None else ():
            if (folder / f"{part}s{ending}" / image.name).exists():
                cells[part] = f"{part}s{ending}/{image.name}"
        rows.append(Row(str(image), cells))
    if not rows:
        raise InputError(f"{folder}: holds no images")
    return rows
