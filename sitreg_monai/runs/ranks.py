"""Several processes under ``torchrun``. Without it there is one rank, and nothing here communicates."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ..errors import InputError

_Item = TypeVar("_Item")
_is_alone = ContextVar("is_alone", default=False)


def join_ranks() -> torch.device:
    """Join the process group, and return this rank's device: its GPU with NCCL, or else the CPU with gloo."""
    if "RANK" not in os.environ:
        raise InputError(
            "the multi_gpu configs need torchrun, as in: torchrun --nproc_per_node=2 -m monai.bundle run …"
        )
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not is_distributed():
        # Other ranks wait while the first prepares a large cohort, or while one registers a slow pair.
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timedelta(hours=12))
    return device


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and not _is_alone.get()


@contextmanager
def alone() -> Iterator[None]:
    """In this block, this rank works as if there were no others."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def rank() -> int:
    return dist.get_rank() if is_distributed() else 0


def world_size() -> int:
    return dist.get_world_size() if is_distributed() else 1


def is_main_rank() -> bool:
    """Whether this is the rank that writes shared files."""
    return rank() == 0


def own_share(items: Sequence[_Item]) -> Sequence[_Item]:
    return items[rank() :: world_size()]


def gather(item: _Item) -> list[_Item]:
    """Every rank's item, on every rank."""
    if not is_distributed():
        return [item]
    items: list[Any] = [None] * world_size()
    dist.all_gather_object(items, item)
    return items


def on_every_rank(work: Callable[[], _Item]) -> _Item:
    """Gives the first rank's value. If any rank is refused, all are, so that none is left waiting."""
    value: Any = None
    refusal = None
    try:
        value = work()
    except (InputError, OSError) as error:
        refusal = error
    values, refusals = zip(*gather((value, refusal)), strict=True)
    if refusal := refusal or next(filter(None, refusals), None):
        raise refusal
    return values[0]


def on_main_rank(work: Callable[[], _Item]) -> _Item:
    """Only the first rank calls ``work``, and all get its value or its refusal."""
    nothing: Any = None
    return on_every_rank(work if is_main_rank() else lambda: nothing)


@contextmanager
def held_by_main_rank(context: AbstractContextManager) -> Iterator[None]:
    """All ranks run the block, while the first is inside ``context``."""
    with ExitStack() as stack:
        on_main_rank(lambda: bool(stack.enter_context(context)))
        yield
        on_main_rank(stack.close)


@contextmanager
def main_rank_first() -> Iterator[None]:
    """The other ranks enter the block when the first has left it, and so find what it cached."""
    if not is_main_rank():
        dist.barrier()
    yield
    if is_main_rank() and is_distributed():
        dist.barrier()


def join_if_launched(device: str | None = None) -> None:
    """Under ``torchrun``, join the other ranks. They exchange only arrays of the CPU.

    The ``device`` ``cuda`` then means each rank's own GPU. The group ends with the process, since PyTorch can
    hang in leaving one.
    """
    if "RANK" in os.environ and "MASTER_ADDR" in os.environ and not is_distributed():
        dist.init_process_group("gloo", timeout=timedelta(hours=12))
        if device in ("cuda", "auto") and torch.cuda.is_available():
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
