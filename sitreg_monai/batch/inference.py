"""Registering pairs into result folders, for the command line and the inference workflow alike."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, check_choice, noted_warnings
from ..io.files import PathLike, check_folder, read_json_object, refuse_existing, settings_digest
from ..io.lists.cases import Pair
from ..io.points import SPACES
from ..registration.result import Registration
from ..registration.scores import read_truth
from ..report.pages import is_index, write_index
from .results import RECORD, checked_exports, refuse_result, write_result
from .tasks import Method, Outcome, Record, Task

_logger = logging.getLogger(__name__)


class Inference(Task):
    """Writes ``<output_dir>/<id>/`` for each pair, and an index. A pair whose result is there already is skipped.

    Args:
        method: registers each pair.
        output_dir: the folder of the results.
        export: further files for each result, as ``sitreg register --export`` takes them.
        points_space: the space of point files that do not state theirs.
        overwrite: replace results from other inputs or options.
        progress: show a progress bar for each pair.
    """

    method: Method
    replaces_strays = False  # result files without their record, in a folder that the caller has claimed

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
        self.method, self.output_dir, self.export = method, Path(str(output_dir)), checked_exports(export)
        self.points_space, self.overwrite, self.progress = points_space, overwrite, progress

    def start(self, pairs: Sequence[Pair]) -> None:
        """Check the folder and the headers of ``pairs``."""
        check_folder(self.output_dir)
        refuse_existing(self.output_dir / "index.html", self.overwrite or is_index(self.output_dir / "index.html"))
        self.announce_problems(pairs)

    def outcome(self, pair: Pair) -> Outcome:
        """Register ``pair`` into the folder that its id names."""
        return self._into(self.output_dir / pair.id, pair)

    def into(self, folder: Path, pair: Pair) -> Record:
        """Register ``pair`` into ``folder``, and return what its ``metrics.json`` holds."""
        return self._into(folder, pair).record

    def finish(self, records: Sequence[Record]) -> None:
        """Write the index of ``records``."""
        write_index(self.output_dir / "index.html", records)
        _logger.info(f"Open {self.output_dir / 'index.html'} to see the results.")

    def _into(self, folder: Path, pair: Pair) -> Outcome:
        self.check_files(pair)
        inputs = [pair.fixed.digest(), pair.moving.digest(), self.points_space, *self.loading.digest(pair)]
        fingerprint = settings_digest([inputs, self.method.description, self.export])
        if earlier := self._earlier_record(folder, fingerprint):
            stored = Registration.load(folder)
            return Outcome(earlier | {"id": pair.id, "skipped": True}, stored.forward, stored.inverse)
        with noted_warnings() as notes:
            start, item = time.perf_counter(), self.loading.item(pair)
            truth = read_truth(pair, item, *self.headers(item), self.points_space)
            registration = self.method.register(item, self.progress)
            facts = {
                "id": pair.id,
                "seconds": time.perf_counter() - start,
                "warnings": notes,
                "options": self.method.description,
                "fingerprint": fingerprint,
            }
            record = write_result(registration, folder, truth, self.export, facts)
        return Outcome(record, registration.forward, registration.inverse)

    def _earlier_record(self, folder: Path, fingerprint: str) -> Record | None:
        """That of a whole result of this very work. Other work in the folder is refused."""
        earlier = read_json_object(folder / RECORD)
        is_ours = {"fingerprint", "files"} <= set(earlier)
        if is_ours and not self.overwrite:
            if earlier["fingerprint"] != fingerprint:
                raise InputError(
                    f"{folder}: holds a result from other inputs or options; choose another output folder, or "
                    "pass --overwrite to replace it"
                )
            if all((folder / name).exists() for name in earlier["files"]):
                return earlier
        refuse_result(folder, self.overwrite or is_ours or self.replaces_strays)
        return None
