"""What a finished template comes with: a result folder for each subject, label probabilities, and a page."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..batch.inference import Inference
from ..batch.tasks import Loading, Method, Record, headline
from ..geometry.volume import Volume
from ..io.claims import Claim, Place
from ..io.files import write_json
from ..io.images import open_image, read_labels, write_image
from ..io.lists.cases import Item, Pair, Subject
from ..io.transforms import open_transform
from ..metrics.overlap import dice_scores, labels_in
from ..ops.sampling import within
from ..registration import FITTED, RECIPE_FILE, Registration
from ..report.atlas_pages import write_template_page
from ..runtime.ranks import on_main_rank
from ..runtime.workload import Workload, raise_failures
from .votes import Votes, boxes_of

Pose = list[list[float]] | None
TEMPLATE = "template.nii.gz"
OWN_FILES = (
    TEMPLATE,
    "template_label.nii.gz",
    "template.json",
    RECIPE_FILE,
    "index.html",
    "rounds",
    "label_probabilities",
)
_LABELS = "warped_label.nii.gz"
_ROUND_FIGURES = ("round", "kind", "agreement", "shift_mm", "likest")
_logger = logging.getLogger(__name__)


def summary_place(folder: Path) -> Place:
    probabilities = [f"label_probabilities/{file.name}" for file in folder.glob("label_probabilities/*.nii.gz")]
    return Place(
        folder, ["index.html", "template_label.nii.gz", RECIPE_FILE, *probabilities], "template.json", "a template"
    )


def write_results(
    claim: Claim,
    subjects: dict[str, Subject],
    methods: dict[str, Method],
    rounds: list[tuple[Volume, Record]],
    jobs: int,
    options: Record,
) -> None:
    """``claim`` is that of the :func:`summary_place`, and ``options`` describe those that were given."""
    template, last = rounds[-1]
    fixed = Subject(claim.place.folder / TEMPLATE)
    given = {
        name: (Pair(name, fixed, replace(subject, points=None)), starting_from(last["poses"][name], methods[name]))
        for name, subject in subjects.items()
    }
    work = partial(_registered, claim.place.folder, template.channels, claim.overwrite)
    records = sorted(Workload(work, given, jobs, headline).run(), key=lambda record: record["id"])
    raise_failures(records)
    are_masked = all(subject.mask for subject in subjects.values())
    on_main_rank(partial(_write_summary, claim, records, rounds, options, are_masked))


def _write_summary(
    claim: Claim, records: list[Record], rounds: list[tuple[Volume, Record]], options: Record, are_masked: bool
) -> None:
    folder = claim.place.folder
    template, last = rounds[-1]
    outliers = last["outliers"]
    counted = [record for record in records if record["id"] not in outliers]
    with claim:
        if not claim.done:
            staged = claim.stage()
            labelled = [record for record in counted if _LABELS in record["files"]]
            majority = _write_labels(folder, staged, template, labelled) if labelled else None
            region = _compared_region(folder, template, counted) if are_masked else None
            write_template_page(staged / "index.html", rounds, majority, records, outliers, region)
            write_json(staged / RECIPE_FILE, last["recipe"])
            figures = [{key: record[key] for key in _ROUND_FIGURES if key in record} for _, record in rounds]
            summary = {"subjects": len(records), "rounds": figures, "outliers": outliers, "options": options}
            claim.commit(summary | ({"dice": float(np.mean([x["dice"] for x in labelled]))} if labelled else {}))
    for name, reason in outliers.items():
        _logger.warning(f"{name}: is an outlier, and is left out of the template: {reason}")
    _logger.info(f"Open {folder / 'index.html'} to see the template.")


def _compared_region(folder: Path, template: Volume, records: list[Record]) -> Volume:
    """Where most scans lie inside their masks."""
    votes = np.zeros(template.grid.shape, int)
    for record in records:
        coverage = open_transform(folder / record["id"]).coverage
        assert coverage is not None
        votes += coverage.resampled(template.grid, nearest=True).values > 0
    return Volume(votes > votes.max() / 2, template.grid)


def starting_from(pose: Pose, method: Method) -> Method:
    """The pose of the round before spares a search. Subjects differ in size, so no simpler start competes."""
    options = method.options
    if recipe := options.given_recipe:
        kind = recipe.initialisation.kind
    else:
        kind = options.prealign or (method.model.preprocessing.prealign if method.model else "affine")
        options = replace(options, prealign=kind)
    return Method(replace(options, initial=pose), method.model) if kind in FITTED else method


class _OntoTemplate(Inference):
    """The template has checked all headers, and knows that a fourth axis holds channels."""

    def __init__(self, method: Method, folder: Path, channels: int, overwrite: bool) -> None:
        super().__init__(method=method, output_dir=folder, overwrite=overwrite)
        self.loading = Loading(partial(_with_channels, channels))

    def check_files(self, pair: Pair) -> float:
        return 0.0


def _with_channels(channels: int, pair: Pair) -> Item:
    headers = {side: open_image(getattr(pair, side).image, channels=channels) for side in ("fixed", "moving")}
    return pair.item() | {side: replace(header, kind="channels") for side, header in headers.items()}


def _registered(folder: Path, channels: int, overwrite: bool, given: tuple[Pair, Method]) -> tuple[Record, None]:
    pair, method = given
    return _OntoTemplate(method, folder, channels, overwrite)(pair), None


def _write_labels(folder: Path, staged: Path, template: Volume, records: list[Record]) -> Volume:
    """Each label's probability and the majority, which is returned. The records gain their Dice with it."""
    files = [folder / record["id"] / _LABELS for record in records]
    votes = Votes(template.grid.shape)
    for file in files:
        labels = read_labels(file).values
        forward = Registration.load(file.parent).forward
        votes.total += within(forward.points, list(forward.target.shape))[0, 0].numpy()
        for label, box in boxes_of(labels):
            votes.add(label, box, (labels[box] == label).astype(np.float32))
    for label in votes.by_label:
        write_image(staged / "label_probabilities" / f"{label}.nii.gz", Volume(votes.probability(label), template.grid))
    majority = Volume(votes.winners()[0], template.grid)
    write_image(staged / "template_label.nii.gz", majority)
    for file, record in zip(files, records, strict=True):
        labels = read_labels(file).values
        own = [label for label in labels_in(labels) if label]
        record["dice"] = float(dice_scores(labels, majority.values, own).mean()) if own else 0.0
    return majority
