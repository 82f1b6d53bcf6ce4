"""From the user's lists to prepared, pre-aligned scans, split for training and validation."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import InputError, check_count
from ..geometry import Deformation
from ..geometry.grid import homogeneous, nearest_orthonormal
from ..io.files import PathLike, settings_digest, write_json
from ..io.images import open_image
from ..io.images.label_pairs import check_numbering
from ..io.lists import cases_of, pairs_of
from ..io.models import Preprocessing
from ..io.subjects import SIDES, Item, Pair, Subject
from ..registration.checks import check_units
from ..registration.pair.grids import typical_spacing
from ..registration.pair.halves import shift
from ..runs.locks import make_once
from ..runs.progress import progress_bar
from ..runs.ranks import is_main_rank, main_rank_first
from ..transforms.pipeline import Pipeline, run_steps
from .cache import Cache, CachedScan, as_pair, cached_placements, check_dimensions
from .keypoints import point_out_unused_landmarks, subject_landmarks
from .lists import check_files, phantom_pairs, subjects_of
from .pairing import Identity, Pairing, identity_of
from .pretrained import inherited_preprocessing
from .splits import Rows, Split, is_leaking, split_by_subjects
from .supervision import check_supervision

_Work = TypeVar("_Work")
_logger = logging.getLogger(__name__)


class Member(NamedTuple):
    """A scan, the affine map that reaches it from the working space, and its landmarks in RAS.

    ``as_fixed`` is a subject's scan as it is prepared for the fixed part. The scans of a listed pair keep their parts.
    """

    cached: CachedScan
    half_way: Deformation
    landmarks: np.ndarray | None = None
    as_fixed: CachedScan | None = None
    identity: Identity = Identity("")


Group = tuple[Member, ...]


@dataclass(frozen=True)
class Cohort:
    """The scans of a group share a working space. A listed pair is a group, moving first; so are all the scans of a
    subject list, or those of each subject if pairs are drawn within subjects.

    ``listed`` holds the rows before ``held_out`` of them were kept for validation, if any were.
    """

    training: list[Group]
    validation: list[Group]
    preprocessing: Preprocessing
    pairing: Pairing
    rows: Split
    cache: Cache
    val_cache: Cache
    listed: Rows = ()
    held_out: int = 0

    @property
    def pipeline(self) -> Pipeline:
        return self.cache.pipeline

    def keys(self, rows: Split) -> tuple[list[list[str]], list[list[str]]]:
        """What tells these training and validation ``rows`` from any others."""
        return _keys(rows.training, self.cache), _keys(rows.validation, self.val_cache)


def load_cohort(
    *,
    preprocessing: Preprocessing,
    spatial_dims: int,
    output_dir: PathLike | None,
    data: Sequence[Item],
    val_data: Sequence[Item] = (),
    transform: Callable | None = None,
    val_transform: Callable | None = None,
    in_channels: int = 1,
    cache_dir: PathLike | None = None,
    pretrained: PathLike | None = None,
    held_out: int = 12,
    needs_labels: bool = False,
    segmented_labels: Sequence[int] = (),
    points_space: str | None = None,
    needs_landmarks: bool = False,
    pairing: str = "any",
    modalities: str | Sequence[str] | None = None,
) -> Cohort:
    """Check every file, then prepare each scan and pre-alignment that the cache lacks.

    Args:
        preprocessing: how scans are brought to the network.
        spatial_dims: 2 or 3.
        output_dir: the run's folder.
        data: a dictionary for each subject, or for each pair.
        val_data: a dictionary for each validation pair.
        transform: loads the training scans. Its deterministic steps run here.
        val_transform: the same for the validation scans.
        in_channels: channels of one scan.
        cache_dir: where prepared scans are kept. By default in ``output_dir``.
        pretrained: a model, which brings its own preprocessing.
        held_out: without validation pairs, a fifth of the rows and at most so many are kept for validation.
        needs_labels: refuse a cohort whose labels cannot supervise.
        segmented_labels: label values that the training scans must have, if labels are needed.
        points_space: the space of point files that do not state theirs.
        needs_landmarks: read the training scans' landmarks, and refuse a cohort without any.
        pairing: draw pairs ``within`` subjects or ``between`` them, or take ``any``.
        modalities: draw scans of the ``same`` modality, of ``different`` ones, or of a listed moving and fixed one.
    """
    check_count("held_out", held_out, least=0)
    training: Rows = cases_of(data, "train#dataset#data")
    if len(subjects_of(training)) < 2 and not any(isinstance(row, Pair) for row in training):
        raise InputError("datalist: training needs at least two scans")
    if needs_labels and not any(subject.label for subject in subjects_of(training)):
        raise InputError("dice_weight: no training scan has labels")
    rule = Pairing(pairing, modalities)
    training = _pairable(training, rule, needs_landmarks)
    validation = pairs_of(val_data or [], "validate#dataset#data")
    if validation and is_leaking(Split(training, validation)):
        _logger.warning("val_datalist: has subjects or pairs that are also trained on, so its figures will flatter.")
    validation = validation or phantom_pairs(training, output_dir, spatial_dims)
    listed = () if validation else training
    if not validation:
        training, validation = split_by_subjects(training, held_out, rule)
    check_files([*training, *validation])
    check_numbering(subject.label for subject in subjects_of([*training, *validation]))

    pipeline = Pipeline(transform)
    val_pipeline = Pipeline(val_transform)
    if pipeline.added != val_pipeline.added:
        _logger.warning("validate#preprocessing: adds other deterministic transforms than train#preprocessing.")
    preprocessing = inherited_preprocessing(preprocessing, pretrained, pipeline.added)
    folder = Path(str(cache_dir or Path(str(output_dir or "runs"), "cache")))
    with main_rank_first():
        cache = Cache(folder, pipeline, preprocessing, spatial_dims, in_channels)
        cache = replace(
            cache, preprocessing=replace(preprocessing, spacing=preprocessing.spacing or _spacing(training, cache))
        )
        groups = _training_groups(training, cache, rule, needs_landmarks, points_space)
        scans = [[member.cached for member in group] for group in groups]
        check_supervision(scans, needs_labels, segmented_labels)
        val_cache = replace(cache, pipeline=val_pipeline)
        pairs = [
            _placed(pair, val_cache, read_landmarks(pair, points_space)) for pair in _progress(validation, "Preparing")
        ]
    extent = np.median([scan.scan().extent for scan in {scan for group in scans for scan in group}], axis=0)
    preprocessing = replace(cache.preprocessing, field_of_view=extent.round(1).tolist())
    return Cohort(groups, pairs, preprocessing, rule, Split(training, validation), cache, val_cache, listed, held_out)


def _pairable(rows: Rows, pairing: Pairing, needs_landmarks: bool) -> Rows:
    """Without the scans that have no partner. The landmarks of single scans are kept only if they are to be used."""
    pairing.check(rows)
    point_out_unused_landmarks(subjects_of(rows), needs_landmarks)
    scans = [row if needs_landmarks else replace(row, points=None) for row in rows if isinstance(row, Subject)]
    usable = pairing.usable(scans)
    if scans and not usable:
        found = sorted({str(identity_of(scan).modality) for scan in scans})
        raise InputError(
            f"pairing and modalities: leave no pair among the scans, whose modalities are {', '.join(found)}"
        )
    if len(usable) < len(scans):
        _logger.warning(f"{len(scans) - len(usable)} of {len(scans)} scans make no pair, and are left out.")
    return usable or rows


def _keys(rows: Rows, cache: Cache) -> list[list[str]]:
    keys = [cache.keys(as_pair(row)) for row in rows]
    return keys if isinstance(rows[0], Pair) else [[moving for moving, _ in keys]]


def _spacing(rows: Rows, cache: Cache) -> float:
    """The scans' median, after any transforms of the user's. Finding that takes a pass over them, so it is kept."""
    if not (steps := cache.pipeline.digests(cache.pipeline.deterministic)):
        headers = [open_image(subject.image, channels=cache.channels) for subject in subjects_of(rows)]
        for header in headers:
            check_dimensions(header.name, header.grid, cache.spatial_dims)
        return typical_spacing([header.grid for header in headers])
    path = cache.folder / f"spacing-{settings_digest([steps, [scan.digest() for scan in subjects_of(rows)]])}.json"

    def measure() -> None:
        items = (run_steps(cache.pipeline.deterministic, as_pair(row).item()) for row in _progress(rows, "Measuring"))
        grids = [open_image(item[side], channels=cache.channels).grid for item in items for side in SIDES]
        write_json(path, typical_spacing(grids))

    make_once(path, measure)
    return json.loads(path.read_text())


def _training_groups(
    rows: Rows, cache: Cache, pairing: Pairing, needs_landmarks: bool, points_space: str | None
) -> list[Group]:
    if isinstance(rows[0], Pair):
        pairs = map(as_pair, _progress(rows, "Preparing"))
        return [_placed(pair, cache, read_landmarks(pair, points_space) if needs_landmarks else None) for pair in pairs]
    scans = subjects_of(rows)
    groups: dict[str, list[Member]] = {}
    for scan, landmarks in zip(_progress(scans, "Preparing"), subject_landmarks(scans, points_space), strict=True):
        moving, fixed = cache.scans(scan)
        identity = identity_of(scan)
        group = groups.setdefault(identity.subject if pairing.subjects == "within" else "", [])
        group.append(Member(moving, Deformation(), landmarks, fixed, identity))
    return [_in_common_space(group, cache.preprocessing.prealign) for group in groups.values()]


def _in_common_space(members: list[Member], kind: str) -> Group:
    halves = _common_space([member.cached for member in members], kind)
    return tuple(member._replace(half_way=to) for member, to in zip(members, halves, strict=True))


def read_landmarks(pair: Pair, space: str | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The fixed and the moving points in RAS, of those that are placed in both."""
    landmarks = pair.with_points_space(space).landmarks()
    if landmarks is None:
        return None
    start, goal = (own.positions for own in landmarks)
    placed = np.isfinite(start + goal).all(axis=1)
    return start[placed], goal[placed]


def _placed(pair: Pair, cache: Cache, landmarks: tuple[np.ndarray, np.ndarray] | None = None) -> Group:
    moving, fixed = cache.scans(pair)
    start, goal = landmarks or (None, None)
    _check_units([moving, fixed])
    to_moving, to_fixed = cached_placements(moving, fixed, cache.preprocessing.prealign)
    return Member(moving, to_moving, goal), Member(fixed, to_fixed, start)


def _common_space(scans: list[CachedScan], kind: str) -> list[Deformation]:
    """Each scan is aligned once, to the first; the space then takes the cohort's mean size and orientation."""
    _check_units(scans)
    middles = [scan.scan().grid.middle_voxel for scan in scans]
    if kind in ("none", "centre"):
        return [shift(origin) for origin in (middles if kind == "centre" else [middles[0]] * len(scans))]
    halves = [cached_placements(scan, scans[0], kind) for scan in _progress(scans, "Aligning")]
    matrices = [shift(middles[0]).then(to_first.inverse()).then(to_scan).matrix for to_scan, to_first in halves]
    mean = np.mean(matrices, axis=0)[:-1, :-1]
    unbias = np.linalg.inv(homogeneous(nearest_orthonormal(mean) if kind == "rigid" else mean, np.zeros(len(mean))))
    return [Deformation.from_matrix(matrix @ unbias) for matrix in matrices]


def _check_units(scans: list[CachedScan]) -> None:
    for other in scans[1:]:
        check_units((other.name, scans[0].name), (other.scan().grid, scans[0].scan().grid))


def _progress(items: Sequence[_Work], title: str) -> Iterator[_Work]:
    with progress_bar(title, len(items), is_main_rank()) as bar:
        for item in items:
            yield item
            bar.update()
