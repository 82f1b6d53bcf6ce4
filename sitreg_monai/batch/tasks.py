"""Work on a list of pairs, in which one bad pair does not stop the others."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

from .. import __version__
from ..errors import InputError, noted_warnings
from ..geometry.fields import DenseMap
from ..io.images.header import Header
from ..io.lists.cases import Item, Pair
from ..io.models import Model
from ..registration.checks import check_pair, open_scan
from ..registration.options import Options
from ..registration.pipeline import register_with
from ..registration.result import Registration

Record = dict[str, Any]
_logger = logging.getLogger(__name__)


class Method:
    """A way to register pairs."""

    def __init__(self, options: Options, model: Model | None = None) -> None:
        self.options, self.model = options, model

    def register(self, pair: Pair | Item, progress: bool = False, swapped: bool = False) -> Registration:
        """``pair`` holds paths, or is a dictionary of what was loaded from them."""
        item = pair.item() if isinstance(pair, Pair) else pair
        first, second = ("fixed", "moving") if swapped else ("moving", "fixed")
        images, masks = (item[first], item[second]), (item.get(f"{first}_mask"), item.get(f"{second}_mask"))
        return register_with(self.options, self.model, images, masks, progress)

    @cached_property
    def description(self) -> dict[str, Any]:
        """All that decides a result, besides the pair."""
        options = {name: value for name, value in asdict(self.options).items() if name not in ("device", "max_memory")}
        return {"model": self.model and self.model.digest()[:16], **options, "version": __version__}


@dataclass(frozen=True)
class Loading:
    """How a pair's files become images.

    Attributes:
        item: gives the pair as a dictionary. By default that holds paths, which are read when they are needed.
        recipe: describes whatever ``item`` does besides reading.
    """

    item: Callable[[Pair], Item] = Pair.item
    recipe: Sequence[str] = ()

    def digest(self, pair: Pair) -> list[Any]:
        """Nothing for plain reading. Transforms may use a row's further columns."""
        return [self.recipe, pair.fixed.others_digest()] if self.recipe else []


class Outcome(NamedTuple):
    """The maps are evaluated only if they are used."""

    record: Record
    forward: DenseMap | None = None
    inverse: DenseMap | None = None


class Task(ABC):
    """What is done for each pair of a list, and once before and after."""

    method: Method | None
    loading = Loading()

    @abstractmethod
    def start(self, pairs: Sequence[Pair]) -> None: ...

    @abstractmethod
    def outcome(self, pair: Pair) -> Outcome: ...

    @abstractmethod
    def finish(self, records: Sequence[Record]) -> None: ...

    def __call__(self, pair: Pair) -> Record:
        return self.outcome(pair).record

    def check_files(self, pair: Pair) -> None:
        """Raise what can be seen without reading voxels. A user's transforms may change what headers say."""
        pair.check_files()
        if not self.loading.recipe:
            with noted_warnings(logged=False):
                self.headers(pair.item())

    def headers(self, item: Item) -> tuple[Header, Header]:
        """The fixed and the moving header, if they make a pair for the method."""
        method = self.method or Method(Options())
        fixed, moving = (open_scan(item[side], f"the {side} image", method.model) for side in ("fixed", "moving"))
        check_pair(fixed, moving, method.model, method.options)
        return fixed, moving

    def announce_problems(self, pairs: Sequence[Pair]) -> None:
        """Say before the work starts which pairs will fail."""
        for pair in pairs:
            try:
                self.check_files(pair)
            except (InputError, OSError) as error:
                _logger.warning(f"{pair.id} cannot be done: {error}")


def run_task(task: Task, pairs: Sequence[Pair]) -> None:
    task.start(pairs)
    records = [attempt(task, pair, f"{number}/{len(pairs)}").record for number, pair in enumerate(pairs, start=1)]
    task.finish(records)
    raise_failures(records)


def attempt(task: Task, pair: Pair, position: str) -> Outcome:
    try:
        # A user's own task need only be callable.
        outcome = task.outcome(pair) if isinstance(task, Task) else Outcome(task(pair))
    except Exception as error:  # whatever one pair meets, the others go on
        expected = isinstance(error, InputError | OSError)
        _logger.debug("The cause:", exc_info=True)
        _logger.info(f"{position} {pair.id}: failed")
        return Outcome({"id": pair.id, "error": str(error) if expected else f"{type(error).__name__}: {error}"})
    _logger.info(f"{position} {pair.id}: {headline(outcome.record)}")
    return outcome


def headline(record: Record) -> str:
    names = ("dice", "tre_mm", "correlation", "folding_percent", "seconds")
    figures = ", ".join(f"{name} {record[name]:.3g}" for name in names if record.get(name) is not None)
    return f"already done, skipped ({figures})" if record.get("skipped") else figures


def raise_failures(records: Sequence[Record]) -> None:
    if failed := [f"\n  {record['id']}: {record['error']}" for record in records if "error" in record]:
        raise InputError(f"{len(failed)} of {len(records)} pairs failed:{''.join(failed)}")
