"""Dice by label for several methods."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..io.files import replacing

_LABELS_PER_ROW = 24


def write_boxplot(path: Path, dice: Mapping[str, Mapping[str, Sequence[float]]]) -> None:
    """``dice`` holds, by method and then by label, the values of all pairs."""
    labels = sorted({label for by_label in dice.values() for label in by_label}, key=int)
    rows = [labels[start : start + _LABELS_PER_ROW] for start in range(0, len(labels), _LABELS_PER_ROW)]
    width = 0.8 / len(dice)
    figure = Figure((max(7.5, 1 + 0.22 * len(rows[0]) * len(dice)), 0.8 + 3 * len(rows)), layout="constrained")
    for axes, shown in zip(figure.subplots(len(rows), squeeze=False)[:, 0], rows, strict=True):
        for method, by_label in enumerate(dice.values()):
            axes.boxplot(
                [by_label.get(label, []) for label in shown],
                positions=[place - 0.4 + width * (method + 0.5) for place in range(len(shown))],
                widths=0.85 * width,
                patch_artist=True,
                boxprops={"facecolor": f"C{method}"},
                medianprops={"color": "black"},
                flierprops={"markersize": 3},
            )
        axes.set_xticks(range(len(shown)), shown)
        axes.set(xlim=(-0.5, len(rows[0]) - 0.5), xlabel="Label", ylabel="Dice")
        axes.grid(axis="y", alpha=0.3)
    handles = [Patch(facecolor=f"C{method}") for method in range(len(dice))]
    legend = figure.legend(handles, list(dice), loc="outside upper center", ncols=min(len(dice), 3), frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)
