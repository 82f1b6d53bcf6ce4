"""A result folder."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..errors import check_choice
from ..geometry.fields import DenseMap
from ..io.files import PathLike, check_folder, refuse_existing, remove_leftovers, replacing, scratch_folder, write_json
from ..io.images import write_image
from ..io.transforms.fields import write_field, write_voxel_field
from ..io.transforms.npz import FILE_NAME
from ..registration.result import Registration, images_of
from ..registration.scores import Truth, image_correlation, score
from ..report.pages import write_report
from ..report.pictures import Scene

RECORD = "metrics.json"
EXPORTS = ("ras", "learn2reg")
_FIELDS = [f"{way}{kind}.nii.gz" for way in ("forward", "inverse") for kind in ("", "_ras", "_learn2reg")]
_FILES = (RECORD, FILE_NAME, "warped.nii.gz", "warped_label.nii.gz", "report.html", "overview.png", *_FIELDS)


def save_result(
    registration: Registration, folder: PathLike, *, export: Sequence[str] = (), overwrite: bool = False
) -> None:
    """Write the folder that ``sitreg register`` writes: warped image, fields, transform, figures and report.

    Args:
        registration: what :func:`sitreg_monai.register` returned.
        folder: where to write.
        export: ``"ras"`` and ``"learn2reg"`` add further formats of the fields.
        overwrite: replace a result that is there.
    """
    refuse_result(Path(folder), overwrite)
    write_result(registration, Path(folder), Truth(), checked_exports(export), {"id": Path(folder).name})


def checked_exports(export: Sequence[str]) -> list[str]:
    kinds = sorted(set(export.split(",") if isinstance(export, str) else export))
    for kind in kinds:
        check_choice("export", kind, EXPORTS)
    return kinds


def refuse_result(folder: Path, overwrite: bool) -> None:
    check_folder(folder)
    for name in _FILES:
        refuse_existing(folder / name, overwrite)


def write_result(
    registration: Registration, folder: Path, truth: Truth, export: Sequence[str], facts: Mapping[str, Any]
) -> dict[str, Any]:
    """Write all files or none, and return what ``metrics.json`` holds: the figures, and the given ``facts``."""
    (fixed, moving), forward = images_of(registration), registration.forward
    warped = forward.pull(moving)
    scores = {"correlation": image_correlation(fixed, warped), **score(forward, registration.inverse, truth)}
    record = {"id": facts["id"], "fixed": fixed.name, "moving": moving.name, **scores, **facts}
    scene = Scene(forward, fixed.split()[0], moving.split()[0], truth.fixed_label, truth.moving_label)
    with _staged(folder) as staged, ThreadPoolExecutor(torch.get_num_threads()) as pool:
        # Compression is most of the time, and runs outside Python's lock.
        writers = [
            *_field_writers(staged, "forward", forward, export),
            *_field_writers(staged, "inverse", registration.inverse, export),
            partial(registration.save, staged / FILE_NAME),
            partial(write_image, staged / "warped.nii.gz", warped),
            partial(write_report, staged, scene, record),
        ]
        if truth.moving_label:
            labels = forward.pull(truth.moving_label, nearest=True)
            writers.append(partial(write_image, staged / "warped_label.nii.gz", labels))
        list(pool.map(lambda write: write(), writers))
        record["files"] = sorted(file.name for file in staged.iterdir())
        write_json(staged / RECORD, record)
    return record


def _field_writers(folder: Path, way: str, mapping: DenseMap, export: Sequence[str]) -> Iterator[partial]:
    yield partial(write_field, folder / f"{way}.nii.gz", mapping.displacements, mapping.source)
    if "ras" in export:
        yield partial(write_field, folder / f"{way}_ras.nii.gz", mapping.displacements, mapping.source, ras=True)
    if "learn2reg" in export:
        yield partial(write_voxel_field, folder / f"{way}_learn2reg.nii.gz", mapping.field, mapping.source)


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    """A new folder appears in one step. In one that exists, the record goes first and comes back last."""
    remove_leftovers(folder)
    if not folder.exists():
        with replacing(folder) as scratch:
            scratch.mkdir()
            yield scratch
        return
    with scratch_folder(folder / "result") as scratch:
        yield scratch
        for name in _FILES:
            (folder / name).unlink(missing_ok=True)
        for name in reversed(_FILES):
            if (scratch / name).exists():
                (scratch / name).replace(folder / name)
