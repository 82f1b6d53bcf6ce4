"""Work on a list of pairs, in which one bad pair does not stop the others."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from .. import __version__
from ..errors import InputError, check_count, noted_warnings
from ..geometry.fields import DenseMap
from ..io.files import content_digest, settings_digest
from ..io.images.header import Header
from ..io.inputs import Inputs
from ..io.lists.cases import Item, Pair
from ..io.locks import locked_folder
from ..io.models import Model
from ..io.transforms import transform_files
from ..registration import Options, Registration, Source, memory_needed, open_pair, register_with
from ..runtime.processes import suitable_jobs
from ..runtime.ranks import held_by_main_rank, is_main_rank, on_every_rank, on_main_rank
from ..runtime.workload import Record, Workload, raise_failures

_MANY_PAIRS = 100
_logger = logging.getLogger(__name__)


class Method:
    """A way to register pairs."""

    def __init__(self, options: Options, model: Model | None = None) -> None:
        self.options = options
        self.model = model

    def register(self, pair: Pair | Item, progress: bool = False, swapped: bool = False) -> Registration:
        """``pair`` holds paths, or is a dictionary of what was loaded from them."""
        item = pair.item() if isinstance(pair, Pair) else pair
        fixed, moving = (Source.of(item, side) for side in (("moving", "fixed") if swapped else ("fixed", "moving")))
        initial = self.options.initial_transform
        options = replace(self.options, initial=initial.inverse()) if swapped and initial else self.options
        return register_with(options, self.model, fixed, moving, progress)

    @cached_property
    def description(self) -> dict[str, Any]:
        """All that decides a result, besides the pair."""
        options = {name: value for name, value in asdict(self.options).items() if name not in ("device", "max_memory")}
        options["initial"] = None if (pose := self.options.initial_pose) is None else pose.round(9).tolist()
        if self.options.initial_deformation:
            options["initial"] = [content_digest(file) for file in sorted(transform_files(str(self.options.initial)))]
        options["guide"] = list(self.options.guide)
        options["recipe"] = (recipe := self.options.given_recipe) and settings_digest(recipe.as_json())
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
    output_dir: Path
    loading = Loading()
    named_inputs: Sequence[object] = ()
    inputs = Inputs()
    memory_needed = 0.0  # bytes, for the largest pair

    @abstractmethod
    def start(self, pairs: Sequence[Pair]) -> None:
        """On every rank, before the first pair."""

    @abstractmethod
    def outcome(self, pair: Pair) -> Outcome:
        """Do one pair."""

    @abstractmethod
    def finish(self, records: Sequence[Record]) -> None:
        """On the main rank, after the last pair."""

    def __call__(self, pair: Pair) -> Record:
        return self.outcome(pair).record

    def check_files(self, pair: Pair) -> float:
        """Raise what can be seen without reading voxels, and return the bytes of memory that ``pair`` needs."""
        pair.check_files()
        method = self.method or Method(Options())
        # A user's transforms may change what headers say.
        with noted_warnings(logged=False), suppress(InputError, OSError) if self.loading.recipe else nullcontext():
            return memory_needed(*self.headers(pair.item()), method.model, method.options)
        return 0.0

    def headers(self, item: Item) -> tuple[Header, Header]:
        """The fixed and the moving header, if they make a pair for the method."""
        method = self.method or Method(Options())
        return open_pair(item["fixed"], item["moving"], method.model, method.options)

    def survey(self, pairs: Sequence[Pair], finished: Container[str] = ()) -> None:
        """Note the run's inputs, and say before the work starts which pairs will fail.

        Of the ``finished`` pairs, which will hardly be done again, only the first is looked at.
        """
        pending = [pair for number, pair in enumerate(pairs) if pair.id not in finished or number == 0]
        if len(pairs) > _MANY_PAIRS:
            _logger.info(f"Checking the files of {len(pairs)} pairs.")
        self.inputs = Inputs([*self.named_inputs, *(file for pair in pairs for file in pair.stored_files())])
        for pair in pending:
            try:
                self.memory_needed = max(self.memory_needed, self.check_files(pair))
            except (InputError, OSError) as error:
                if is_main_rank():
                    _logger.warning(f"{pair.id} cannot be done: {error}")


def run_task(task: Task, pairs: Sequence[Pair], jobs: int | None = 1, named: Iterable[object] = ()) -> None:
    """``jobs`` processes of each rank share the pairs; ``None`` takes as many as suit. ``named`` are further inputs."""
    check_count("jobs", 1 if jobs is None else jobs)
    with claimed_folder(task, named):
        on_every_rank(partial(task.start, pairs))
        jobs = jobs or suitable_jobs(task.memory_needed, task.method.options.device if task.method else "cpu")
        records = Workload(partial(_record_of, task), {pair.id: pair for pair in pairs}, jobs, headline).run()
        on_main_rank(partial(task.finish, records))
    raise_failures(records)


def claimed_folder(task: Task, named: Iterable[object]) -> AbstractContextManager:
    """Keeps other runs out of the task's folder, and the task's outputs off the ``named`` files."""
    if not isinstance(task, Task):  # a user's own task need only be callable
        return nullcontext()
    task.named_inputs = list(named)
    return held_by_main_rank(locked_folder(task.output_dir))


def _record_of(task: Task, pair: Pair) -> tuple[Record, None]:
    return task(pair), None


def headline(record: Record) -> str:
    names = ("dice", "tre_mm", "correlation", "folding_percent", "seconds")
    marks = dict.fromkeys(record.get("steered", ()), " (steered)")
    given = [name for name in names if record.get(name) is not None]
    figures = ", ".join(f"{name} {record[name]:.3g}{marks.get(name, '')}" for name in given)
    figures = "; ".join(filter(None, (record.get("verdict"), figures)))
    return f"already done, skipped ({figures})" if record.get("skipped") else figures
