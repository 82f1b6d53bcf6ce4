"""Evaluations side by side."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.stats import permutation_test

from ..errors import InputError
from ..io.files import reading, refuse_existing, write_csv, write_text
from ..report.boxplot import write_boxplot
from ..report.pages import FIGURES
from .evaluation import TABLE, finite_values
from .tasks import Record

_TESTED = ("dice", "hd95_mm", "tre_mm")
_FILES = ("comparison.md", "comparison.csv", "dice_by_label.png")


def compare(evaluations: Mapping[str, Path], output_dir: Path | None, overwrite: bool = False) -> str:
    """A Markdown table of the pairs that all ``evaluations`` have, each tested against the first."""
    for name in _FILES if output_dir else ():
        refuse_existing(Path(output_dir or "") / name, overwrite)
    tables = {name: _read_table(path) for name, path in evaluations.items()}
    ids = [pair for pair in next(iter(tables.values())) if all(pair in table for table in tables.values())]
    if not ids:
        raise InputError(f"{', '.join(map(str, evaluations.values()))}: have no pair in common")
    records = {name: [table[pair] for pair in ids] for name, table in tables.items()}
    reference = next(iter(records))
    rows = [_summary(name, own, None if name == reference else records[reference]) for name, own in records.items()]
    left_out = len(set().union(*tables.values())) - len(ids)
    text = _markdown(rows) + f"\nMean (standard deviation) over {len(ids)} pairs"
    text += f"; {left_out} that not all methods have are left out" if left_out else ""
    text += f". p: two-sided paired permutation test against {_escaped(reference)}, 10,000 permutations.\n"
    if output_dir:
        write_text(output_dir / _FILES[0], text)
        write_csv(output_dir / _FILES[1], rows, list(dict.fromkeys(key for row in rows for key in row)))
        dice = {
            name: {key[5:]: finite_values(own, key).tolist() for key in own[0] if key.startswith("dice_")}
            for name, own in records.items()
        }
        if any(dice.values()):
            write_boxplot(output_dir / _FILES[2], dice)
    return text


def paired_p_value(differences: np.ndarray) -> float:
    differences = differences[np.isfinite(differences)]
    if len(differences) < 2:
        return np.nan
    test = permutation_test((differences,), np.mean, permutation_type="samples", n_resamples=10_000, batch=500, rng=0)
    return float(test.pvalue)


def _read_table(path: Path) -> dict[str, Record]:
    path = path / TABLE if path.is_dir() else path
    with reading(path, "an evaluation's table"), path.open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if not row.pop("error", "")]
        return {
            row["id"]: {key: float(row[key] or "nan") for key in row if key not in ("id", "verdict")} for row in rows
        }


def _summary(method: str, records: Sequence[Record], reference: Sequence[Record] | None) -> Record:
    row: Record = {"method": method}
    for name in FIGURES:
        if len(values := finite_values(records, name)):
            row |= {name: float(values.mean()), f"{name}_sd": float(values.std(ddof=1)) if len(values) > 1 else 0.0}
            if reference and name in _TESTED:
                differences = [
                    own.get(name, np.nan) - other.get(name, np.nan)
                    for own, other in zip(records, reference, strict=True)
                ]
                row[f"{name}_p"] = paired_p_value(np.array(differences))
    return row


def _markdown(rows: list[Record]) -> str:
    def cell(row: Record, name: str) -> str:
        if name not in row:
            return "–"
        p_value = row.get(f"{name}_p", np.nan)
        return f"{row[name]:.3g} ({row[f'{name}_sd']:.2g})" + (f", p = {p_value:.2g}" if np.isfinite(p_value) else "")

    names = [name for name in FIGURES if any(name in row for row in rows)]
    lines = [["Method", *(FIGURES[name] for name in names)], ["---"] * (len(names) + 1)]
    lines += [[_escaped(row["method"]), *(cell(row, name) for name in names)] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _escaped(name: str) -> str:
    return name.replace("|", r"\|").replace("<", r"\<")
