"""Work on a list of pairs, in which one bad pair does not stop the others."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Protocol

from .. import __version__
from ..errors import InputError, InputWarning
from ..io.images import open_image
from ..io.images.header import Header
from ..io.lists.cases import Pair
from ..io.models import Model
from ..registration.checks import check_pair
from ..registration.options import Options
from ..registration.pipeline import register_with
from ..registration.result import Registration

Record = dict[str, Any]
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Method:
    """A way to register pairs."""

    options: Options
    model: Model | None = None

    def register(self, pair: Pair, progress: bool = False) -> Registration:
        images, masks = (pair.moving.image, pair.fixed.image), (pair.moving.mask, pair.fixed.mask)
        return register_with(self.options, self.model, images, masks, progress)

    @cached_property
    def description(self) -> dict[str, Any]:
        """All that decides a result, besides the pair."""
        options = {name: value for name, value in asdict(self.options).items() if name not in ("device", "max_memory")}
        return {"model": self.model and self.model.digest()[:16], **options, "version": __version__}


class Task(Protocol):
    """What is done for each pair of a list, and once before and after."""

    def start(self, pairs: Sequence[Pair]) -> None: ...

    def __call__(self, pair: Pair) -> Record: ...

    def finish(self, records: Sequence[Record]) -> None: ...


def run_task(task: Task, pairs: Sequence[Pair]) -> None:
    task.start(pairs)
    records = [attempt(task, pair, f"{number}/{len(pairs)}") for number, pair in enumerate(pairs, start=1)]
    task.finish(records)
    raise_failures(records)


def checked_headers(pair: Pair, method: Method | None) -> tuple[Header, Header]:
    """The fixed and the moving header, if nothing that can be seen without reading voxels is wrong."""
    for file in (*pair.fixed.files, *pair.moving.files):
        if not file.exists():
            raise InputError(f"{file}: no such file")
    fixed, moving = open_image(pair.fixed.image), open_image(pair.moving.image)
    check_pair(fixed, moving, method.model if method else None, method.options if method else Options())
    return fixed, moving


def announce_problems(pairs: Sequence[Pair], method: Method | None) -> None:
    """Say before the work starts which pairs will fail."""
    for pair in pairs:
        try:
            with warnings.catch_warnings(action="ignore"):
                checked_headers(pair, method)
        except (InputError, OSError) as error:
            _logger.warning(f"{pair.id} cannot be done: {error}")


def attempt(task: Task, pair: Pair, position: str) -> Record:
    try:
        record = task(pair)
    except Exception as error:  # whatever one pair meets, the others go on
        expected = isinstance(error, InputError | OSError)
        _logger.debug("The cause:", exc_info=True)
        _logger.info(f"{position} {pair.id}: failed")
        return {"id": pair.id, "error": str(error) if expected else f"{type(error).__name__}: {error}"}
    _logger.info(f"{position} {pair.id}: {headline(record)}")
    return record


def headline(record: Record) -> str:
    names = ("dice", "tre_mm", "correlation", "folding_percent", "seconds")
    figures = ", ".join(f"{name} {record[name]:.3g}" for name in names if record.get(name) is not None)
    return f"already done, skipped ({figures})" if record.get("skipped") else figures


def raise_failures(records: Sequence[Record]) -> None:
    if failed := [f"\n  {record['id']}: {record['error']}" for record in records if "error" in record]:
        raise InputError(f"{len(failed)} of {len(records)} pairs failed:{''.join(failed)}")


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Show each warning once and at once, and collect them for the report."""
    notes: list[str] = []

    def note(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in notes and not issubclass(category, DeprecationWarning | FutureWarning):
            notes.append(str(message))
            _logger.warning(notes[-1])

    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = note
        yield notes
