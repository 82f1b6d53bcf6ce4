"""Lists in CSV, as spreadsheets save them."""

import re
from pathlib import Path

from ...errors import InputError
from ..images import is_image
from ..text import DELIMITERS, table_rows
from .rows import COLUMNS, Row, column_of


def csv_rows(text: str, path: Path) -> list[Row]:
    for delimiter in DELIMITERS:
        rows = [row for row in table_rows(text, delimiter) if row[1][0].lower() not in ("sep=", f"sep={delimiter}")]
        for index, (_, cells) in enumerate(rows):
            header = [column_of(cell) if column_of(cell) in COLUMNS else cell for cell in cells]
            if {"fixed", "moving"} <= set(header) or "image" in header:
                if twice := [name for name in COLUMNS if header.count(name) > 1]:
                    raise InputError(f"{path}: has the column {twice[0]!r} twice")
                body = [(line, row) for line, row in rows[index + 1 :] if row != cells and not _is_comment(row)]
                return [_table_row(f"{path}, line {line}", header, row) for line, row in body]
    return _plain_rows(text, path)


def _plain_rows(text: str, path: Path) -> list[Row]:
    """A list without a header is one of single scans."""
    lines = [(number, line.strip().strip('"')) for number, line in enumerate(text.splitlines(), start=1)]
    names = [(number, name) for number, name in lines if name and not _is_comment([name])]
    is_table = any(re.search(r"\.(nii|gz|nrrd|mh[ad]|mgz|png|jpe?g|tiff?|dcm)\W*[,;\t ]", name) for _, name in names)
    if is_table or not any(is_image(path.parent / name.replace("\\", "/")) for _, name in names[:1]):
        raise InputError(
            f"{path}: has no header row with the columns 'fixed' and 'moving', or 'image'. Without one, each line "
            "must name one scan"
        )
    return [Row(f"{path}, line {number}", {"image": name}) for number, name in names]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _table_row(where: str, header: list[str], cells: list[str]) -> Row:
    if any(cells[len(header) :]):
        raise InputError(f"{where}: has more cells than the header; quote a name that contains the delimiter")
    return Row(where, dict(zip(header, [*cells, *[""] * len(header)], strict=False)))
