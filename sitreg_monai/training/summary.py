"""Whether a run has paid: the means of its comparison, and what follows from them."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean, median, stdev
from types import MappingProxyType
from typing import Any

from ..errors import InputError
from ..io.files import read_json_object
from ..metrics.figures import FIGURES
from ..report.training_page import is_training_page
from .comparison import METHODS, Record

SUMMARY = "summary.json"
REPORT = "report.html"
FORMAT = MappingProxyType({"format": "sitreg-training", "version": 1})
_SIGNS = MappingProxyType({"dice": 1, "tre_mm": -1, "correlation": 1})  # by preference; 1 where higher is better
_MUCH_FOLDING = 0.1  # percent
_CLEARLY_FASTER = 1.25


def summarised(pairs: Sequence[Record], is_leaking: bool) -> Record:
    """``pairs`` are the records of the comparison. They come back with the model's worst first."""
    metric = next(name for name in _SIGNS if name == "correlation" or any(name in pair["model"] for pair in pairs))
    scored = [pair for pair in pairs if metric in pair["model"]]
    scored.sort(key=lambda pair: _SIGNS[metric] * pair["model"][metric])

    def column(method: str, figure: str) -> list[float]:
        return [pair[method][figure] for pair in pairs if figure in pair[method]]

    summary: Record = {
        "metric": metric,
        "validation": {method: fmean(column(method, metric)) for method in METHODS},
        "seconds": {method: median(column(method, "seconds") or [math.nan]) for method in METHODS[1:]},
        "folding_percent": {method: fmean(column(method, "folding_percent")) for method in METHODS[1:]},
    }
    summary["recommendation"], summary["reason"] = _recommended(scored, summary, is_leaking)
    summary["caveats"] = _caveats(pairs, summary, is_leaking)
    return summary | {"pairs": [*scored, *(pair for pair in pairs if metric not in pair["model"])]}


def closing_lines(summary: Mapping[str, Any]) -> list[str]:
    """The summary as the log shows it."""
    metric = summary["metric"]
    count = sum(metric in pair["model"] for pair in summary["pairs"])
    lines = [f"{f'On {count} validation pairs':<28}{FIGURES[metric]:>20}{'Seconds a pair':>17}"]
    for method in METHODS:
        time = _shown(summary["seconds"].get(method))
        lines.append(f"  {method:<26}{summary['validation'][method]:>20.3f}{time:>17}".rstrip())
    return [*lines, *summary["caveats"], summary["reason"], f"Next: {summary['next_command']}"]


def stored_summary(folder: Path) -> Record:
    """Empty unless a training run has written it."""
    summary = read_json_object(folder / SUMMARY)
    return summary if summary.get("format") == FORMAT["format"] else {}


def check_room(folder: Path) -> None:
    """Refuse a folder in which another kind of run, or a person, has a file of the same name."""
    for file in (folder / SUMMARY, folder / REPORT):
        if file.exists() and file not in _own_files(folder):
            raise InputError(
                f"{file}: is not of a training run, which would replace it; move it, or pass --compare False"
            )


def remove_conclusion(folder: Path) -> None:
    """It no longer holds once training goes on."""
    for file in _own_files(folder):
        file.unlink()


def _shown(seconds: float | None) -> str:
    if not seconds:
        return ""
    return f"{seconds:.2g}" if seconds < 10 else f"{seconds:.0f}"


def _own_files(folder: Path) -> list[Path]:
    is_own = {SUMMARY: bool(stored_summary(folder)), REPORT: is_training_page(folder / REPORT)}
    return [folder / name for name in is_own if is_own[name]]


def _recommended(pairs: Sequence[Record], summary: Record, is_leaking: bool) -> tuple[str, str]:
    """The model has to earn its place, since the optimiser needs no training and suits any scan."""
    metric = summary["metric"]
    is_better = "is more accurate" if metric != "correlation" else "makes the images more alike"
    seconds = summary["seconds"]
    if _lead(pairs, "unregistered", metric)[0] <= 0:
        return "optimiser", "Do not use the model: it does no better than no registration."
    lead, chance = _lead(pairs, "optimiser", metric)
    if lead < -chance:
        return "optimiser", f"Use the optimiser: it {is_better}. More minutes, scans or labels may change that."
    if is_leaking:
        return "optimiser", "Use the optimiser, until pairs that the model has not seen speak for the model."
    if summary["folding_percent"]["model"] > max(summary["folding_percent"]["optimiser"], _MUCH_FOLDING):
        return "optimiser", "Use the optimiser: the model's fields fold."
    if lead > chance:
        return "model", f"Use the model: it {is_better} than the optimiser."
    if lead >= 0 and _CLEARLY_FASTER * seconds["model"] < seconds["optimiser"]:
        return "model", "Use the model: it scores as well as the optimiser, and is faster."
    return "optimiser", "Use the optimiser: on these pairs, the model differs from it by no more than chance."


def _lead(pairs: Sequence[Record], rival: str, metric: str) -> tuple[float, float]:
    """By how much the model is better on average, and the standard error of that."""
    leads = [_SIGNS[metric] * (pair["model"][metric] - pair[rival][metric]) for pair in pairs]
    return fmean(leads), stdev(leads) / math.sqrt(len(leads)) if len(leads) > 1 else 0.0


def _caveats(pairs: Sequence[Record], summary: Record, is_leaking: bool) -> list[str]:
    caveats = []
    if summary["metric"] == "correlation":
        caveats.append(
            "These pairs have no labels or landmarks, and alike images do not prove a right result. For a true "
            "comparison, give a few labelled pairs as --val_datalist."
        )
    if is_leaking:
        caveats.append("The model has been trained on these scans, so its figure flatters it.")
    for method in METHODS[1:]:
        if errors := [pair[method]["error"] for pair in pairs if "error" in pair[method]]:
            caveats.append(f"The {method} failed on {len(errors)} pairs, which count as unregistered: {errors[0]}")
    return caveats
