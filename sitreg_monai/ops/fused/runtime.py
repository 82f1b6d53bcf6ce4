"""How kernels are compiled, and the threads that run them."""

import functools
import logging
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import MappingProxyType
from typing import Any

import numba
import torch
from numba.core import event

from .cache import KernelCache

# No assumption that values are finite: the kernels must cope with NaN.
_OPTIONS: Mapping[str, Any] = MappingProxyType(
    {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "nsz"},
        "no_cfunc_wrapper": True,  # this and the next only take time to compile
        "no_rewrites": True,
    }
)
_LEAST_WORK_PER_THREAD = 20_000


class _CompileNotice(event.Listener):
    """Says once why nothing seems to happen. Numba reports no event for a kernel that it loads from disk."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.given = True
            logging.getLogger(__name__).info("Compiling the CPU kernels. Later runs find them ready.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if there is a writable place for it."""
    compiled: Any = numba.njit(function, **_OPTIONS)
    with suppress(RuntimeError, OSError):  # there is no such place
        compiled._cache = KernelCache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as a part of the kernels that call it."""
    return numba.njit(function, forceinline=True, **{**_OPTIONS, "no_cpython_wrapper": True})


def in_parallel(task: Callable[..., Any], count: int, work: int, *arguments: Any) -> list[Any]:
    """Call ``task(start, stop, *arguments)`` on shares of ``range(count)``, which holds ``work`` values.

    Numba's own thread pools abort in a forked child or under concurrent callers; Python's threads do neither.
    """
    threads = max(1, min(torch.get_num_threads(), count, work // _LEAST_WORK_PER_THREAD))
    edges = [count * share // threads for share in range(threads + 1)]
    others = [_pool(os.getpid()).submit(task, edges[i], edges[i + 1], *arguments) for i in range(1, threads)]
    return [task(edges[0], edges[1], *arguments), *(other.result() for other in others)]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "sitreg-kernel")
