"""Text and tables as editors and spreadsheets save them."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

Parsed = TypeVar("Parsed")
DELIMITERS = ",;\t|"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "cp949", "cp1253", "cp1254")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def parsed_decodings(path: Path, parse: Callable[[str], Parsed]) -> Iterator[tuple[Parsed, str | None]]:
    """What ``parse`` makes of each text that the file may hold. If it takes none, its first complaint is raised."""
    complaints = []
    taken = False
    for text, code_page in _decodings(path):
        try:
            parsed = parse(text)
        except ValueError as complaint:
            complaints.append(complaint)
        else:
            taken = True
            yield parsed, code_page
    if not taken:
        raise complaints[0]


def _decodings(path: Path) -> Iterator[tuple[str, str | None]]:
    """Each text that the file may hold, with the legacy code page that was assumed for it, if any."""
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        yield _tidy(content.decode(encoding)), None
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise
        for code_page in _CODE_PAGES:
            try:
                yield _tidy(content.decode(code_page)), code_page
            except UnicodeDecodeError:
                continue


def table_rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line number and its trimmed cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in rows if any(cells)]


def column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().lower())


def _tidy(text: str) -> str:
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not a text file")
    return re.sub(r"\r+\n?", "\n", re.sub("[\ufeff\u200b]", "", text)).rstrip("\0\x1a")
