"""The page of a training run."""

import math
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from ..io.files import write_text
from ..metrics.figures import FIGURES
from .pages import page_template
from .pictures import Panel

_TITLES = MappingProxyType(
    {"loss": "Training loss", "val_loss": "Validation loss", "val_similarity_loss": "Validation: similarity loss"}
)


class _Plot(NamedTuple):
    """``points`` run from 0 to 1 along both axes."""

    title: str
    points: list[tuple[float, float]]
    low: float
    high: float
    epochs: int


def write_training_page(
    path: Path,
    summary: Mapping[str, Any],
    curves: Mapping[str, Mapping[float, float]],
    worst: Mapping[str, list[Panel]],
) -> None:
    """``worst`` holds, by method, the pictures of the model's worst pair."""
    plots = [plot for name, curve in curves.items() if (plot := _plot(name, curve))]
    page = page_template("training.html").render(
        summary=summary, plots=plots, views=_side_by_side(worst), figures=FIGURES
    )
    write_text(path, page)


def is_training_page(path: Path) -> bool:
    page = path.read_bytes() if path.is_file() else b""
    return b"<title>Training run</title>" in page and b"Made by sitreg-monai" in page


def _plot(name: str, curve: Mapping[float, float]) -> _Plot | None:
    curve = {epoch: value for epoch, value in curve.items() if math.isfinite(value)}
    if not curve:
        return None
    title = _TITLES.get(name) or f"Validation: {FIGURES.get(name.removeprefix('val_'), name)}"
    low = min(curve.values())
    high = max(curve.values())
    epochs = max(math.ceil(max(curve)), 1)
    points = [(epoch / epochs, (value - low) / (high - low or 1)) for epoch, value in curve.items()]
    return _Plot(title, points, low, high, epochs)


def _side_by_side(by_method: Mapping[str, list[Panel]]) -> list[Panel]:
    views = []
    for panels in zip(*by_method.values(), strict=True):
        plane, first = panels[0]
        pictures = {"Fixed": first["Fixed"], "Moving, unregistered": first["Moving before"]}
        for method, panel in zip(by_method, panels, strict=True):
            pictures[f"Moving, by the {method}"] = panel.pictures["Moving after"]
        if "model" in by_method:
            pictures["The model's grid"] = panels[list(by_method).index("model")].pictures["Deformed grid"]
        views.append(Panel(plane, pictures))
    return views
