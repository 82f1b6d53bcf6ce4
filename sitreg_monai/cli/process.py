"""The command's own process: its console, and settings that a library must not impose on its host."""

import atexit
import ctypes
import functools
import gc
import os
import platform
import sys
from typing import NoReturn, TextIO

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # glibc's names for these


def tune_process() -> None:
    """Call it before NumPy and PyTorch are imported."""
    # Idle threads of OpenMP and OpenBLAS spin, and take the cores from the kernels' own threads.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # importing PyTorch makes many objects, and no garbage
    if platform.libc_ver()[0] == "glibc":
        # Freed arrays are kept for the next ones, since fresh pages cost more than most of what is computed in them.
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_MAX, 0)
        libc.mallopt(_ARENA_MAX, 1)  # or one thread could not reuse what another has freed
        libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)


def leave(status: int) -> NoReturn:
    """Exit without taking PyTorch's and Numba's objects apart one by one, which takes half a second."""
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def show(text: object, stream: TextIO | None = None) -> None:
    """Print, with escapes for what the console's code page lacks."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    shown = str(text).encode(encoding, "backslashreplace").decode(encoding)
    print(shown + "\n", end="", file=stream, flush=True)  # in one write, since ranks share the console
    if shown != str(text):
        _explain_escapes(encoding)


@functools.cache
def _explain_escapes(encoding: str) -> None:
    print(f"warning: characters that {encoding} lacks are shown as escapes here; files keep them", file=sys.stderr)
