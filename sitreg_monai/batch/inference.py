"""Registering pairs into result folders, for the command line and the inference workflow alike."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path

from ..errors import check_choice, noted_warnings
from ..evaluation.scores import read_truth, with_landmarks
from ..io.claims import Claim, Place, claimed_file, refuse_shared_names
from ..io.files import PathLike
from ..io.inputs import Inputs
from ..io.lists.cases import Pair
from ..io.points import SPACES
from ..registration import Registration
from ..report.pages import is_index, write_index
from ..runtime.ranks import is_main_rank
from .evaluation import evaluation_of
from .provenance import scans_digest
from .rerun import guided_command
from .results import RECORD, checked_exports, result_place, write_result
from .summaries import summary_rows
from .tasks import Method, Outcome, Record, Task

_INDEX = "index.html"
_logger = logging.getLogger(__name__)


class Inference(Task):
    """Writes ``<output_dir>/<id>/`` for each pair, and an index. A pair whose result is there already is skipped.

    Args:
        method: registers each pair.
        output_dir: the folder of the results.
        export: further files for each result, as ``sitreg register --export`` takes them.
        points_space: the space of point files that do not state theirs.
        overwrite: replace results that are out of date. Those that are up to date are skipped all the same.
        progress: show a progress bar for each pair.
    """

    method: Method
    summaries: Sequence[Path] = ()
    replaces_strays = False  # released for subclasses: whether result files that have no record may be replaced

    def __init__(
        self,
        *,
        method: Method,
        output_dir: PathLike,
        export: Sequence[str] = (),
        points_space: str | None = None,
        overwrite: bool = False,
        progress: bool = False,
    ) -> None:
        check_choice("points_space", points_space, (None, *SPACES))
        check_choice("overwrite", overwrite, (False, True))
        self.method = method
        self.output_dir = Path(str(output_dir))
        self.export = checked_exports(export)
        self.points_space = points_space
        self.overwrite = overwrite
        self.progress = progress

    def start(self, pairs: Sequence[Pair]) -> None:
        """Check the folder and the headers of ``pairs``."""
        stored = {name: [place.folder] for name, place in self._stored_places().items()}
        self.survey(pairs, finished=() if self.overwrite else stored)
        refuse_shared_names({pair.id: [self.output_dir / pair.id] for pair in pairs}, stored)
        index = self.output_dir / _INDEX
        if is_main_rank():
            with claimed_file(index, self.overwrite or is_index(index), self.inputs):
                pass
        self.summaries = [index, *evaluation_of(self.output_dir)]

    def outcome(self, pair: Pair) -> Outcome:
        """Register ``pair`` into the folder that its id names."""
        place = self._place_of(pair)
        outcome = self._into(place, pair)
        if outcome.forward is not None:
            return outcome
        stored = Registration.load(place.folder)
        return Outcome(outcome.record, stored.forward, stored.inverse)

    def __call__(self, pair: Pair) -> Record:
        return self._into(self._place_of(pair), pair).record

    def into(self, folder: Path, pair: Pair) -> Record:
        """Register ``pair`` into ``folder``, and return what its ``metrics.json`` holds."""
        return self._into(result_place(Path(folder)), pair).record

    def finish(self, records: Sequence[Record]) -> None:
        """Write the index of ``records``, and of the folder's other results."""
        index = self.output_dir / _INDEX
        if rows := summary_rows(index, records, self._stored_places(), self.method.description):
            with claimed_file(index, True):
                write_index(index, rows)
            _logger.info(f"Open {index} to see the results.")

    def _place_of(self, pair: Pair) -> Place:
        return result_place(self.output_dir / pair.id, self.summaries)

    def _stored_places(self) -> dict[str, Place]:
        return {file.parent.name: result_place(file.parent) for file in self.output_dir.glob(f"[!.]*/{RECORD}")}

    def _into(self, place: Place, pair: Pair) -> Outcome:
        """Without the maps, if the result is there already."""
        sources = Inputs(pair.stored_files())
        pair.check_files()
        scans = [pair.fixed.digest(), pair.moving.digest(), self.loading.digest(pair)]
        made_from = [scans, self.points_space, self.method.description, self.export]
        overwrite = self.overwrite or (self.replaces_strays and not place.read_record())
        with Claim(place, overwrite, made_from, self.inputs, sources) as claim, noted_warnings() as notes:
            if claim.done:
                return Outcome(claim.done | {"id": pair.id, "skipped": True})
            self.check_files(pair)
            start = time.perf_counter()
            item = self.loading.item(pair)
            truth = read_truth(pair, item, *self.headers(item), self.points_space)
            registration = self.method.register(with_landmarks(pair, item, self.points_space), self.progress)
            facts = {
                "id": pair.id,
                "seconds": time.perf_counter() - start,
                "warnings": notes,
                "options": self.method.description,
                "scans": scans_digest(pair),
            }
            command = guided_command(pair, place.folder, self.method.options)
            record = write_result(registration, claim, truth, self.export, facts, command)
        return Outcome(record, registration.forward, registration.inverse)
