"""Registering pairs into result folders, for the command line and the inference workflow alike."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, check_choice
from ..io.files import PathLike, check_folder, read_json_object, refuse_existing, settings_digest
from ..io.lists.cases import Pair
from ..io.points import SPACES
from ..registration.scores import read_truth
from ..report.pages import is_index, write_index
from .results import RECORD, checked_exports, refuse_result, write_result
from .tasks import Method, Record, announce_problems, checked_headers, noted_warnings

_logger = logging.getLogger(__name__)


class Inference:
    """Writes ``<output_dir>/<id>/`` for each pair, and an index. A pair whose result is there already is skipped."""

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
        check_folder(self.output_dir)
        refuse_existing(self.output_dir / "index.html", self.overwrite or is_index(self.output_dir / "index.html"))
        announce_problems(pairs, self.method)

    def __call__(self, pair: Pair) -> Record:
        return self.into(self.output_dir / pair.id, pair)

    def into(self, folder: Path, pair: Pair) -> Record:
        with noted_warnings() as notes:
            fixed, moving = checked_headers(pair, self.method)
            inputs = [pair.fixed.digest(), pair.moving.digest(), self.points_space]
            fingerprint = settings_digest([inputs, self.method.description, self.export])
            earlier = read_json_object(folder / RECORD)
            is_ours = {"fingerprint", "files"} <= set(earlier)
            if is_ours and not self.overwrite:
                if earlier["fingerprint"] != fingerprint:
                    raise InputError(
                        f"{folder}: holds a result from other inputs or options; choose another output folder, or "
                        "pass --overwrite to replace it"
                    )
                if all((folder / name).exists() for name in earlier["files"]):
                    return earlier | {"id": pair.id, "skipped": True}
            refuse_result(folder, self.overwrite or is_ours)
            truth, start = read_truth(pair, fixed, moving, self.points_space), time.perf_counter()
            registration = self.method.register(pair, self.progress)
            facts = {
                "id": pair.id,
                "seconds": time.perf_counter() - start,
                "warnings": notes,
                "options": self.method.description,
                "fingerprint": fingerprint,
            }
            return write_result(registration, folder, truth, self.export, facts)

    def finish(self, records: Sequence[Record]) -> None:
        write_index(self.output_dir / "index.html", records)
        _logger.info(f"Open {self.output_dir / 'index.html'} to see the results.")
