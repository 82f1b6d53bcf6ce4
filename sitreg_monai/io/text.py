"""Text and tables as editors and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import chardet

from ..errors import InputError, warn

DELIMITERS = ",;\t|"


class Text(NamedTuple):
    """The ``content`` of a file, and the ``code_page`` that was guessed for it if it is not Unicode."""

    content: str
    code_page: str | None


def read_text(path: Path) -> Text:
    """Read a file in any encoding, with plain line breaks and without the marks that editors add."""
    data = path.read_bytes()
    encoding = chardet.detect(data.rstrip(b"\0\x1a"), max_bytes=len(data) + 1)["encoding"]
    if encoding is None:
        raise ValueError("it is not a text file")
    content = re.sub("[\ufeff\u200b]", "", data.decode(encoding)).rstrip("\0\x1a")
    is_unicode = encoding.lower().startswith(("utf", "ascii"))
    return Text(re.sub(r"\r+\n?", "\n", content), None if is_unicode else encoding)


@contextmanager
def blaming_code_page(code_page: str | None) -> Iterator[None]:
    """In some code pages half of a letter is a backslash or a bar, so a wrong guess can break a file's syntax."""
    try:
        yield
    except ValueError as error:
        if code_page is None or isinstance(error, InputError):
            raise
        raise ValueError(f"{error}. It is not Unicode and was taken for {code_page}; save it as UTF-8") from error


def check_code_page(path: Path, code_page: str | None, missing: Iterable[str]) -> None:
    """Say that a list's code page is a guess, and blame it for ``missing`` files whose names depend on it."""
    if code_page is None:
        return
    if name := next((name for name in missing if not name.isascii()), None):
        raise InputError(
            f"{path}: names {name}, which does not exist. The likely cause is its encoding, which is not Unicode and "
            f"was taken for {code_page}; save it as UTF-8"
        )
    warn(str(path), f"is not Unicode and was read as {code_page}; save it as UTF-8 if names look wrong")


def table_rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line number and its trimmed cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in rows if any(cells)]


def column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().lower())
