"""Loading the next item of a list while a GPU works on this one."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import Generic, TypeVar

from ..errors import noted_warnings, warn

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")


class Prefetched(Generic[_Key, _Value]):
    """Calls ``load``, and then starts it for the next of ``keys``. Warnings and errors wait for their own turn."""

    def __init__(self, load: Callable[[_Key], _Value], keys: Sequence[_Key]) -> None:
        self._load = load
        self._following = dict(pairwise(keys))
        self._thread = ThreadPoolExecutor(1, "sitreg-loader")
        self._started: dict[_Key, Future[tuple[_Value, list[str]]]] = {}

    def __call__(self, key: _Key) -> _Value:
        loading = self._started.get(key) or self._thread.submit(self._noted, key)
        following = [self._following[key]] if key in self._following else []
        self._started = {other: self._thread.submit(self._noted, other) for other in following}
        value, notes = loading.result()
        for note in notes:
            name, _, message = note.partition(": ")
            warn(name, message)
        return value

    def _noted(self, key: _Key) -> tuple[_Value, list[str]]:
        with noted_warnings(logged=False) as notes:
            return self._load(key), notes
