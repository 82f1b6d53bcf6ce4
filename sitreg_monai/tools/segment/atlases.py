"""Label one scan by the votes of its registered atlases."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...errors import InputError, noted_warnings, warn
from ...geometry.volume import Volume
from ...io.files import PathLike
from ...io.images import open_as_stored, read_labels
from ...io.subjects import Subject
from ...registration.checks import open_pair
from ...registration.memory import memory_needed
from ...registration.register import register_subjects
from ...registration.settings import Settings
from ...runs.claims import Record
from ...runs.inputs import Inputs
from ...runs.ranks import gather
from ...runs.runner import Runner
from ...runs.workload import raise_failures
from ..pairs import headline
from ..scan_sets import ScanSet
from ..votes import Votes
from .fusion import votes_of

_logger = logging.getLogger(__name__)


class Fused(NamedTuple):
    labels: Volume
    confidence: Volume
    record: Record


class Atlases(ScanSet):
    """Labelled scans, and the ``settings`` by which each is registered to a scan."""

    def __init__(self, source: PathLike | Sequence[Any], settings: Settings) -> None:
        if settings.initial:
            raise InputError("initial: belongs to one pair, and each atlas makes another")
        if settings.guide:
            raise InputError("guide: needs labels or points in both scans, and an atlas is used on a scan without them")
        super().__init__(source, "atlases")
        self.settings = settings
        self.inputs |= Inputs(settings.files)
        for atlas in self.subjects.values():
            if atlas.label is None:
                raise InputError(f"{atlas.files[0]}: is an atlas, but has no 'label'")

    def fuse(self, subject: Subject, runner: Runner) -> Fused:
        """An atlas whose registration is in doubt votes only if all are."""
        settings = self.settings
        with noted_warnings() as notes:
            headers = [open_pair(subject.image, atlas.image, settings) for atlas in self.subjects.values()]
            scan = headers[0][0]
            runner = runner.for_items_of(max(memory_needed(*pair, settings) for pair in headers), settings.device)
            workload = runner.each(partial(_voted, settings, subject), self.subjects, headline)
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
        return Fused(labels, confidence, record | {"atlases": records, "options": settings.description})


def _voted(settings: Settings, subject: Subject, atlas: Subject) -> tuple[Record, Votes]:
    with noted_warnings(logged=False) as notes:
        registration = register_subjects(subject, atlas, settings)
        labels = read_labels(atlas.label, open_as_stored(atlas.image))
        measured = registration.measured_voxels()
    doubts = registration.doubts
    for note in notes:
        if not note.endswith(tuple(doubts)):
            _logger.warning(note)
    record = {"verdict": registration.verdict, "doubts": doubts, "agreement": registration.evidence["agreement_after"]}
    return record, votes_of(*registration.required_images(), labels, measured, registration.forward)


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
