"""What every command does, and the one runner that does it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from ..errors import check_choice, check_count
from .claims import Claim, Place, Record
from .inputs import Inputs
from .locks import locked_folder
from .processes import in_processes, suitable_jobs
from .ranks import alone, held_by_main_rank, on_main_rank
from .workload import Workload

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


class Job(ABC):
    """The work that makes one result. The :class:`Runner` calls the methods in the order that they have here.

    Attributes:
        is_shared: under ``torchrun``, all ranks take part. Otherwise each rank that runs it does so alone.
        locked_folder: a folder that it fills with further results, and in which no other run may write meanwhile.
        is_repeated: it does its work even if that is done already.
        inputs: files that it must not replace.
        sources: files that must also stay unchanged until the result is written.
    """

    is_shared = False
    locked_folder: Path | None = None
    is_repeated = False
    inputs = Inputs()
    sources = Inputs()

    def prepare(self, runner: "Runner") -> None:  # noqa: B027
        """On every rank, do what is due even if the result is there already."""

    @abstractmethod
    def place(self) -> Place:
        """Where the result lies."""

    def made_from(self) -> Any:
        """All that decides the result, as plain data. Without any, the result is never taken for done."""
        return None

    def compute(self, runner: "Runner") -> None:  # noqa: B027
        """On every rank, do the work that ranks share."""

    @abstractmethod
    def write(self, folder: Path, runner: "Runner") -> Record | None:
        """On the first rank, write the files into ``folder``, and return the result's record.

        ``None`` says that there is nothing to write, so that an earlier result stays.
        """

    def conclude(self, record: Record) -> None:  # noqa: B027
        """On every rank, tell the user. ``record`` has ``skipped`` if the result was there already."""


@dataclass(frozen=True)
class Runner:
    """Runs jobs: it claims a job's place, skips it if it is done, and commits its files all at once.

    Attributes:
        processes: how many share a list on each rank. ``None`` takes as many as suit.
        overwrite: results from other inputs or options may be replaced.
        inputs: further files that no job may replace.
    """

    processes: int | None = 1
    overwrite: bool = False
    inputs: Inputs = field(default_factory=Inputs)

    def __post_init__(self) -> None:
        if self.processes is not None:
            check_count("jobs", self.processes)
        check_choice("overwrite", self.overwrite, (False, True))

    def run(self, job: Job) -> Record:
        """Do ``job``, unless it is done, and return its record."""
        with self.claimed(job) as claim:
            done = on_main_rank(lambda: claim.done)
            if done and not job.is_repeated:
                record = done | {"skipped": True}
            else:
                job.compute(self)
                record = self.commit(job, claim)
        job.conclude(record)
        return record

    @contextmanager
    def claimed(self, job: Job) -> Iterator[Claim]:
        """The first half of :meth:`run`, for an engine that does the computing in a loop of its own."""
        with ExitStack() as stack:
            if not job.is_shared:
                stack.enter_context(alone())
            if job.locked_folder:
                stack.enter_context(held_by_main_rank(locked_folder(job.locked_folder)))
            job.prepare(self)
            made_from = on_main_rank(job.made_from)
            claim = Claim(job.place(), self.overwrite, made_from, self.inputs | job.inputs, job.sources)
            stack.enter_context(held_by_main_rank(claim))
            yield claim

    def commit(self, job: Job, claim: Claim) -> Record:
        """The second half: write the files, and put them in place."""

        def write() -> Record:
            record = job.write(claim.stage(), self)
            return {} if record is None else claim.commit(record)

        return on_main_rank(write)

    def for_items_of(self, size: float, device: str | torch.device = "cpu") -> "Runner":
        """With as many processes as suit items that need ``size`` bytes each, unless their number is given."""
        return replace(self, processes=self.processes or suitable_jobs(size, device))

    def protecting(self, inputs: Inputs) -> "Runner":
        return replace(self, inputs=self.inputs | inputs)

    def each(
        self,
        work: Callable[[_Item], tuple[Record, _Value]],
        items: Mapping[str, _Item],
        headline: Callable[[Record], str] | None = None,
        finished: dict[str, Record] | None = None,
    ) -> Workload[_Item, _Value]:
        """Share ``items`` among ranks and processes. One that fails does not stop the others."""
        return Workload(work, items, self.processes or 1, headline, finished or {})

    def map(self, work: Callable[[_Item], _Value], items: Iterable[_Item], count: int) -> Iterator[_Value]:
        """Share a stream of ``count`` items among this rank's processes. The first that fails stops them all."""
        return in_processes(work, items, min(self.processes or 1, count))
