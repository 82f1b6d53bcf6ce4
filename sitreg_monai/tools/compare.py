"""Evaluations side by side."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import permutation_test

from ..errors import InputError
from ..io.files import as_text, read_json_object, reading, write_csv, write_text
from ..metrics.figures import FIGURES
from ..report.boxplot import write_boxplot
from ..runs.claims import Place, Record
from ..runs.inputs import Inputs
from ..runs.runner import Job, Runner
from .evaluate import SUMMARY, TABLE, finite_values

_TESTED = ("dice", "hd95_mm", "tre_mm")
_TEXTS = ("id", "verdict", "steered")
_FILES = ("comparison.md", "comparison.csv", "dice_by_label.png")


def compare(evaluations: Mapping[str, Path], output_dir: Path | None, overwrite: bool = False) -> str:
    """A Markdown table of the pairs that all ``evaluations`` have, each tested against the first."""
    files = {name: path / TABLE if path.is_dir() else path for name, path in evaluations.items()}
    tables = {name: _read_table(file) for name, file in files.items()}
    ids = [pair for pair in next(iter(tables.values())) if all(pair in table for table in tables.values())]
    if not ids:
        raise InputError(f"{', '.join(map(str, evaluations.values()))}: have no pair in common")
    _check_same_scans(list(files.values()), ids)
    records = {name: [table[pair] for pair in ids] for name, table in tables.items()}
    reference = next(iter(records))
    rows = [_summary(name, own, None if name == reference else records[reference]) for name, own in records.items()]
    left_out = len(set().union(*tables.values())) - len(ids)
    text = _markdown(rows) + f"\nMean (standard deviation) over {len(ids)} pairs"
    text += f"; {left_out} that not all methods have are left out" if left_out else ""
    text += f". p: two-sided paired permutation test against {_escaped(reference)}, 10,000 permutations.\n"
    if output_dir:
        Runner(overwrite=overwrite, inputs=Inputs(files.values())).run(_Compare(output_dir, text, rows, records))
    return text


@dataclass
class _Compare(Job):
    output_dir: Path
    text: str
    rows: list[Record]
    records: Mapping[str, list[Record]]

    def place(self) -> Place:
        return Place(self.output_dir, _FILES)

    def write(self, folder: Path, runner: Runner) -> Record:
        write_text(folder / _FILES[0], self.text)
        write_csv(folder / _FILES[1], self.rows, list(dict.fromkeys(key for row in self.rows for key in row)))
        dice = {
            name: {key[5:]: finite_values(own, key).tolist() for key in own[0] if key.startswith("dice_")}
            for name, own in self.records.items()
        }
        if any(dice.values()):
            write_boxplot(folder / _FILES[2], dice)
        return {}


def _check_same_scans(tables: list[Path], ids: list[str]) -> None:
    recorded = (read_json_object(table.with_name(SUMMARY)).get("scans", {}) for table in tables)
    first, *others = ({as_text(name): digest for name, digest in scans.items()} for scans in recorded)
    for table, scans in zip(tables[1:], others, strict=True):
        if differing := [name for name in ids if name in first and first[name] != scans.get(name, first[name])]:
            raise InputError(
                f"{table}: has other scans than {tables[0]} under these ids: {', '.join(differing)}. Was a list "
                "reordered? If the methods need differently prepared scans, score both with one list"
            )


def paired_p_value(differences: np.ndarray) -> float:
    differences = differences[np.isfinite(differences)]
    if len(differences) < 2:
        return np.nan
    test = permutation_test((differences,), np.mean, permutation_type="samples", n_resamples=10_000, batch=500, rng=0)
    return float(test.pvalue)


def _read_table(path: Path) -> dict[str, Record]:
    with reading(path, "an evaluation's table"), path.open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if not row.pop("error", "")]
        return {
            row["id"]: {key: row[key] if key in _TEXTS else float(row[key] or "nan") for key in row} for row in rows
        }


def _summary(method: str, records: Sequence[Record], reference: Sequence[Record] | None) -> Record:
    steered = sorted({name for record in records for name in record.get("steered", "").split()})
    row: Record = {"method": method} | ({"steered": " ".join(steered)} if steered else {})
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
        text = f"{row[name]:.3g} ({row[f'{name}_sd']:.2g})" + ", steered" * (name in row.get("steered", "").split())
        return text + (f", p = {p_value:.2g}" if np.isfinite(p_value) else "")

    names = [name for name in FIGURES if any(name in row for row in rows)]
    lines = [["Method", *(FIGURES[name] for name in names)], ["---"] * (len(names) + 1)]
    lines += [[_escaped(row["method"]), *(cell(row, name) for name in names)] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _escaped(name: str) -> str:
    return name.replace("|", r"\|").replace("<", r"\<")
