"""One writer at a time. The operating system frees the lock of a run that dies."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

import filelock

from ..errors import InputError
from ..io.files import check_folder, is_filled, leftovers, remove, remove_leftovers

_WHOLE_FOLDER = ".folder"  # no output has this name, since an id cannot start with a dot
_logger = logging.getLogger(__name__)


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[None]:
    """Be the only writer of ``path``, and clear what killed writers of it left behind.

    The lock file lies beside ``path``. It goes again at the end, and so do folders that were made for it alone.
    """
    check_folder(path.parent)
    owned = path.parent if path.name == _WHOLE_FOLDER else path
    with ExitStack() as stack:
        for folder in reversed(list(takewhile(lambda x: not x.exists(), path.absolute().parents))):
            stack.callback(_remove_quietly, folder)
        lock = filelock.FileLock(lock_file(path), timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            if not wait:
                raise InputError(
                    f"{owned}: another run is writing here; wait for it, or choose another place"
                ) from None
            _logger.debug(f"Waiting for another run, which is writing {owned}.")
            lock.acquire(timeout=-1)
        stack.callback(lock.release)
        stack.callback(_remove_quietly, lock_file(path))  # while it is held, so that no other run can have it
        remove_leftovers(path)
        yield


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Be the only run that fills ``folder``, and clear what killed runs left in it and in its results."""
    with locked(folder / _WHOLE_FOLDER):
        abandoned = {path for path, _ in leftovers(folder)}
        for file in (*folder.glob(".sitreg-*.lock"), *folder.glob("*/.sitreg-*.lock")):
            abandoned.add(file.with_name(re.sub(r"^\.sitreg-|\.lock$", "", file.name)))
        for path in abandoned:
            with suppress(InputError, OSError), locked(path):  # which fails if its writer is alive
                pass
        yield


def make_once(path: Path, make: Callable[[], None], is_whole: Callable[[Path], bool] = is_filled) -> None:
    """For a cache that runs share: one of them makes ``path``, and the others wait for it."""
    if not is_whole(path):
        with locked(path, wait=True):
            if not is_whole(path):
                remove(path)
                make()


def check_unlocked(folder: Path) -> None:
    """Refuse a folder that cannot be written, or that another run is filling, before any work is done."""
    with locked(folder / _WHOLE_FOLDER):
        pass


def lock_file(path: Path) -> Path:
    return path.parent / f".sitreg-{path.name}.lock"


def _remove_quietly(path: Path) -> None:
    """A folder stays unless it is empty. On Windows a held lock file stays too, and filelock removes it."""
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()
