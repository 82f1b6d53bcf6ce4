"""The rows that a run trains on, and those that it validates on."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.files import PathLike
from ..io.lists import find_list, read_pairs, read_training_list
from ..io.lists.cases import Item, Pair, Subject
from ..runtime.ranks import main_rank_first
from .phantoms import write_phantoms

Rows = Sequence[Pair | Subject]
_logger = logging.getLogger(__name__)


def training_items(
    *, dataset_dir: PathLike | None, datalist: PathLike | None, spatial_dims: int, output_dir: PathLike | None
) -> list[Item]:
    """The rows of a training list as dictionaries, those that will be held out included.

    Args:
        dataset_dir: a folder of scans, or the folder in which ``datalist`` is.
        datalist: a list of subjects or of pairs. Without either, phantoms are generated.
        spatial_dims: of the phantoms.
        output_dir: where the phantoms go.
    """
    if dataset_dir is None and datalist is None:
        folder = _phantom_folder(output_dir, spatial_dims)
        _logger.info(f"No --dataset_dir or --datalist was given: using generated phantoms in {folder}.")
        with main_rank_first():
            datalist = write_phantoms(folder, spatial_dims)[0]
    return [row.item() for row in read_training_list(find_list(datalist, dataset_dir))]


def split_off_validation(
    rows: Rows, held_out: int, output_dir: PathLike | None, spatial_dims: int
) -> tuple[Rows, list[Pair]]:
    """A fifth of the rows, and at most ``held_out``, as pairs. Phantoms come with pairs of their own."""
    phantoms = _phantom_folder(output_dir, spatial_dims)
    if subjects_of(rows)[0].files[0].is_relative_to(phantoms):
        return rows, read_pairs(phantoms / "val_pairs.csv")
    order = np.random.default_rng(0).permutation(len(rows))
    count, least = min(len(rows) // 5, held_out), 1 if isinstance(rows[0], Pair) else 2
    if count < least:
        _logger.warning("No scans are held out: validation uses training scans. Give --val_datalist for a fair one.")
    kept = rows if count < least else [rows[i] for i in sorted(order[count:])]
    chosen = [rows[i] for i in order[: max(count, least)]]
    subjects = [row for row in chosen if isinstance(row, Subject)]
    neighbours = zip(subjects, subjects[1:] + subjects[:1], strict=True)
    ring = [Pair("", replace(a, points=None), replace(b, points=None)) for a, b in neighbours]
    return kept, ring or [row for row in chosen if isinstance(row, Pair)]


def subjects_of(rows: Rows) -> list[Subject]:
    listed = (subject for row in rows for subject in ((row.fixed, row.moving) if isinstance(row, Pair) else (row,)))
    return list(dict.fromkeys(listed))


def check_files(rows: Rows) -> None:
    if missing := [file for subject in subjects_of(rows) for file in subject.files if not file.exists()]:
        raise InputError(f"{missing[0]}: no such file" + (f" ({len(missing)} are missing)" if missing[1:] else ""))


def _phantom_folder(output_dir: PathLike | None, spatial_dims: int) -> Path:
    return Path(str(output_dir or "runs"), "phantoms" if spatial_dims == 3 else "phantoms_2d")
