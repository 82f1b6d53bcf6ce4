"""The point files of elastix."""

from .table import PointTable, delimited, numbers


def parse_elastix(text: str) -> PointTable:
    (_, kind), *rows = [(line, row.split()) for line, row in enumerate(text.splitlines(), 1) if row.strip()]
    values = numbers(rows[1:])
    if not rows or numbers(rows[:1]).tolist() != [[len(values)]]:
        raise ValueError(f"its second line does not give the number of its points, which is {len(values)}")
    return PointTable(values, "lps" if kind[0].lower().startswith("point") else "voxel", "elastix")


def format_elastix(table: PointTable) -> str:
    rows = [row for _, row in table.named_rows()]
    return f"{'point' if table.space == 'lps' else 'index'}\n{len(rows)}\n" + delimited(rows, " ")
