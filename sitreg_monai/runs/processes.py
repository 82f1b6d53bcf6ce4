"""Sharing work among processes of this machine."""

import functools
import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, TypeVar

import torch

from ..errors import InputError, check_count
from .memory import shared_limit

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_JOBS_ON_A_GPU = 4
_GPU_BYTES_PER_BYTE = 6  # plain PyTorch keeps what the CPU's kernels do not
_logger = logging.getLogger("sitreg_monai")
_worker: dict[str, Any] = {}


def suitable_jobs(bytes_each: float, device: str | torch.device = "cpu") -> int:
    """One process for each thread, which is faster than several threads on one item, within half the memory.

    A few share a GPU, so that some read and write while another computes.
    """
    own_memory = shared_limit().size / int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    jobs = min(torch.get_num_threads(), own_memory / 2 / max(bytes_each, 1))
    if (device := torch.device(device)).type != "cpu":
        can_share = device.type == "cuda" and is_own_program()
        fitting = (
            torch.cuda.mem_get_info(device.index)[0] / (_GPU_BYTES_PER_BYTE * bytes_each + 1e9) if can_share else 1
        )
        jobs = min(jobs, fitting, _MOST_JOBS_ON_A_GPU)
    return max(1, int(jobs))


def is_own_program() -> bool:
    """Whether this is the ``sitreg`` command. A process for a GPU is spawned, and would run a user's script again."""
    package = getattr(getattr(sys.modules["__main__"], "__spec__", None), "parent", None)
    return package == "sitreg_monai.cli" or Path(sys.argv[0]).stem == "sitreg"


def in_processes(work: Callable[[_Item], _Result], items: Iterable[_Item], jobs: int) -> Iterator[_Result]:
    """``map(work, items)``. What the work logs is logged here, and only a few results wait to be taken."""
    check_count("jobs", jobs)
    jobs = min(jobs, len(items)) if isinstance(items, Sized) else jobs
    if jobs <= 1:
        yield from map(work, items)
        return
    waiting = deque[Future]()
    with _pool(work, jobs) as pool:
        for item in items:
            waiting.append(pool.submit(_do, item))
            if len(waiting) > 3 * jobs:
                yield _taken(waiting.popleft())
        while waiting:
            yield _taken(waiting.popleft())


@contextmanager
def _pool(work: Callable, jobs: int) -> Iterator[ProcessPoolExecutor]:
    threads = max(1, torch.get_num_threads() // jobs)
    # A fork needs no imports, but OpenMP hangs in one that starts threads, and a GPU cannot be shared with one.
    forks = sys.platform == "linux" and threads == 1 and not torch.cuda.is_initialized()
    context: Any = multiprocessing.get_context("fork" if forks else "spawn")
    if not forks:
        _check_spawning(context)
    pool = ProcessPoolExecutor(jobs, context, _begin, (work, threads, _logger.getEffectiveLevel()))
    try:
        yield pool
    except BrokenProcessPool as error:
        raise InputError("jobs: a process was killed, perhaps for want of memory; finished results are kept") from error
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _check_spawning(context: Any) -> None:
    """A spawned process runs the user's script again. If it dies of that, sending it large work would hang."""
    trial = context.Process(target=int)
    trial.start()
    trial.join()
    if trial.exitcode:
        raise InputError(
            "jobs: a new process could not start. It imports your script again, so put the script's work under "
            '`if __name__ == "__main__":`, or pass jobs=1'
        )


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
    _logger.handlers = [_worker["log"]]
    _logger.propagate = False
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
