"""Label scans from a list of atlases, and write the files that come of it."""

import codecs
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry.volume import Volume
from ...io.files import PathLike, write_csv
from ...io.images import check_writable, open_as_stored, read_image, read_labels, read_mask, write_image
from ...io.lists import read_subjects
from ...io.subjects import Subject
from ...metrics.overlap import dice_scores, label_positions, labels_in, shared_labels
from ...report.atlas_pages import write_segmentation_report
from ...report.privacy import only_within, shown_region
from ...runs.claims import Place, Record, refuse_shared_names
from ...runs.inputs import Inputs
from ...runs.ranks import is_main_rank
from ...runs.runner import Job, Runner
from ...runs.workload import attempt, raise_failures
from ..summaries import summary_rows
from .atlases import Atlases, Fused

_RECORD = "_metrics.json"
_logger = logging.getLogger(__name__)


@dataclass
class SegmentScan(Job):
    """Write the labels of one scan as ``output``, and the other files beside them."""

    is_shared = True

    subject: Subject
    atlases: Atlases
    output: Path
    summaries: Sequence[Path] = ()

    def prepare(self, runner: Runner) -> None:
        check_writable(self.output)
        if self.output.suffix.lower() in (".jpg", ".jpeg"):
            raise InputError(f"{self.output}: JPEG would change the labels; use PNG")
        self.inputs = self.atlases.inputs
        self.sources = Inputs(self.subject.stored_files()) | self.atlases.sources
        self.subject.check_files()

    def place(self) -> Place:
        return _place_of(self.output, self.summaries)

    def made_from(self) -> list[Any]:
        atlases = self.atlases
        return [self.subject.digest(), sorted(atlases.digests.values()), atlases.settings.description, self.output.name]

    def compute(self, runner: Runner) -> None:
        self._fused = self.atlases.fuse(self.subject, runner)

    def write(self, folder: Path, runner: Runner) -> Record:
        fused, subject = self._fused, self.subject
        record = fused.record | _figures(fused, subject)
        labels, confidence, table, report = (folder / name for name in self.place().names)
        write_image(labels, fused.labels)
        write_image(confidence, fused.confidence)
        write_csv(table, record["labels"], list(record["labels"][0]) if record["labels"] else ["label"])
        header = open_as_stored(subject.image)
        scan = read_image(header.in_grey()).split()[0]
        if subject.mask:
            scan = only_within(shown_region(read_mask(subject.mask, header)), scan)
        write_segmentation_report(report, scan, fused.labels, fused.confidence, record)
        return record

    def conclude(self, record: Record) -> None:
        if record.get("skipped"):
            _logger.info(f"{self.output}: already done, skipped")
        elif is_main_rank():
            _logger.info(f"{record['verdict']}. Open {self.place().paths[3]} to see the result.")


@dataclass
class SegmentList(Job):
    """Write ``<output_dir>/<id>.nii.gz`` for each scan of a list, and one table of volumes.

    A scan that fails does not stop the others. The scans go in turn, since ranks and processes share the atlases.
    """

    is_shared = True

    source: PathLike
    atlases: Atlases
    output_dir: Path

    def __post_init__(self) -> None:
        self._subjects = read_subjects(self.source, "subjects")
        self._table = self.output_dir / "volumes.csv"
        self.locked_folder = self.output_dir
        files = (file for subject in self._subjects.values() for file in subject.stored_files())
        self.inputs = self.atlases.inputs | Inputs([self.source, *files])

    def prepare(self, runner: Runner) -> None:
        listed = {name: _place_of(self.output_dir / f"{name}.nii.gz").paths for name in self._subjects}
        stored = {name: place.paths for name, place in _stored_places(self.output_dir).items()}
        refuse_shared_names(listed, stored)

    def place(self) -> Place:
        return Place.of_file(self._table, is_expendable=_is_table(self._table))

    def compute(self, runner: Runner) -> None:
        def segment(name: str) -> tuple[Record, None]:
            job = SegmentScan(self._subjects[name], self.atlases, self.output_dir / f"{name}.nii.gz", [self._table])
            return runner.protecting(self.inputs).run(job), None

        self._records = [attempt(segment, (name, name))[0] for name in self._subjects]

    def write(self, folder: Path, runner: Runner) -> Record:
        _write_table(self._table, self._records, self.atlases.settings.description)
        return {}

    def conclude(self, record: Record) -> None:
        raise_failures(self._records, "scans")


def _place_of(output: Path, summaries: Sequence[Path] = ()) -> Place:
    stem = re.sub(r"(?i)(\.nii\.gz|\.\w+)$", "", output.name)
    others = [f"{stem}_{ending}" for ending in ("confidence.nii.gz", "volumes.csv", "report.html")]
    return Place(output.parent, [output.name, *others], stem + _RECORD, output.name, summaries=summaries)


def _stored_places(folder: Path) -> dict[str, Place]:
    names = (file.name.removesuffix(_RECORD) for file in folder.glob(f"[!.]*{_RECORD}"))
    return {name: _place_of(folder / f"{name}.nii.gz") for name in names}


def _is_table(path: Path) -> bool:
    """Whether ``path`` has just the columns that :func:`_write_table` gives it, and so may be written again."""
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8) if path.is_file() else b""
    return re.match(rb"id,verdict(,'?-?\d+)*\r?\n", content) is not None


def _write_table(path: Path, records: Sequence[Record], options: Record) -> None:
    rows = [
        {"id": record["id"], "verdict": record["verdict"]}
        | {str(x["label"]): x["volume_mm3"] for x in record["labels"]}
        for record in summary_rows(path, records, _stored_places(path.parent), options)
        if "labels" in record
    ]
    if rows:
        labels = sorted({key for row in rows for key in row} - {"id", "verdict"}, key=int)
        write_csv(path, [dict.fromkeys(labels, 0) | row for row in rows], ["id", "verdict", *labels])


def volumes_of(labels: Volume) -> dict[int, float]:
    """In cubic millimetres, or square ones in 2D."""
    present = [label for label in labels_in(labels.values) if label]
    counts = np.bincount(label_positions(labels.values, present).ravel())[1:]
    return dict(zip(present, (counts * abs(np.linalg.det(labels.grid.affine))).tolist(), strict=True))


def _figures(fused: Fused, subject: Subject) -> Record:
    """A row for each label. Where the scan has labels of its own, they give Dice."""
    volumes = volumes_of(fused.labels)
    values = fused.labels.values
    positions = label_positions(values, list(volumes)).ravel()
    counts = np.bincount(positions)[1:]
    sums = np.bincount(positions, fused.confidence.values.ravel())[1:]
    rows = [
        {
            "label": label,
            "voxels": int(count),
            "volume_mm3": round(volume, 6),
            "confidence": round(float(total / count), 4),
        }
        for (label, volume), count, total in zip(volumes.items(), counts, sums, strict=True)
    ]
    if subject.label is None:
        return {"labels": rows}
    truth = read_labels(subject.label, open_as_stored(subject.image)).values
    by_label = dice_scores(truth, values, list(volumes))
    rows = [row | {"dice": float(dice)} for row, dice in zip(rows, by_label, strict=True)]
    return {"labels": rows, "dice": float(dice_scores(truth, values, shared_labels(truth, truth)).mean())}
