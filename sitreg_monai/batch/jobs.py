"""Sharing work among processes of this machine."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from logging.handlers import BufferingHandler
from typing import Any, TypeVar

import torch

from ..errors import InputError, check_count
from ..registration.memory import machine_memory

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_logger = logging.getLogger("sitreg_monai")
_worker: dict[str, Any] = {}


def suitable_jobs(count: int, bytes_each: float, device: str | torch.device = "cpu") -> int:
    """One process for each thread, which is faster than several threads on one item, within half the memory."""
    if torch.device(device).type != "cpu":
        return 1
    return max(1, int(min(torch.get_num_threads(), count, machine_memory() / 2 / max(bytes_each, 1))))


def in_processes(work: Callable[[_Item], _Result], items: Sequence[_Item], jobs: int) -> Iterator[_Result]:
    """``map(work, items)``. What the work logs is logged here, and only a few results wait to be taken."""
    check_count("jobs", jobs)
    jobs = min(jobs, len(items))
    if jobs <= 1:
        yield from map(work, items)
        return
    threads = max(1, torch.get_num_threads() // jobs)
    # A fork needs no imports, but OpenMP hangs in one that starts threads, and a GPU cannot be shared with one.
    forks = sys.platform == "linux" and threads == 1 and not torch.cuda.is_initialized()
    context, settings = (
        multiprocessing.get_context("fork" if forks else "spawn"),
        (work, threads, _logger.getEffectiveLevel()),
    )
    pool, waiting = ProcessPoolExecutor(jobs, context, _begin, settings), deque[Future]()
    try:
        for item in items:
            waiting.append(pool.submit(_do, item))
            if len(waiting) > 3 * jobs:
                yield _taken(waiting.popleft())
        while waiting:
            yield _taken(waiting.popleft())
    except BrokenProcessPool as error:
        raise InputError("jobs: a process was killed, perhaps for want of memory; finished results are kept") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _taken(future: Future) -> Any:
    result, messages = future.result()
    for level, message in messages:
        _logger.log(level, message)
    return result


def _begin(work: Callable, threads: int, level: int) -> None:
    torch.set_num_threads(threads)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _worker.update(work=work, log=BufferingHandler(sys.maxsize))
    _logger.handlers, _logger.propagate = [_worker["log"]], False
    _logger.setLevel(level)
    warnings.showwarning = lambda message, *_, **__: _logger.warning(message)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _do(item: Any) -> tuple[Any, list[tuple[int, str]]]:
    result = _worker["work"](item)
    messages = [(record.levelno, record.getMessage()) for record in _worker["log"].buffer]
    _worker["log"].flush()
    return result, messages
