"""Compiled kernels on disk. Whatever is wrong with this cache costs a compilation, and never the run."""

import functools
import hashlib
import logging
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_logger = logging.getLogger(__name__)


class KernelCache(FunctionCache):
    """Numba's own cache raises when the disk is full or a file is damaged."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _digest_of_sources()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file raises nearly anything
            _logger.debug("A cached kernel could not be loaded:", exc_info=True)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # saving reads the index too
            _logger.debug("A kernel could not be cached:", exc_info=True)


@functools.cache
def _digest_of_sources() -> bytes:
    """Numba watches only a kernel's own file, and not those of the functions that are inlined into it."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


class _CheckedFiles(IndexDataCacheFile):
    """Damaged machine code would crash the process. So would another signature's, or an older source's, which the
    index points to if two processes took the same file name, or if a save was cut short."""

    def save(self, key: Any, data: Any) -> None:
        content = dumps(data)
        super().save(key, (key, self._source_stamp, hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        if (stored := super().load(key)) is None:
            return None
        *label, content = stored
        is_sound = label == [key, self._source_stamp, hashlib.sha256(content).digest()]
        return pickle.loads(content) if is_sound else None
