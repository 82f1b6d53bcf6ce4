"""The rows that a run trains on, and those that it validates on."""

import logging
from pathlib import Path

from ..io.files import PathLike
from ..io.lists import find_list, read_pairs, read_training_list
from ..io.subjects import Item, Pair, Subject
from ..runs.ranks import main_rank_first
from .phantoms import write_phantoms
from .splits import Rows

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


def phantom_pairs(rows: Rows, output_dir: PathLike | None) -> list[Pair]:
    """The validation pairs that come with generated phantoms, if the ``rows`` are those."""
    for folder in (_phantom_folder(output_dir, spatial_dims) for spatial_dims in (2, 3)):
        if rows and subjects_of(rows)[0].files[0].is_relative_to(folder) and (folder / "val_pairs.csv").is_file():
            return read_pairs(folder / "val_pairs.csv")
    return []


def subjects_of(rows: Rows) -> list[Subject]:
    listed = (subject for row in rows for subject in ((row.fixed, row.moving) if isinstance(row, Pair) else (row,)))
    return list(dict.fromkeys(listed))


def _phantom_folder(output_dir: PathLike | None, spatial_dims: int) -> Path:
    return Path(str(output_dir or "runs"), "phantoms" if spatial_dims == 3 else "phantoms_2d")
