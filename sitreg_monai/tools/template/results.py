"""A template with all that comes with it: a result folder for each subject, label probabilities, and a page."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry.volume import Volume
from ...io.files import PathLike, folder_key, write_json
from ...io.images import open_image, read_labels, write_image
from ...io.subjects import Pair, Subject
from ...io.transforms import open_transform
from ...metrics.overlap import dice_scores, labels_in
from ...ops.sampling import within
from ...registration.recipe import RECIPE_FILE
from ...registration.result import Registration
from ...registration.settings import Settings
from ...report.atlas_pages import write_template_page
from ...runs.claims import Place, Record
from ...runs.ranks import is_main_rank
from ...runs.runner import Runner
from ...runs.workload import raise_failures
from ..pairs import headline
from ..register import RegisterPair
from ..results import result_place
from ..scan_sets import ScanSet
from ..votes import Votes, boxes_of
from .contribution import starting_from
from .members import by_recipe
from .rounds import TEMPLATE, Rounds, TemplateJob

_OWN_FILES = (
    TEMPLATE,
    "template_label.nii.gz",
    "template.json",
    RECIPE_FILE,
    "index.html",
    "rounds",
    "label_probabilities",
)
_LABELS = "warped_label.nii.gz"
_ROUND_FIGURES = ("round", "kind", "agreement", "shift_mm", "likest")
_logger = logging.getLogger(__name__)


class BuildTemplate(TemplateJob):
    """The arguments are those of :func:`sitreg_monai.build_template`."""

    def __init__(self, subjects: PathLike | Sequence[Any], folder: Path, settings: Settings, rounds: int) -> None:
        settings.refuse_those_of_one_pair("a template")
        scans = ScanSet(subjects, "images")
        for name, subject in scans.subjects.items():
            if len(scans.subjects) < 2:
                raise InputError(f"{subject.files[0]}: a template needs at least two scans")
            if folder_key(name) in _OWN_FILES:
                raise InputError(f"{subject.files[0]}: the id {name!r} is the name of one of the template's own files")
        super().__init__(Rounds(scans, folder, settings, rounds))
        self.folder = self.locked_folder = folder

    def prepare(self, runner: Runner) -> None:
        """The rounds and the subjects' results are each a result of their own, and are mended if they are damaged."""
        rounds = self.rounds
        runner = runner.for_items_of(rounds.bytes_needed, rounds.settings.device)
        runner.run(_Clear(rounds))
        rounds.run(runner)
        last = rounds.record_of(rounds.last)
        jobs = {name: self._onto_the_template(name, last) for name in rounds.headers}
        records = runner.each(partial(_record_of, runner), jobs, headline).run()
        raise_failures(records)
        self._records = sorted(records, key=lambda record: record["id"])

    def place(self) -> Place:
        return _summary_place(self.folder)

    def write(self, folder: Path, runner: Runner) -> Record:
        rounds = [(self.rounds.average_of(x), self.rounds.record_of(x)) for x in range(self.rounds.last + 1)]
        template, last = rounds[-1]
        outliers = last["outliers"]
        counted = [record for record in self._records if record["id"] not in outliers]
        labelled = [record for record in counted if _LABELS in record["files"]]
        majority = _write_labels(self.folder, folder, template, labelled) if labelled else None
        are_masked = all(subject.mask for subject in self.rounds.scans.subjects.values())
        region = _compared_region(self.folder, template, counted) if are_masked else None
        write_template_page(folder / "index.html", rounds, majority, self._records, outliers, region)
        write_json(folder / RECIPE_FILE, last["recipe"])
        summary = {
            "subjects": len(self._records),
            "rounds": [{key: record[key] for key in _ROUND_FIGURES if key in record} for _, record in rounds],
            "outliers": outliers,
            "options": self.rounds.settings.description,
        }
        if labelled:
            summary["dice"] = float(np.mean([record["dice"] for record in labelled]))
        return summary

    def conclude(self, record: Record) -> None:
        if is_main_rank():
            for name, reason in record["outliers"].items():
                _logger.warning(f"{name}: is an outlier, and is left out of the template: {reason}")
            _logger.info(f"Open {self.folder / 'index.html'} to see the template.")

    def _onto_the_template(self, name: str, last: Record) -> RegisterPair:
        rounds = self.rounds
        pair = Pair(name, Subject(self.folder / TEMPLATE), replace(rounds.scans.subjects[name], points=None))
        settings = starting_from(last["poses"][name], by_recipe(rounds.settings, last["recipe"], last["masked"][name]))
        return RegisterPair(
            pair, settings, self.folder / name, load=partial(_with_channels, rounds.headers[name].channels)
        )


class _Clear(TemplateJob):
    """Delete any other template in the folder, with its subjects' results. Round 0, which names those, goes last."""

    def place(self) -> Place:
        folder = self.rounds.folder
        subjects = {*self.rounds.headers, *self.rounds.record_of(0).get("poses", ())}
        results = [x for name in subjects if Path(name).name == name for x in result_place(folder / name).paths]
        files = [*sorted(folder.glob("rounds/[0-9]*")), folder / TEMPLATE, *results, *_summary_place(folder).paths]
        return Place(folder, [x.relative_to(folder).as_posix() for x in files], "rounds/settings.json", "a template")

    def write(self, folder: Path, runner: Runner) -> Record:
        return {"options": self.rounds.settings.description}


def _summary_place(folder: Path) -> Place:
    probabilities = [f"label_probabilities/{file.name}" for file in folder.glob("label_probabilities/*.nii.gz")]
    names = ["index.html", "template_label.nii.gz", RECIPE_FILE, *probabilities]
    return Place(folder, names, "template.json", "a template")


def _record_of(runner: Runner, job: RegisterPair) -> tuple[Record, None]:
    return runner.run(replace(job)), None  # a copy, or every subject's registration would stay in memory


def _with_channels(channels: int, pair: Pair) -> Pair:
    """The template has checked all headers, and knows that a fourth axis holds channels."""

    def opened(subject: Subject) -> Subject:
        return replace(subject, image=replace(open_image(subject.image, channels=channels), kind="channels"))

    return pair.map(opened)


def _compared_region(folder: Path, template: Volume, records: list[Record]) -> Volume:
    """Where most scans lie inside their masks."""
    votes = np.zeros(template.grid.shape, int)
    for record in records:
        coverage = open_transform(folder / record["id"]).coverage
        assert coverage is not None
        votes += coverage.resampled(template.grid, nearest=True).values > 0
    return Volume(votes > votes.max() / 2, template.grid)


def _write_labels(folder: Path, staged: Path, template: Volume, records: list[Record]) -> Volume:
    """Each label's probability and the majority, which is returned. The records gain their Dice with it."""
    files = [folder / record["id"] / _LABELS for record in records]
    votes = Votes(template.grid.shape)
    for file in files:
        labels = read_labels(file).values
        forward = Registration.load(file.parent).forward
        votes.total += within(forward.points, list(forward.target.shape))[0, 0].numpy()
        for label, box in boxes_of(labels):
            votes.add(label, box, (labels[box] == label).astype(np.float32))
    for label in votes.by_label:
        write_image(staged / "label_probabilities" / f"{label}.nii.gz", Volume(votes.probability(label), template.grid))
    majority = Volume(votes.winners()[0], template.grid)
    write_image(staged / "template_label.nii.gz", majority)
    for file, record in zip(files, records, strict=True):
        labels = read_labels(file).values
        own = [label for label in labels_in(labels) if label]
        record["dice"] = float(dice_scores(labels, majority.values, own).mean()) if own else 0.0
    return majority
