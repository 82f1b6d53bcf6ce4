"""The files that a run reads, which it must neither replace nor find changed."""

import os
from collections.abc import Hashable, Iterable
from pathlib import Path

from ..errors import InputError


class Inputs:
    """Files as they are now. What is not the path of a file is left out."""

    def __init__(self, sources: Iterable[object] = ()) -> None:
        files = {Path(x) for x in sources if isinstance(x, str | os.PathLike) and os.path.isfile(x)}
        self.stamps = {file: stamp_of(file) for file in files}
        self.by_identity = {_identity(file): file for file in files}

    def __or__(self, other: "Inputs") -> "Inputs":
        both = Inputs()
        both.stamps = self.stamps | other.stamps
        both.by_identity = self.by_identity | other.by_identity
        return both

    def refuse_to_replace(self, outputs: Iterable[Path]) -> None:
        """The file system says what is the same file, so links and letter case cannot hide it."""
        for output in outputs:
            if output.is_file() and (source := self.by_identity.get(_identity(output))):
                alias = "" if source == output else f" ({source})"
                raise InputError(
                    f"{output}: is an input of this run{alias}, and an input is never replaced; choose another place"
                )

    def check_unchanged(self) -> None:
        for file, stamp in self.stamps.items():
            if stamp_of(file) != stamp:
                raise InputError(f"{file}: was changed while this run was using it; run it again")


def is_same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and _identity(first) == _identity(second)


def stamp_of(file: Path) -> tuple[int, int] | None:
    """Changes whenever the file is written."""
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _identity(file: Path) -> Hashable:
    status = file.stat()
    # Some network drives number no files.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(file.resolve())
