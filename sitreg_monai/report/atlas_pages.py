"""The pages of a template and of a segmentation."""

import colorsys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..geometry import Grid
from ..geometry.grid import homogeneous
from ..geometry.volume import Volume
from ..io.files import write_text
from .pages import page_template
from .pictures import Panel, drawn, edges_of, grey_at, middle_of, window_of
from .planes import ShownPlane, planes_through
from .privacy import only_within, shown_region

Record = Mapping[str, Any]
_DOUBT = np.array([255, 60, 0])


def write_template_page(
    path: Path,
    rounds: Sequence[tuple[Volume, Record]],
    labels: Volume | None,
    records: Sequence[Record],
    outliers: Record,
    mask: Volume | None,
) -> None:
    """What lies well outside a ``mask`` of the template is not shown."""
    if mask:
        region = shown_region(mask)
        rounds = [(only_within(_moved_with(region, mask, x), x.split()[0]), record) for x, record in rounds]
    template = rounds[-1][0].split()[0]
    middle = middle_of(template, labels)
    views = []
    for index, plane in enumerate(planes_through(template.grid, middle)):
        pictures = {}
        for average, record in rounds:
            same = planes_through(average.grid, middle - template.grid.centre + average.grid.centre)[index]
            pictures[f"Round {record['round']}"] = drawn(_grey(average.split()[0], same))
        pictures["Template"] = pictures[f"Round {rounds[-1][1]['round']}"]
        views.append(
            Panel(plane, pictures | ({"Majority labels": _coloured(template, labels, plane)} if labels else {}))
        )
    ordered = sorted(records, key=lambda record: (record["id"] not in outliers, record["evidence"]["agreement_after"]))
    facts = {"rounds": [record for _, record in rounds], "records": ordered, "outliers": outliers, "views": views}
    write_text(path, page_template("template.html").render(facts))


def write_segmentation_report(path: Path, scan: Volume, labels: Volume, confidence: Volume, record: Record) -> None:
    views = []
    for plane in planes_through(scan.grid, middle_of(scan, labels)):
        grey = _grey(scan, plane)
        doubt = (2 * (1 - confidence.at(plane.in_voxels(scan.grid), fill=1))).clip(0, 1).reshape(*grey.shape, 1)
        unsure = Image.fromarray((0.6 * grey[..., None] * (1 - doubt) + _DOUBT * doubt).astype(np.uint8))
        views.append(Panel(plane, {"Scan": drawn(grey), "Labels": _coloured(scan, labels, plane), "Doubt": unsure}))
    colours = {row["label"]: "#{:02x}{:02x}{:02x}".format(*_colour(row["label"])) for row in record["labels"]}
    write_text(path, page_template("segmentation.html").render(record=record, views=views, colours=colours))


def _moved_with(region: Volume, template: Volume, average: Volume) -> Volume:
    """A ``region`` of the template's world, in that of an earlier round's ``average``."""
    shift = homogeneous(np.eye(region.grid.ndim), average.grid.centre - template.grid.centre)
    return Volume(region.values, Grid(region.grid.shape, shift @ region.grid.affine))


def _grey(volume: Volume, plane: ShownPlane) -> np.ndarray:
    return grey_at(volume, plane.in_voxels(volume.grid), window_of(volume)).reshape(plane.points.shape[:2])


def _coloured(scan: Volume, labels: Volume, plane: ShownPlane) -> Image.Image:
    grey = _grey(scan, plane)
    shown = labels.at(plane.in_voxels(labels.grid), nearest=True).reshape(grey.shape)
    present, positions = np.unique(shown, return_inverse=True)
    colours = np.array([_colour(int(label)) for label in present])[positions.reshape(shown.shape)]
    share = ((shown != 0) * np.where(edges_of(shown), 0.9, 0.35))[..., None]
    return Image.fromarray((grey[..., None] * (1 - share) + colours * share).astype(np.uint8))


def _colour(label: int) -> list[int]:
    """Steps of the golden ratio keep the hues of close numbers far apart."""
    return [round(255 * part) for part in colorsys.hsv_to_rgb(label * 0.618034 % 1, 0.8, 1.0)]
