"""Score pairs into a table and a summary, for the command line and the evaluation workflow alike."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, noted_warnings
from ..geometry.deformation import dimensions_of
from ..geometry.fields import DenseMap
from ..geometry.grid import is_same_grid
from ..io.files import content_digest, read_json_object, write_csv
from ..io.images.header import Header
from ..io.subjects import Pair
from ..io.transforms import open_transform
from ..metrics.figures import BY_LABEL, FIGURES
from ..registration.checks import open_pair
from ..registration.register import register_subjects
from ..registration.result import Registration
from ..runs.claims import Place, Record
from ..runs.ranks import is_main_rank
from ..runs.runner import Runner
from .pairs import Maps, PairList, pair_digest
from .provenance import check_belongs, scans_digest
from .results import RECORD
from .scores import read_truth, round_trip_error, score, steered_figures

TABLE = "metrics.csv"
SUMMARY = "summary.json"
_LANDMARKS = "metrics_by_landmark.csv"
_STRUCTURES = "metrics_by_label.csv"
_logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class EvaluateList(PairList):
    """Write ``metrics.csv``, a row for each pair, and ``summary.json``, the means and standard deviations.

    It also has the fields of :class:`PairList`.

    Attributes:
        results: where any tool's results lie, as ``<results>/<id>``. Without them, each pair is registered.
        cycle: register each pair the other way round too, for the cycle error.
        metrics: further figures for the summary.
    """

    results: Path | None = None
    cycle: bool = False
    metrics: Mapping[str, float] = field(default_factory=dict, init=False)

    def prepare(self, runner: Runner) -> None:
        check_choice("cycle", self.cycle, (False, True))
        if self.cycle and self.settings.axis:
            raise InputError("cycle: would swap the scans, but axis is one of the moving scan's; turn one of them off")
        self.survey()

    def place(self) -> Place:
        return Place(self.output_dir, [TABLE, _LANDMARKS, _STRUCTURES], SUMMARY, kind="an evaluation")

    def made_from(self) -> list[Any]:
        pairs = [[pair.id, self._digest(pair)] for pair in self.pairs]
        if self.results:
            return [pairs, [content_digest(self.results / pair.id) for pair in self.pairs]]
        return [pairs, self.settings.description, self.cycle]

    def work(self, runner: Runner, pair: Pair) -> tuple[Record, Callable[[], Maps]]:
        with noted_warnings():
            start = time.perf_counter()
            loaded = self.loaded(pair)
            record: Record = {"id": pair.id, "scans": scans_digest(pair)}
            fixed, moving = open_pair(loaded.fixed.image, loaded.moving.image, self.settings)
            truth = read_truth(loaded, fixed, moving)
            if self.results:
                forward, inverse = _stored_maps(self.results / pair.id, pair, fixed, moving)
                steered = read_json_object(self.results / pair.id / RECORD).get("steered", [])
            else:
                registration = register_subjects(loaded.fixed, loaded.moving, self.settings)
                forward, inverse = registration.forward, registration.inverse
                steered = steered_figures(self.settings.guide)
                record |= {"seconds": time.perf_counter() - start, "verdict": registration.verdict}
            if self.cycle:
                record["cycle_error_mm2"] = round_trip_error(forward, self._swapped(loaded).forward, truth.region)
            if steered:
                record["steered"] = " ".join(steered)
            return record | score(forward, inverse, truth), lambda: (forward, inverse)

    def write(self, folder: Path, runner: Runner) -> Record:
        records = self.records
        present = set().union(*records)
        figures = [name for name in FIGURES if name in present]
        labels = sorted(int(name.removeprefix("dice_")) for name in present if name.startswith("dice_"))
        by_label = [f"{name}_{label}" for name in BY_LABEL for label in labels if f"{name}_{label}" in present]
        columns = ["id", *figures, *by_label, *sorted(present & {"verdict", "steered", "error"})]
        write_csv(folder / TABLE, records, columns)
        _write_details(folder, records, labels)
        return self._summary(figures)

    def conclude(self, record: Record) -> None:
        if is_main_rank():
            marks = dict.fromkeys(record.get("steered", ()), " (steered)")
            means = (f"{name} {record[name]:.4g}{marks.get(name, '')}" for name in FIGURES if name in record)
            _logger.info(f"Means: {', '.join(means)}")
            _logger.info(f"Wrote {self.output_dir / TABLE} and {self.output_dir / SUMMARY}.")
        super().conclude(record)

    def _summary(self, figures: list[str]) -> Record:
        records = self.records
        values = {name: finite_values(records, name) for name in figures}
        means = {name: float(column.mean()) for name, column in values.items() if len(column)}
        deviations = {name: float(values[name].std(ddof=1)) for name in means if len(values[name]) > 1}
        failed = {record["id"]: record["error"] for record in records if "error" in record}
        summary = {"pairs": len(records) - len(failed), **means, "sd": deviations, "failed": failed}
        if self.metrics:
            summary["metrics"] = self.metrics
        if steered := {name for record in records for name in record.get("steered", "").split()} & set(means):
            summary["steered"] = sorted(steered)
        summary["scans"] = {record["id"]: record["scans"] for record in records if "scans" in record}
        if self.results:
            summary["results"] = "." if self.results.resolve() == self.output_dir.resolve() else str(self.results)
        return summary

    def _swapped(self, pair: Pair) -> Registration:
        settings = self.settings
        if settings.initial:
            settings = replace(settings, initial=settings.initial.inverse())
        return register_subjects(pair.moving, pair.fixed, settings)

    def _digest(self, pair: Pair) -> object:
        try:
            return pair_digest(pair, self.transforms)
        except (InputError, OSError):  # the pair will fail, with its own message
            return None


def _stored_maps(path: Path, pair: Pair, fixed: Header, moving: Header) -> Maps:
    stored = open_transform(path)
    if (n := dimensions_of(stored.deformation)) != fixed.grid.ndim:
        raise InputError(f"{path}: is {n}D, but {fixed.name} is {fixed.grid.ndim}D")
    stored = stored.between(fixed.grid, moving.grid)
    deformation = stored.deformation
    forward = DenseMap(deformation, fixed.grid, moving.grid)
    check_belongs(path, pair, forward, fixed, moving)
    if stored.fixed and not any(is_same_grid(stored.fixed, x) for x in (fixed.grid, fixed.grid.upright())):
        raise InputError(
            f"{path}: is not on the grid of {fixed.name}, so it may be another pair's result, or the wrong way "
            "round. If it is right, put it on that grid with `sitreg convert --fixed`"
        )
    if deformation.inverse_steps is None:
        return forward, None
    return forward, DenseMap(deformation.inverse(), moving.grid, fixed.grid)


def evaluation_of(results: Path) -> list[Path]:
    """The files of an evaluation that lies among the results which it scored."""
    summary = read_json_object(results / SUMMARY)
    names = [TABLE, *(name for name in (_LANDMARKS, _STRUCTURES) if name in summary.get("files", ())), SUMMARY]
    return [results / name for name in names] if summary.get("results") == "." else []


def _write_details(folder: Path, records: Sequence[Record], labels: Sequence[int]) -> None:
    """A row for each landmark and each structure of each pair, as AAPM's TG-132 asks."""
    landmarks = [
        {"id": record["id"], "landmark": int(number), "error_mm": error}
        | {"name": record.get("landmark_names", {}).get(number)}
        for record in records
        for number, error in record.get("landmark_errors_mm", {}).items()
    ]
    structures = [
        {"id": record["id"], "label": label, "name": record.get("label_names", {}).get(str(label))}
        | {name: record.get(f"{name}_{label}") for name in BY_LABEL}
        for record in records
        for label in labels
        if f"dice_{label}" in record
    ]
    for name, rows in ((_LANDMARKS, landmarks), (_STRUCTURES, structures)):
        if rows:
            write_csv(folder / name, rows, list(rows[0]))


def finite_values(records: Sequence[Record], name: str) -> np.ndarray:
    values = np.array([record.get(name, np.nan) for record in records], dtype=float)
    return values[np.isfinite(values)]
