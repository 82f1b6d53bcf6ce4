"""Register pairs into result folders, for the command line and the inference workflow alike."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import noted_warnings
from ..io.subjects import Pair
from ..registration.checks import open_pair
from ..registration.register import register_subjects
from ..registration.result import Registration
from ..registration.settings import Settings
from ..report.pages import is_index, write_index
from ..runs.claims import Place, Record, refuse_shared_names
from ..runs.inputs import Inputs
from ..runs.runner import Job, Runner
from .evaluate import evaluation_of
from .pairs import Maps, PairList, pair_digest
from .provenance import scans_digest
from .rerun import guided_command
from .results import RECORD, checked_exports, result_place, write_result
from .scores import read_truth
from .summaries import summary_rows

_INDEX = "index.html"
_logger = logging.getLogger(__name__)


@dataclass
class RegisterPair(Job):
    """Write the result of one ``pair`` into ``folder``. The other fields are those of :class:`RegisterList`.

    Attributes:
        summaries: the files that list this result among others.
        registration: what was found, unless the result was there already.
    """

    pair: Pair
    settings: Settings
    folder: Path
    export: Sequence[str] = ()
    progress: bool = False
    load: Callable[[Pair], Pair] | None = None
    transforms: Sequence[str] = ()
    summaries: Sequence[Path] = ()
    registration: Registration | None = field(default=None, init=False)

    def prepare(self, runner: Runner) -> None:
        self.export = checked_exports(self.export)
        self.inputs = Inputs(self.settings.files)
        self.sources = Inputs(self.pair.stored_files())
        self.pair.check_files()

    def place(self) -> Place:
        return result_place(self.folder, self.summaries)

    def made_from(self) -> list[Any]:
        return [pair_digest(self.pair, self.transforms), self.settings.description, self.export]

    def write(self, folder: Path, runner: Runner) -> Record:
        with noted_warnings() as notes:
            start = time.perf_counter()
            pair = self.load(self.pair) if self.load else self.pair
            truth = read_truth(pair, *open_pair(pair.fixed.image, pair.moving.image, self.settings))
            self.registration = register_subjects(pair.fixed, pair.moving, self.settings, self.progress)
            facts = {
                "id": pair.id,
                "seconds": time.perf_counter() - start,
                "warnings": notes,
                "options": self.settings.description,
                "scans": scans_digest(self.pair),
            }
            command = guided_command(self.pair, self.folder, self.settings)
            return write_result(self.registration, folder, self.folder, truth, self.export, facts, command)

    def maps(self) -> Maps:
        registration = self.registration or Registration.load(self.folder)
        return registration.forward, registration.inverse


@dataclass(kw_only=True)
class RegisterList(PairList):
    """Write ``<output_dir>/<id>/`` for each pair, and an index. A pair whose result is there already is skipped.

    It also has the fields of :class:`PairList`.

    Attributes:
        export: further files for each result, as ``sitreg register --export`` takes them.
        progress: show a progress bar for each pair.
    """

    export: Sequence[str] = ()
    progress: bool = False

    def prepare(self, runner: Runner) -> None:
        self.export = checked_exports(self.export)
        self._index = self.output_dir / _INDEX
        self._summaries = [self._index, *evaluation_of(self.output_dir)]
        stored = {name: [place.folder] for name, place in self._stored_places().items()}
        self.survey(finished=() if runner.overwrite else stored)
        refuse_shared_names({pair.id: [self.output_dir / pair.id] for pair in self.pairs}, stored)

    def place(self) -> Place:
        return Place.of_file(self._index, is_expendable=is_index(self._index))

    def work(self, runner: Runner, pair: Pair) -> tuple[Record, Callable[[], Maps]]:
        folder = self.output_dir / pair.id
        job = RegisterPair(
            pair, self.settings, folder, self.export, self.progress, self.loaded, self.transforms, self._summaries
        )
        return runner.run(job), job.maps

    def write(self, folder: Path, runner: Runner) -> Record | None:
        rows = summary_rows(self._index, self.records, self._stored_places(), self.settings.description)
        if not rows:
            return None
        write_index(folder / _INDEX, rows)
        _logger.info(f"Open {self._index} to see the results.")
        return {}

    def _stored_places(self) -> dict[str, Place]:
        return {file.parent.name: result_place(file.parent) for file in self.output_dir.glob(f"[!.]*/{RECORD}")}
