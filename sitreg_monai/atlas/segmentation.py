"""Labelling scans from a list of atlases, and the files that come of it."""

import codecs
import logging
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..batch.summaries import summary_rows
from ..batch.tasks import Method, Record, headline
from ..errors import InputError, check_count, noted_warnings, warn
from ..geometry.volume import Volume
from ..io.claims import Claim, Place, claimed_file, refuse_shared_names
from ..io.files import PathLike, final_name, write_csv
from ..io.images import check_writable, open_as_stored, read_image, read_labels, read_mask, write_image
from ..io.inputs import Inputs
from ..io.lists import read_subjects
from ..io.lists.cases import Pair, Subject
from ..io.locks import locked_folder
from ..metrics.overlap import dice_scores, label_positions, labels_in, shared_labels
from ..registration import findings_of, images_of, measured_voxels, memory_needed, open_pair
from ..report.atlas_pages import write_segmentation_report
from ..report.privacy import only_within, shown_region
from ..runtime.processes import suitable_jobs
from ..runtime.ranks import gather, held_by_main_rank, on_main_rank
from ..runtime.workload import Workload, attempt, raise_failures
from .fusion import votes_of
from .sources import Cohort
from .votes import Votes

_RECORD = "_metrics.json"
_logger = logging.getLogger(__name__)


class Fused(NamedTuple):
    labels: Volume
    confidence: Volume
    record: Record


class Segmenter:
    def __init__(self, atlases: PathLike | Sequence[Any], method: Method, jobs: int | None, overwrite: bool) -> None:
        check_count("jobs", 1 if jobs is None else jobs)
        if method.options.initial is not None:
            raise InputError("initial: belongs to one pair, and each atlas makes another")
        if method.options.guide:
            raise InputError("guide: needs labels or points in both scans, and an atlas is used on a scan without them")
        self.method = method
        self.jobs = jobs
        self.overwrite = overwrite
        self.atlases = Cohort(atlases, "atlases")
        for atlas in self.atlases.subjects.values():
            if atlas.label is None:
                raise InputError(f"{atlas.files[0]}: is an atlas, but has no 'label'")
        self.inputs = self.atlases.inputs

    def fuse(self, subject: Subject) -> Fused:
        """An atlas whose registration is in doubt votes only if all are."""
        model = self.method.model
        options = self.method.options
        pairs = {name: Pair(name, subject, atlas) for name, atlas in self.atlases.subjects.items()}
        with noted_warnings() as notes:
            headers = [open_pair(subject.image, pair.moving.image, model, options) for pair in pairs.values()]
            scan = headers[0][0]
            need = max(memory_needed(*pair, model, options) for pair in headers)
            jobs = self.jobs or suitable_jobs(need, options.device)
            workload = Workload(partial(_voted, self.method), pairs, jobs, headline)
            by_verdict = {verdict: Votes(scan.grid.shape) for verdict in ("good", "check")}
            for record, votes in workload:
                by_verdict[record["verdict"]].merge(votes)
            records = sorted(workload.records, key=lambda record: record["id"])
            raise_failures(records, "atlases")
            doubted = [record["id"] for record in records if record["verdict"] == "check"]
            votes, *others = gather(by_verdict["check" if len(doubted) == len(records) else "good"])
            for other in others:
                votes.merge(other)
            labels, confidence = (Volume(values, scan.grid, scan.name) for values in votes.winners())
            doubts = _doubts(labels, votes, len(doubted), len(records))
            for doubt in doubts:
                warn(labels.name, doubt)
            if partly_known := sorted(set(votes.by_label) - frozenset.intersection(*votes.backgrounds)):
                warn(labels.name, f"only the atlases that have them decide on these labels: {_listed(partly_known)}")
            if 0 < len(doubted) < len(records):
                warn(labels.name, f"these atlases did not register well, and are left out: {', '.join(doubted)}")
        record = {"image": labels.name, "verdict": "check" if doubts else "good", "doubts": doubts, "warnings": notes}
        return Fused(labels, confidence, record | {"atlases": records, "options": self.method.description})

    def write(self, subject: Subject, output: Path, summaries: Sequence[Path] = ()) -> tuple[Record, Place]:
        """Write the labels, and the other files beside them, unless this very work is there already."""
        check_writable(output)
        if output.suffix.lower() in (".jpg", ".jpeg"):
            raise InputError(f"{output}: JPEG would change the labels; use PNG")
        sources = Inputs(subject.stored_files()) | self.atlases.sources
        Pair("", subject, subject).check_files()
        made_from = [subject.digest(), sorted(self.atlases.digests.values()), self.method.description, output.name]
        claim = Claim(_place_of(output, summaries), self.overwrite, made_from, self.inputs, sources)
        with held_by_main_rank(claim):
            if done := on_main_rank(lambda: claim.done):
                _logger.info(f"{output}: already done, skipped")
                return done, claim.place
            fused = self.fuse(subject)
            return on_main_rank(partial(_commit, claim, fused, subject)), claim.place

    def write_all(self, subjects: PathLike, folder: Path) -> None:
        """``<folder>/<id>.nii.gz`` for each, and one table of volumes. A scan that fails does not stop the others."""
        listed = read_subjects(subjects, "subjects")
        self.inputs |= Inputs([subjects, *(file for subject in listed.values() for file in subject.stored_files())])
        table = folder / "volumes.csv"
        stored = {name: place.paths for name, place in _stored_places(folder).items()}
        refuse_shared_names({name: _place_of(folder / f"{name}.nii.gz").paths for name in listed}, stored)

        def write(name: str) -> tuple[Record, Place]:
            return self.write(listed[name], folder / f"{name}.nii.gz", [table])

        with (
            held_by_main_rank(locked_folder(folder)),
            held_by_main_rank(claimed_file(table, self.overwrite or _is_table(table), self.inputs)),
        ):
            records = [attempt(write, (name, name))[0] for name in listed]
            on_main_rank(partial(_write_table, table, records, self.method.description))
        raise_failures(records, "scans")


def _place_of(output: Path, summaries: Sequence[Path] = ()) -> Place:
    stem = re.sub(r"(?i)(\.nii\.gz|\.\w+)$", "", output.name)
    others = [f"{stem}_{ending}" for ending in ("confidence.nii.gz", "volumes.csv", "report.html")]
    return Place(output.parent, [output.name, *others], stem + _RECORD, output.name, summaries=summaries)


def _stored_places(folder: Path) -> dict[str, Place]:
    names = (file.name.removesuffix(_RECORD) for file in folder.glob(f"[!.]*{_RECORD}"))
    return {name: _place_of(folder / f"{name}.nii.gz") for name in names}


def _commit(claim: Claim, fused: Fused, subject: Subject) -> Record:
    record = fused.record | _figures(fused, subject)
    staged = claim.stage()
    labels, confidence, table, report = (staged / name for name in claim.place.names)
    write_image(labels, fused.labels)
    write_image(confidence, fused.confidence)
    write_csv(table, record["labels"], list(record["labels"][0]) if record["labels"] else ["label"])
    scan = read_image(open_as_stored(subject.image).in_grey()).split()[0]
    if subject.mask:
        scan = only_within(shown_region(read_mask(subject.mask, open_as_stored(subject.image))), scan)
    write_segmentation_report(report, scan, fused.labels, fused.confidence, record)
    record = claim.commit(record)
    _logger.info(f"{record['verdict']}. Open {final_name(report)} to see the result.")
    return record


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


def _voted(method: Method, pair: Pair) -> tuple[Record, Votes]:
    with noted_warnings(logged=False) as notes:
        registration = method.register(pair)
        scan, atlas = images_of(registration)
        labels = read_labels(pair.moving.label, open_as_stored(pair.moving.image))
        measured = measured_voxels(registration, pair.moving.mask)
    doubts = findings_of(registration).doubts
    for note in notes:
        if not note.endswith(tuple(doubts)):
            _logger.warning(note)
    record = {
        "id": pair.id,
        "verdict": registration.verdict,
        "doubts": doubts,
        "agreement": findings_of(registration).evidence["agreement_after"],
    }
    return record, votes_of(scan, atlas, labels, measured, registration.forward)


def _doubts(labels: Volume, votes: Votes, doubted: int, atlases: int) -> list[str]:
    if doubted > atlases / 2:
        return [f"{doubted} of the {atlases} atlases did not register well; are they of this anatomy?"]
    if not labels.values.any():
        return ["no voxel got a label; do the atlases' labels lie in this scan's field of view?"]
    if cut_off := _cut_off(labels.values, votes.total == 0):
        return [f"no atlas reaches beyond the edge of these labels, so they may be cut off: {_listed(cut_off)}"]
    return []


def _cut_off(labels: np.ndarray, unreached: np.ndarray) -> list[int]:
    """The labels that end at unreached voxels, along more than a quarter of their own cross-section."""
    touching, counts = np.unique(labels[ndimage.binary_dilation(unreached) & (labels != 0)], return_counts=True)
    sections = [np.count_nonzero(labels == label) ** (1 - 1 / labels.ndim) for label in touching]
    return touching[4 * counts > sections].tolist()


def _listed(labels: Sequence[int]) -> str:
    return ", ".join(map(str, labels))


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
