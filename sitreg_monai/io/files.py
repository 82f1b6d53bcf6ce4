"""Reading that blames the file, and writing that never leaves half of one."""

import csv
import errno
import hashlib
import json
import math
import os
import shutil
import unicodedata
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError

PathLike = str | os.PathLike[str]
_PARTIAL = ".partial-"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def split_choice(path: PathLike) -> tuple[Path, str | None]:
    """``RS.dcm#Bladder`` is a file and a choice among what it holds, unless a file has that very name."""
    text = os.fspath(path)
    if "#" in text and not os.path.exists(text):
        for place in [index for index, letter in enumerate(text) if letter == "#"][::-1]:
            is_folder = os.path.isdir(text[:place]) and os.sep not in text[place:]  # noqa: PTH112
            if is_folder or os.path.isfile(text[:place]):
                return Path(text[:place]), text[place + 1 :]
    return Path(text), None


@contextmanager
def reading(path: PathLike, what: str) -> Iterator[None]:
    """Turn whatever a parser raises into an :class:`InputError` that names the file."""
    if not os.path.exists(split_choice(path)[0]):
        raise InputError(f"{path}: no such file")
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # parsers of damaged files raise nearly anything
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).strip() or type(error).__name__
        raise InputError(f"{path}: cannot be read as {what}: {cause.splitlines()[0]}") from error


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path, for a file or a folder, that takes the place of ``path`` when the block succeeds.

    If the disk is full, the error names ``path``, which stays as it was.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = _scratch_beside(path)
    try:
        yield scratch
        for file in scratch.iterdir() if scratch.is_dir() else [scratch]:
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.filename is not None and error.errno not in _NO_ROOM:
            raise
        raise OSError(error.errno, f"cannot be written: {error.strerror or error}", final_name(path)) from error
    finally:
        remove(scratch)


@contextmanager
def scratch_folder(beside: Path) -> Iterator[Path]:
    scratch = _scratch_beside(beside)
    scratch.mkdir()
    try:
        yield scratch
    finally:
        remove(scratch)


def check_folder(folder: Path) -> None:
    """Refuse, before any work is done, an output folder that cannot be written."""
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: cannot be the output folder, since {nearest} is not a writable folder")


def leftovers(folder: Path) -> Iterator[tuple[Path, Path]]:
    """Each path in ``folder`` that has a scratch copy, and that copy."""
    for scratch in folder.glob(f"{_PARTIAL}????????-?*"):
        yield folder / scratch.name[len(_PARTIAL) + 9 :], scratch


def remove_leftovers(path: Path) -> None:
    """Delete the scratch copies that killed runs left. Only the holder of its lock can know that none is alive."""
    for owner, scratch in leftovers(path.parent):
        if owner.name == path.name:
            remove(scratch)


def final_name(path: PathLike) -> str:
    """What a message calls a file that is being written in a scratch folder."""
    return str(Path(*(part for part in Path(path).parts if not part.startswith(_PARTIAL))))


def folder_key(name: str) -> str:
    """Equal for names that some file system takes for the same folder."""
    return unicodedata.normalize("NFC", name).casefold().rstrip(". ")


def read_json_object(path: Path) -> dict[str, Any]:
    """What an earlier run recorded; empty if the file is missing or is something else."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def write_bytes(path: PathLike, content: bytes | memoryview) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding=encoding, errors="backslashreplace")


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(_without_nan(content), indent=2, default=str) + "\n")


def write_csv(path: PathLike, rows: Iterable[Mapping[str, Any]], columns: list[str], delimiter: str = ",") -> None:
    """Text stays text in a spreadsheet, and NaN is an empty cell."""
    table = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    # Spreadsheets need the byte-order mark to see UTF-8; other readers are spared it where nothing depends on it.
    encoding = "utf-8" if all(str(cell).isascii() for row in table for cell in row) else "utf-8-sig"
    with replacing(path) as scratch, scratch.open("w", newline="", encoding=encoding, errors="replace") as file:
        csv.writer(file, delimiter=delimiter, lineterminator="\r\n" if delimiter == "," else "\n").writerows(table)


def is_filled(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def is_litter(path: Path) -> bool:
    """Whether macOS, Windows or a killed run left this file beside the user's own."""
    return path.name.startswith(("._", ".sitreg-", _PARTIAL)) or path.name in (".DS_Store", "Thumbs.db", "desktop.ini")


def files_under(folder: Path) -> list[Path]:
    return [file for file in sorted(folder.rglob("*")) if file.is_file() and not is_litter(file)]


def content_digest(path: PathLike) -> str:
    """A hash of a file's bytes, or of those of a folder's files."""
    path = Path(path)
    digest = hashlib.sha256()
    for file in files_under(path) if path.is_dir() else [path]:
        if file.is_file():
            digest.update(_file_digest(file))
    return digest.hexdigest()


def _file_digest(file: Path) -> bytes:
    """Python 3.10 lacks ``hashlib.file_digest``."""
    digest = hashlib.sha256()
    with file.open("rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)
    return digest.digest()


def settings_digest(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()[:16]


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _cell(value: Any) -> Any:
    return as_text(value) if isinstance(value, str) else _without_nan(value)


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f"{_PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
