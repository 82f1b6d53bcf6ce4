"""The page of a motion correction."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..geometry import Deformation
from ..geometry.volume import Volume
from ..io.files import write_text
from .pages import page_template
from .pictures import Film, Panel, drawn, grey_at, middle_of, window_of
from .planes import planes_through
from .privacy import shown_region

_MOST_FRAMES = 24
_AXES = ("x, to the right", "y, to the front", "z, up")


class Glimpses:
    """Planes through a series before and after: some volumes as the frames of a film, and the moments of all."""

    def __init__(self, reference: Volume, count: int, mask: Volume | None) -> None:
        self.planes = planes_through(reference.grid, middle_of(reference, None))
        self.grid = reference.grid
        self.points = [plane.in_voxels(reference.grid) for plane in self.planes]
        region = mask and shown_region(mask)
        self.is_shown = [region.at(x.in_voxels(region.grid), nearest=True) if region else True for x in self.planes]
        self.count = count
        self.shown = set(np.linspace(0, count - 1, _MOST_FRAMES).round().tolist())
        self.frames: list[list[np.ndarray]] = []
        self.moments = [np.zeros((2, 2, *plane.points.shape[:2])) for plane in self.planes]

    def of(self, before: Volume, after: Volume) -> list[np.ndarray]:
        """For each plane, both in grey. Each volume has its own window, since contrast may change."""
        finite = Volume(np.nan_to_num(before.values, posinf=0, neginf=0), before.grid)
        window = window_of(finite)
        both = finite, Volume(np.nan_to_num(after.values, posinf=0, neginf=0), after.grid)
        to_before = Deformation().between(self.grid, before.grid)
        greys = [
            np.stack([grey_at(both[0], to_before(points), window), grey_at(both[1], points, window)]) * is_shown
            for points, is_shown in zip(self.points, self.is_shown, strict=True)
        ]
        return [x.reshape(2, *plane.points.shape[:2]) for x, plane in zip(greys, self.planes, strict=True)]

    def add(self, index: int, glimpse: list[np.ndarray]) -> None:
        if index in self.shown:
            self.frames.append(glimpse)
        for moments, greys in zip(self.moments, glimpse, strict=True):
            moments[0] += greys
            moments[1] += np.square(greys, dtype=float)

    def views(self) -> list[Panel]:
        spreads = [np.sqrt(np.maximum(x[1] / self.count - (x[0] / self.count) ** 2, 0)) for x in self.moments]
        brightest = max(np.percentile(spread[0], 99.5) for spread in spreads) + 1e-6
        views = []
        for number, (plane, spread) in enumerate(zip(self.planes, spreads, strict=True)):
            pictures: dict[str, Any] = {}
            for side, when in enumerate(("before", "after")):
                pictures[when.capitalize()] = Film([drawn(frame[number][side]) for frame in self.frames])
                pictures[f"Variation {when}"] = drawn((255 * (spread[side] / brightest).clip(0, 1)).astype(np.uint8))
            views.append(Panel(plane, pictures))
        return views


def write_motion_page(
    path: Path, record: Mapping[str, Any], columns: Mapping[str, np.ndarray], glimpses: Glimpses
) -> None:
    """``record`` is ``motion.json``, and ``columns`` are those of ``motion.tsv``."""
    traces = _traces(columns, [int(index) for index in record["outliers"]])
    page = page_template("motion.html").render(record=record, columns=columns, traces=traces, views=glimpses.views())
    write_text(path, page)


def _traces(columns: Mapping[str, np.ndarray], outliers: list[int]) -> Markup:
    panels = {
        "Translation\n(mm)": {axis: columns[f"trans_{axis[0]}"] for axis in _AXES},
        "Rotation\n(degrees)": {axis: np.degrees(columns[f"rot_{axis[0]}"]) for axis in _AXES},
        "Framewise\ndisplacement\n(mm)": {"": columns["framewise_displacement"]},
        **({"Deformation\n(mm)": {"": columns["deformation"]}} if "deformation" in columns else {}),
        "Agreement with\nthe reference": {"": columns["agreement"]},
    }
    figure = Figure((11, 1.6 * len(panels)))
    figure.subplots_adjust(left=0.09, right=0.99, bottom=0.08, top=0.94, hspace=0.12)
    for axes, (title, lines) in zip(figure.subplots(len(panels), sharex=True), panels.items(), strict=True):
        for label, values in lines.items():
            axes.plot(values, label=label, color=None if label else "#1c2127", linewidth=1)
        for index in outliers:
            axes.axvspan(index - 0.5, index + 0.5, color="#d9730d", alpha=0.2, linewidth=0)
        axes.set_ylabel(title)
        axes.grid(alpha=0.3)
    axes.set(xlabel="Volume", xlim=(-0.5, len(columns["agreement"]) - 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(handles=figure.axes[0].lines, loc="upper center", ncols=3, frameon=False)
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])  # it holds no text of a user's
