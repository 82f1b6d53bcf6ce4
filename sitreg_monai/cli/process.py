"""Settings that speed the command up, and that a library must not impose on its host."""

import atexit
import ctypes
import gc
import os
import platform
import sys
from typing import NoReturn

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # glibc's names for these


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
        libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)


def leave(status: int) -> NoReturn:
    """Exit without taking PyTorch's and Numba's objects apart one by one, which takes half a second."""
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
