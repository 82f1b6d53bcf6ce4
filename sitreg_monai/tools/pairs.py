"""Work on a list of pairs, in which one bad pair does not stop the others."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError, noted_warnings
from ..geometry.fields import DenseMap
from ..io.subjects import Pair
from ..registration.checks import open_pair
from ..registration.memory import memory_needed
from ..registration.settings import Settings
from ..runs.claims import Record
from ..runs.inputs import Inputs
from ..runs.ranks import is_main_rank
from ..runs.runner import Job, Runner
from ..runs.workload import Workload, raise_failures

Maps = tuple[DenseMap, DenseMap | None]  # forward and inverse; they are evaluated only if they are used
_MANY_PAIRS = 100
_logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class PairList(Job):
    """What registering and evaluating a list have in common.

    Attributes:
        pairs: the list.
        settings: how each pair is registered.
        output_dir: where to write.
        points_space: the space of point files that do not state theirs.
        load: reads a pair's files, and may transform them. By default each file is read when it is needed.
        transforms: the digests of what ``load`` does besides reading.
    """

    is_shared = True
    is_repeated = True

    pairs: Sequence[Pair]
    settings: Settings
    output_dir: Path
    points_space: str | None = None
    load: Callable[[Pair], Pair] | None = None
    transforms: Sequence[str] = ()
    records: Sequence[Record] = field(default=(), init=False)

    def __post_init__(self) -> None:
        self.output_dir = self.locked_folder = Path(str(self.output_dir))
        self.pairs = [pair.with_points_space(self.points_space) for pair in self.pairs]
        self._bytes_needed = 0.0

    @abstractmethod
    def work(self, runner: Runner, pair: Pair) -> tuple[Record, Callable[[], Maps]]:
        """Do one pair. Return its record, and a way to its transform."""

    def compute(self, runner: Runner) -> None:
        self.records = self.workload(runner, self._record_of).run()

    def workload(self, runner: Runner, work: Callable[[Runner, Pair], tuple[Record, Any]]) -> Workload:
        """Share the pairs among ranks and processes."""
        runner = runner.for_items_of(self._bytes_needed, self.settings.device).protecting(self.inputs)
        return runner.each(partial(work, runner), {pair.id: pair for pair in self.pairs}, headline)

    def conclude(self, record: Record) -> None:
        raise_failures(self.records)

    def survey(self, finished: Container[str] = ()) -> None:
        """Note the run's inputs, and say before the work starts which pairs will fail.

        Of the ``finished`` pairs, which will hardly be done again, only the first is looked at.
        """
        if len(self.pairs) > _MANY_PAIRS:
            _logger.info(f"Checking the files of {len(self.pairs)} pairs.")
        self.inputs = Inputs([*self.settings.files, *(file for pair in self.pairs for file in pair.stored_files())])
        for number, pair in enumerate(self.pairs):
            if pair.id in finished and number > 0:
                continue
            try:
                self._bytes_needed = max(self._bytes_needed, self._checked(pair))
            except (InputError, OSError) as error:
                if is_main_rank():
                    _logger.warning(f"{pair.id} cannot be done: {error}")

    def loaded(self, pair: Pair) -> Pair:
        """``pair`` after :attr:`load`. Its points are read first, since their indices count in the files."""
        self._checked(pair)
        if self.load is None:
            return pair
        fixed_points, moving_points = pair.landmarks() or (None, None)
        loaded = self.load(pair)
        return Pair(pair.id, replace(loaded.fixed, points=fixed_points), replace(loaded.moving, points=moving_points))

    def _record_of(self, runner: Runner, pair: Pair) -> tuple[Record, None]:
        return self.work(runner, pair)[0], None

    def _checked(self, pair: Pair) -> float:
        """Raise what can be seen without reading voxels, and return the bytes of memory that ``pair`` needs."""
        pair.check_files()
        excused = (InputError, OSError) if self.transforms else ()  # which may change what headers say
        with noted_warnings(logged=False), suppress(*excused):
            return memory_needed(*open_pair(pair.fixed.image, pair.moving.image, self.settings), self.settings)
        return 0.0


def pair_digest(pair: Pair, transforms: Sequence[str]) -> list[Any]:
    """What tells a pair from any other. A user's ``transforms`` may use its row's further columns too."""
    digest: list[Any] = [pair.fixed.digest(), pair.moving.digest()]
    if transforms:
        digest += [transforms, pair.fixed.others_digest()]
    return digest


def headline(record: Record) -> str:
    names = ("dice", "tre_mm", "correlation", "folding_percent", "seconds")
    marks = dict.fromkeys(record.get("steered", ()), " (steered)")
    given = [name for name in names if record.get(name) is not None]
    figures = ", ".join(f"{name} {record[name]:.3g}{marks.get(name, '')}" for name in given)
    figures = "; ".join(filter(None, (record.get("verdict"), figures)))
    return f"already done, skipped ({figures})" if record.get("skipped") else figures
