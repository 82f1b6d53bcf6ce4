"""Scoring pairs into a table and a summary, for the command line and the evaluation workflow alike."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError, check_choice, noted_warnings
from ..evaluation.figures import BY_LABEL, FIGURES
from ..evaluation.scores import read_truth, round_trip_error, score, steered_figures, with_landmarks
from ..geometry.deformation import dimensions_of
from ..geometry.fields import DenseMap
from ..geometry.grid import is_same_grid
from ..io.claims import Claim, Place
from ..io.files import PathLike, content_digest, read_json_object, write_csv
from ..io.images.header import Header
from ..io.lists.cases import Pair, Subject
from ..io.points import SPACES
from ..io.transforms import open_transform
from ..runtime.ranks import is_main_rank
from .provenance import check_belongs, scans_digest
from .tasks import Method, Outcome, Record, Task

TABLE = "metrics.csv"
SUMMARY = "summary.json"
_LANDMARKS = "metrics_by_landmark.csv"
_STRUCTURES = "metrics_by_label.csv"
_logger = logging.getLogger(__name__)


class Evaluation(Task):
    """Writes ``metrics.csv``, a row for each pair, and ``summary.json``, the means and standard deviations.

    Args:
        output_dir: the folder of the two files.
        method: registers each pair.
        results: without a method, where any tool's results lie, as ``<results>/<id>``.
        cycle: register each pair the other way round too, for the cycle error.
        points_space: the space of point files that do not state theirs.
        overwrite: replace the files of another evaluation.
    """

    def __init__(
        self,
        *,
        output_dir: PathLike,
        method: Method | None = None,
        results: PathLike | None = None,
        cycle: bool = False,
        points_space: str | None = None,
        overwrite: bool = False,
    ) -> None:
        check_choice("points_space", points_space, (None, *SPACES))
        check_choice("overwrite", overwrite, (False, True))
        check_choice("cycle", cycle, (False, True))
        self.output_dir = Path(str(output_dir))
        self.method = method
        self.results = Path(results or ".")
        self.cycle = cycle
        self.points_space = points_space
        self.overwrite = overwrite
        self.made_from: object = None

    def start(self, pairs: Sequence[Pair]) -> None:
        """Check the folder and the headers of ``pairs``."""
        self.survey(pairs)
        if is_main_rank():
            inputs = [[pair.id, _digest(pair.fixed), _digest(pair.moving), self.loading.digest(pair)] for pair in pairs]
            source = self.method.description if self.method else [content_digest(self.results / p.id) for p in pairs]
            self.made_from = [inputs, source, self.cycle, self.points_space]
            with self._claim():
                pass

    def outcome(self, pair: Pair) -> Outcome:
        """The figures of ``pair``."""
        self.check_files(pair)
        record: Record = {"id": pair.id, "scans": scans_digest(pair)}
        with noted_warnings():
            start = time.perf_counter()
            item = self.loading.item(pair)
            fixed, moving = self.headers(item)
            truth = read_truth(pair, item, fixed, moving, self.points_space)
            if self.method is None:
                forward, inverse = self._stored_maps(pair, fixed, moving)
                steered = read_json_object(self.results / pair.id / "metrics.json").get("steered", [])
            else:
                item = with_landmarks(pair, item, self.points_space)
                registration = self.method.register(item)
                steered = steered_figures(self.method.options.guide)
                forward = registration.forward
                inverse = registration.inverse
                record |= {"seconds": time.perf_counter() - start, "verdict": registration.verdict}
                if self.cycle:
                    swapped = self.method.register(item, swapped=True)
                    record["cycle_error_mm2"] = round_trip_error(forward, swapped.forward, truth.region)
            record |= {"steered": " ".join(steered)} if steered else {}
            return Outcome(record | score(forward, inverse, truth), forward, inverse)

    def finish(self, records: Sequence[Record], metrics: Record | None = None) -> None:
        """Write the table of ``records``, and the summary with any further ``metrics``."""
        present = set().union(*records)
        figures = [name for name in FIGURES if name in present]
        labels = sorted(int(name.removeprefix("dice_")) for name in present if name.startswith("dice_"))
        by_label = [f"{name}_{label}" for name in BY_LABEL for label in labels if f"{name}_{label}" in present]
        values = {name: finite_values(records, name) for name in figures}
        means = {name: float(column.mean()) for name, column in values.items() if len(column)}
        deviations = {name: float(values[name].std(ddof=1)) for name in means if len(values[name]) > 1}
        failed = {record["id"]: record["error"] for record in records if "error" in record}
        summary = {"pairs": len(records) - len(failed), **means, "sd": deviations, "failed": failed}
        summary |= {"metrics": metrics} if metrics else {}
        steered = sorted({name for record in records for name in record.get("steered", "").split()} & set(means))
        summary |= {"steered": steered} if steered else {}
        summary["scans"] = {record["id"]: record["scans"] for record in records if "scans" in record}
        if self.method is None:
            summary["results"] = "." if self.results.resolve() == self.output_dir.resolve() else str(self.results)
        with self._claim() as claim:
            columns = ["id", *figures, *by_label, *sorted(present & {"verdict", "steered", "error"})]
            folder = claim.stage()
            write_csv(folder / TABLE, records, columns)
            _write_details(folder, records, labels)
            claim.commit(summary)
        _logger.info(
            "Means: "
            + ", ".join(f"{name} {mean:.4g}{' (steered)' * (name in steered)}" for name, mean in means.items())
        )
        _logger.info(f"Wrote {self.output_dir / TABLE} and {self.output_dir / SUMMARY}.")

    def _claim(self) -> Claim:
        place = Place(self.output_dir, [TABLE, _LANDMARKS, _STRUCTURES], SUMMARY, kind="an evaluation")
        return Claim(place, self.overwrite, self.made_from, self.inputs)

    def _stored_maps(self, pair: Pair, fixed: Header, moving: Header) -> tuple[DenseMap, DenseMap | None]:
        path = self.results / pair.id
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
        has_inverse = deformation.inverse_steps is not None
        inverse = DenseMap(deformation.inverse(), moving.grid, fixed.grid) if has_inverse else None
        return forward, inverse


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


def _digest(subject: Subject) -> object:
    try:
        return subject.digest()
    except (InputError, OSError):  # the pair will fail, with its own message
        return None
