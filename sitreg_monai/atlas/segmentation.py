"""Labelling scans from a list of atlases, and the files that come of it."""

import logging
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..batch.jobs import in_processes, suitable_jobs
from ..batch.ranks import gather, is_main_rank, own_share
from ..batch.tasks import Method, Record
from ..errors import InputError, check_count, noted_warnings, warn
from ..geometry.volume import Volume
from ..io.files import PathLike, check_folder, read_json_object, refuse_existing, settings_digest, write_csv, write_json
from ..io.images import check_writable, open_as_stored, read_image, read_labels, write_image
from ..io.lists import read_subjects
from ..io.lists.cases import Pair, Subject
from ..metrics.overlap import dice_scores, label_positions, labels_in, shared_labels
from ..registration.checks import open_pair
from ..registration.memory import memory_needed
from ..registration.result import findings_of, images_of
from ..report.atlas_pages import write_segmentation_report
from .fusion import votes_of
from .votes import Votes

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
        self.atlases, self.method, self.jobs, self.overwrite = (
            read_subjects(atlases, "atlases"),
            method,
            jobs,
            overwrite,
        )
        for name, atlas in self.atlases.items():
            Pair(name, atlas, atlas).check_files()
            if atlas.label is None:
                raise InputError(f"{atlas.files[0]}: is an atlas, but has no 'label'")
        digests = {name: settings_digest(atlas.digest()) for name, atlas in self.atlases.items()}
        # In an order that their content decides, so that the list's order cannot change even the rounding.
        self.order, self.digest = sorted(digests, key=digests.__getitem__), sorted(digests.values())

    def fuse(self, subject: Subject) -> Fused:
        """An atlas whose registration is in doubt votes only if all are."""
        model, options, pairs = (
            self.method.model,
            self.method.options,
            [Pair(x, subject, self.atlases[x]) for x in self.order],
        )
        with noted_warnings() as notes:
            headers = [open_pair(subject.image, pair.moving.image, model, options) for pair in pairs]
            need, grid = max(memory_needed(*pair, model, options) for pair in headers), headers[0][0].grid
            share, by_verdict, records = (
                own_share(pairs),
                {x: Votes(grid.shape) for x in ("good", "check")},
                list[Record](),
            )
            jobs = self.jobs or suitable_jobs(len(share), need, options.device)
            for record, votes in in_processes(partial(_voted, self.method), share, jobs):
                _logger.info(f"{len(records) + 1}/{len(share)} {record['id']}: {record['verdict']}")
                by_verdict[record["verdict"]].merge(votes)
                records.append(record)
            records = sorted((record for part in gather(records) for record in part), key=lambda record: record["id"])
            doubted = [record["id"] for record in records if record["verdict"] == "check"]
            votes, *others = gather(by_verdict["check" if len(doubted) == len(records) else "good"])
            for other in others:
                votes.merge(other)
            labels, confidence = (Volume(values, grid, headers[0][0].name) for values in votes.winners())
            doubts = _doubts(labels, len(doubted), len(records))
            for doubt in doubts:
                warn(labels.name, doubt)
            if 0 < len(doubted) < len(records):
                warn(labels.name, f"these atlases did not register well, and are left out: {', '.join(doubted)}")
        record = {"image": labels.name, "verdict": "check" if doubts else "good", "doubts": doubts, "warnings": notes}
        return Fused(labels, confidence, record | {"atlases": records, "options": self.method.description})

    def write(self, subject: Subject, output: Path) -> Fused:
        """Write the labels, and the other files beside them. The same work that is there already is not done again."""
        check_writable(output)
        check_folder(output.parent)
        if output.suffix.lower() in (".jpg", ".jpeg"):
            raise InputError(f"{output}: JPEG would change the labels; use PNG")
        Pair("", subject, subject).check_files()
        stem = re.sub(r"(?i)(\.nii\.gz|\.\w+)$", "", output.name)
        endings = ("confidence.nii.gz", "volumes.csv", "report.html", "metrics.json")
        confidence, table, report, kept = others = [output.with_name(f"{stem}_{ending}") for ending in endings]
        fingerprint, earlier = (
            settings_digest([subject.digest(), self.digest, self.method.description, output.name]),
            read_json_object(kept),
        )
        is_ours = earlier.get("fingerprint") == fingerprint
        if is_ours and "labels" in earlier and not self.overwrite and all(x.exists() for x in (output, *others)):
            _logger.info(f"{output}: already done, skipped")
            return Fused(read_labels(output), read_image(confidence), earlier)
        for path in (output, *others):
            refuse_existing(path, self.overwrite or is_ours)

        fused = self.fuse(subject)
        record: Record = fused.record | _figures(fused, subject) | {"fingerprint": fingerprint}
        if is_main_rank():
            write_json(kept, {"fingerprint": fingerprint})  # which claims the files, should the run be killed
            write_image(confidence, fused.confidence)
            write_csv(table, record["labels"], list(record["labels"][0]) if record["labels"] else ["label"])
            scan = read_image(open_as_stored(subject.image).in_grey()).split()[0]
            write_segmentation_report(report, scan, fused.labels, fused.confidence, record)
            write_image(output, fused.labels)
            write_json(kept, record)
            _logger.info(f"{record['verdict']}. Open {report} to see the result.")
        return fused._replace(record=record)

    def write_all(self, subjects: PathLike, folder: Path) -> None:
        """``<folder>/<id>.nii.gz`` for each, and one table of volumes. A scan that fails does not stop the others."""
        rows, failed, listed = [], [], read_subjects(subjects, "subjects")
        table = folder / "volumes.csv"
        refuse_existing(table, self.overwrite or any((folder / f"{name}_metrics.json").exists() for name in listed))
        for name, subject in listed.items():
            try:
                record = self.write(subject, folder / f"{name}.nii.gz").record
            except (InputError, OSError) as error:
                failed.append(f"\n  {name}: {error}")
            else:
                rows.append(
                    {"id": name, "verdict": record["verdict"]}
                    | {str(x["label"]): x["volume_mm3"] for x in record["labels"]}
                )
        if rows and is_main_rank():
            labels = sorted({key for row in rows for key in row} - {"id", "verdict"}, key=int)
            write_csv(table, [dict.fromkeys(labels, 0) | row for row in rows], ["id", "verdict", *labels])
        if failed:
            raise InputError(f"{len(failed)} of {len(listed)} scans failed:{''.join(failed)}")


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
    doubts, evidence, _ = findings_of(registration)
    for note in notes:
        if not note.endswith(tuple(doubts)):
            _logger.warning(note)
    record = {
        "id": pair.id,
        "verdict": registration.verdict,
        "doubts": doubts,
        "agreement": evidence["agreement_after"],
    }
    return record, votes_of(scan, atlas, labels, registration.forward)


def _doubts(labels: Volume, doubted: int, atlases: int) -> list[str]:
    if doubted > atlases / 2:
        return [f"{doubted} of the {atlases} atlases did not register well; are they of this anatomy?"]
    if not labels.values.any():
        return ["no voxel got a label; do the atlases' labels lie in this scan's field of view?"]
    return []


def _figures(fused: Fused, subject: Subject) -> Record:
    """A row for each label. Where the scan has labels of its own, they give Dice."""
    volumes, values = volumes_of(fused.labels), fused.labels.values
    positions = label_positions(values, list(volumes)).ravel()
    counts, sums = np.bincount(positions)[1:], np.bincount(positions, fused.confidence.values.ravel())[1:]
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
