"""What a finished template comes with: a result folder for each subject, label probabilities, and a page."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..batch.inference import Inference
from ..batch.jobs import in_processes
from ..batch.ranks import gather, is_main_rank, own_share
from ..batch.tasks import Loading, Method, Record, attempt, raise_failures
from ..geometry.volume import Volume
from ..io.files import write_json
from ..io.images import open_image, read_labels, write_image
from ..io.lists.cases import Item, Pair, Subject
from ..metrics.overlap import dice_scores, shared_labels
from ..registration.prealign import FITTED
from ..report.atlas_pages import write_template_page
from .votes import Votes, boxes_of

Pose = list[list[float]] | None
TEMPLATE = "template.nii.gz"
OWN_FILES = (TEMPLATE, "template_label.nii.gz", "template.json", "index.html", "rounds", "label_probabilities")
_OUTLYING = 3.5  # robust standard deviations
_LEAST_SPREADS = 0.03, 0.15  # of the median, since a few scans may be alike by chance
_logger = logging.getLogger(__name__)


def write_results(
    folder: Path, subjects: dict[str, Subject], method: Method, rounds: list[tuple[Volume, Record]], jobs: int
) -> None:
    template = rounds[-1][0]
    if is_main_rank():
        write_image(folder / TEMPLATE, template)
    gather(None)
    fixed, poses = Subject(folder / TEMPLATE), rounds[-1][1]["poses"]
    given = [
        (Pair(name, fixed, replace(subject, points=None)), poses[name], f"{number}/{len(subjects)}")
        for number, (name, subject) in enumerate(subjects.items(), start=1)
    ]
    shares = gather(list(in_processes(partial(_registered, method, folder, template.channels), own_share(given), jobs)))
    records = sorted((record for share in shares for record in share), key=lambda record: record["id"])
    raise_failures(records)
    if not is_main_rank():
        return
    labelled = [record for record in records if subjects[record["id"]].label]
    majority = _write_labels(folder, template, labelled) if labelled else None
    outliers = _outliers(records)
    summary = {
        "subjects": len(records),
        "rounds": [{key: x[key] for key in x if key != "poses"} for _, x in rounds],
        "outliers": outliers,
    }
    summary |= {"dice": float(np.mean([record["dice"] for record in labelled]))} if labelled else {}
    write_json(folder / "template.json", summary | {"options": method.description})
    write_template_page(folder / "index.html", rounds, majority, records, outliers)
    for name, reason in outliers.items():
        _logger.warning(f"{name}: is an outlier: {reason}")
    _logger.info(f"Open {folder / 'index.html'} to see the template.")


def starting_from(pose: Pose, method: Method) -> Method:
    """The pose of the round before spares a search."""
    kind = method.options.prealign or (method.model.preprocessing.prealign if method.model else "affine")
    return Method(replace(method.options, initial=pose), method.model) if kind in FITTED else method


def _item(channels: int, pair: Pair) -> Item:
    """The template's fourth axis is known to be channels."""
    headers = {side: open_image(getattr(pair, side).image, channels=channels) for side in ("fixed", "moving")}
    return pair.item() | {side: replace(header, kind="channels") for side, header in headers.items()}


def _registered(method: Method, folder: Path, channels: int, given: tuple[Pair, Pose, str]) -> Record:
    pair, pose, position = given
    task = Inference(method=starting_from(pose, method), output_dir=folder)
    task.loading, task.replaces_strays = Loading(partial(_item, channels), is_lazy=True), True
    return attempt(task, pair, position).record


def _write_labels(folder: Path, template: Volume, records: list[Record]) -> Volume:
    """Each label's probability and the majority, which is returned. The records gain their Dice with it."""
    files, votes = [folder / record["id"] / "warped_label.nii.gz" for record in records], Votes(template.grid.shape)
    for file in files:
        labels = read_labels(file).values
        votes.total += 1
        for label, box in boxes_of(labels):
            votes.add(label, box, (labels[box] == label).astype(np.float32))
    for label in votes.by_label:
        write_image(folder / "label_probabilities" / f"{label}.nii.gz", Volume(votes.probability(label), template.grid))
    majority = Volume(votes.winners()[0], template.grid)
    write_image(folder / "template_label.nii.gz", majority)
    for file, record in zip(files, records, strict=True):
        labels = read_labels(file).values
        shared = shared_labels(labels, majority.values)
        record["dice"] = float(dice_scores(labels, majority.values, shared).mean()) if shared else 0.0
    return majority


def _outliers(records: list[Record]) -> dict[str, str]:
    """By id, why a subject stands out. Those in doubt come first, and are no measure for the others."""
    found = {record["id"]: record["doubts"][0] for record in records if record["doubts"]}
    good = [record for record in records if not record["doubts"]]
    measures = {
        "it agrees with the template much less than the others do": [-x["evidence"]["agreement_after"] for x in good],
        "it is deformed much more than the others": [x["sd_log_jacobian"] for x in good],
    }
    for (reason, values), least in zip(measures.items(), _LEAST_SPREADS, strict=True) if len(good) > 4 else ():
        middle = np.median(values)
        spread = max(1.48 * np.median(np.abs(values - middle)), least * abs(middle))
        for record, value in zip(good, values, strict=True):
            if value > middle + _OUTLYING * spread:
                found.setdefault(record["id"], reason)
    return found
