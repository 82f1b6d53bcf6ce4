"""The one loop over a list: ranks share its items, and each rank shares its own among processes."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

from ..errors import InputError
from .claims import Record
from .processes import in_processes
from .ranks import gather, own_share

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_logger = logging.getLogger(__name__)


@dataclass
class Workload(Generic[_Item, _Value]):
    """Iterating gives the record and the value of each item that this rank finishes, in the order of the list.

    Attributes:
        work: gives an item's record, which every rank gets in the end, and a value, which stays on its own rank.
        items: by their ids. One that fails does not stop the others; its record has an ``error``.
        processes: how many share the items of this rank.
        headline: what is logged of each record, if anything.
        finished: by id, the records of this rank. Items that have one at the start are skipped.
        records: those of all ranks, once the loop has ended.
    """

    work: Callable[[_Item], tuple[Record, _Value]]
    items: Mapping[str, _Item]
    processes: int = 1
    headline: Callable[[Record], str] | None = None
    finished: dict[str, Record] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list, init=False)

    def __iter__(self) -> Iterator[tuple[Record, _Value]]:
        ids = list(self.items)
        if any(other != ids for other in gather(ids)):
            raise InputError("torchrun: its ranks share one list, but they were given different ones")
        positions = {name: f"{number}/{len(ids)}" for number, name in enumerate(ids, start=1)}
        pending = [(name, self.items[name]) for name in own_share(ids) if name not in self.finished]
        failed = {}
        for record, value in in_processes(partial(attempt, self.work), pending, self.processes):
            name = record["id"]
            if self.headline:
                _logger.info(f"{positions[name]} {name}: {'failed' if 'error' in record else self.headline(record)}")
            if "error" in record:
                failed[name] = record
            else:
                self.finished[name] = record
                yield record, value
        by_id = {name: record for share in gather(self.finished | failed) for name, record in share.items()}
        self.records = [by_id[name] for name in ids]

    def run(self) -> list[Record]:
        """Do all the work, for its records alone."""
        for _ in self:
            pass
        return self.records


def attempt(work: Callable[[_Item], tuple[Record, Any]], named: tuple[str, _Item]) -> tuple[Record, Any]:
    name, item = named
    try:
        record, value = work(item)
    except Exception as error:  # whatever one item meets, the others go on
        _logger.debug("The cause:", exc_info=True)
        is_expected = isinstance(error, InputError | OSError)
        return {"id": name, "error": str(error) if is_expected else f"{type(error).__name__}: {error}"}, None
    return record | {"id": name}, value


def raise_failures(records: Sequence[Record], what: str = "pairs") -> None:
    if failed := [f"\n  {record['id']}: {record['error']}" for record in records if "error" in record]:
        raise InputError(f"{len(failed)} of {len(records)} {what} failed:{''.join(failed)}")
