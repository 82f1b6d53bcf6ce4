"""From the user's lists to prepared, pre-aligned scans, split for training and validation."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ..batch.ranks import is_main_rank, main_rank_first
from ..errors import InputError, check_count
from ..geometry import Deformation
from ..geometry.grid import homogeneous, nearest_orthonormal
from ..io.files import PathLike
from ..io.images import open_image
from ..io.images.header import Header
from ..io.lists import find_list, read_pairs, read_training_list
from ..io.lists.cases import Pair, Subject
from ..io.models import Preprocessing
from ..registration.prealign import shift
from ..registration.progress import progress_bar
from ..registration.scores import read_landmarks
from ..registration.working_grid import typical_spacing
from .cache import CachedScan, cached_placements, cached_scan
from .phantoms import write_phantoms
from .pretrained import load_pretrained
from .supervision import check_supervision

_Work = TypeVar("_Work")
_logger = logging.getLogger(__name__)


class Member(NamedTuple):
    """A scan, the affine map that reaches it from the working space, and its landmarks in RAS."""

    cached: CachedScan
    placement: Deformation
    landmarks: np.ndarray | None = None


Group = tuple[Member, ...]


@dataclass(frozen=True)
class Cohort:
    """The scans of a group share a working space. A listed pair is a group, moving first; so are all subjects."""

    training: list[Group]
    validation: list[Group]
    preprocessing: Preprocessing


def load_cohort(
    *,
    dataset_dir: PathLike | None,
    datalist: PathLike | None,
    val_datalist: PathLike | None,
    preprocessing: Preprocessing,
    spatial_dims: int,
    output_dir: PathLike | None,
    cache_dir: PathLike | None = None,
    pretrained: PathLike | None = None,
    held_out: int = 12,
    needs_labels: bool = False,
    segmented_labels: Sequence[int] = (),
    points_space: str | None = None,
) -> Cohort:
    """Check every file, then prepare each scan and pre-alignment that the cache lacks.

    Without ``val_datalist``, a fifth of the list, and at most ``held_out`` rows, is kept for validation.
    A ``pretrained`` model brings its own preprocessing.
    """
    check_count("held_out", held_out, least=0)
    folder = Path(str(output_dir or "runs"))
    if pretrained is not None:
        preprocessing = load_pretrained(pretrained).preprocessing
    with main_rank_first():
        if dataset_dir is None and datalist is None:
            phantoms = folder / ("phantoms" if spatial_dims == 3 else "phantoms_2d")
            _logger.info(f"No --dataset_dir or --datalist was given: using generated phantoms in {phantoms}.")
            datalist, phantom_pairs = write_phantoms(phantoms, spatial_dims)
            val_datalist = val_datalist or phantom_pairs
        source = find_list(datalist, dataset_dir)
        rows = read_training_list(source)
        if len(rows) < 2 and isinstance(rows[0], Subject):
            raise InputError(f"{source}: has one scan; training needs at least two")
        if val_datalist is None:
            training, validation = _split(rows, held_out)
        else:
            training, validation = rows, read_pairs(find_list(val_datalist, dataset_dir))

        if needs_labels and not any(subject.label for subject in _subjects(rows)):
            raise InputError(f"dice_weight: no training scan has labels in {source}")
        headers = _checked_headers([*training, *validation], spatial_dims)
        spacing = preprocessing.spacing or typical_spacing([headers[s].grid for s in _subjects(training)])
        preprocessing, cache = replace(preprocessing, spacing=spacing), Path(str(cache_dir or folder / "cache"))
        scans = {
            subject: cached_scan(subject, preprocessing, cache) for subject in _progress(list(headers), "Preparing")
        }

        def placed(pair: Pair, with_landmarks: bool) -> Group:
            moving, fixed = scans[pair.moving], scans[pair.fixed]
            to_moving, to_fixed = cached_placements(moving, fixed, preprocessing.prealign)
            points = with_landmarks and read_landmarks(pair, headers[pair.fixed], headers[pair.moving], points_space)
            start, goal = points or (None, None)
            return Member(moving, to_moving, goal), Member(fixed, to_fixed, start)

        groups = [placed(row, False) for row in _progress(training, "Aligning") if isinstance(row, Pair)]
        groups = groups or [_common_space([scans[s] for s in _subjects(training)], preprocessing.prealign)]
        check_supervision(
            [[member.cached for member in group] for group in groups], needs_labels, segmented_labels, source
        )
        extent = np.median([scans[subject].scan().extent for subject in _subjects(training)], axis=0)
        preprocessing = replace(preprocessing, field_of_view=extent.round(1).tolist())
        return Cohort(groups, [placed(pair, True) for pair in validation], preprocessing)


def _split(rows: Sequence[Pair | Subject], held_out: int) -> tuple[Sequence[Pair | Subject], list[Pair]]:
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


def _subjects(rows: Sequence[Pair | Subject]) -> list[Subject]:
    listed = (subject for row in rows for subject in ((row.fixed, row.moving) if isinstance(row, Pair) else (row,)))
    return list(dict.fromkeys(listed))


def _checked_headers(rows: Sequence[Pair | Subject], spatial_dims: int) -> dict[Subject, Header]:
    subjects = _subjects(rows)
    if missing := [file for subject in subjects for file in subject.files if not file.exists()]:
        raise InputError(f"{missing[0]}: no such file" + (f" ({len(missing)} are missing)" if missing[1:] else ""))
    headers = {subject: open_image(subject.image) for subject in subjects}
    for header in headers.values():
        if header.grid.ndim != spatial_dims:
            raise InputError(f"{header.name}: is {header.grid.ndim}D, but --spatial_dims is {spatial_dims}")
    return headers


def _common_space(scans: list[CachedScan], kind: str) -> Group:
    """Each scan is aligned once, to the first; the space then takes the cohort's mean size and orientation."""
    middles = [scan.scan().grid.middle_voxel for scan in scans]
    if kind in ("none", "centre"):
        origins = middles if kind == "centre" else [middles[0]] * len(scans)
        return tuple(Member(scan, shift(origin)) for scan, origin in zip(scans, origins, strict=True))
    halves = [cached_placements(scan, scans[0], kind) for scan in _progress(scans, "Aligning")]
    matrices = [shift(middles[0]).then(to_first.inverse()).then(to_scan).matrix for to_scan, to_first in halves]
    mean = np.mean(matrices, axis=0)[:-1, :-1]
    unbias = np.linalg.inv(homogeneous(nearest_orthonormal(mean) if kind == "rigid" else mean, np.zeros(len(mean))))
    return tuple(Member(scan, Deformation.from_matrix(m @ unbias)) for scan, m in zip(scans, matrices, strict=True))


def _progress(items: Sequence[_Work], title: str) -> Iterator[_Work]:
    with progress_bar(title, len(items), is_main_rank()) as bar:
        for item in items:
            yield item
            bar.update()
