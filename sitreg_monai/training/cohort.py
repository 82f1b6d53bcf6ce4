"""The surveyed scans, prepared and pre-aligned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import InputError
from ..geometry import Deformation
from ..geometry.grid import homogeneous, nearest_orthonormal
from ..io.files import PathLike
from ..io.models import Preprocessing
from ..io.subjects import Pair
from ..registration.checks import check_units
from ..registration.pair.grids import typical_spacing
from ..registration.pair.halves import shift
from ..runs.progress import in_progress
from ..runs.ranks import is_main_rank, main_rank_first
from ..transforms.pipeline import Pipeline
from .cache import Cache, CachedScan, as_pair, cached_placements
from .keypoints import subject_landmarks
from .lists import subjects_of
from .pairing import Identity, Pairing, identity_of
from .pretrained import inherited_preprocessing
from .splits import Rows, Split
from .supervision import check_supervision
from .survey import Survey

_Work = TypeVar("_Work")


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
    """

    training: list[Group]
    validation: list[Group]
    preprocessing: Preprocessing
    survey: Survey
    cache: Cache
    val_cache: Cache

    @property
    def pipeline(self) -> Pipeline:
        return self.survey.pipeline

    def keys(self, rows: Split) -> tuple[list[list[str]], list[list[str]]]:
        """What tells these training and validation ``rows`` from any others."""
        return _keys(rows.training, self.cache), _keys(rows.validation, self.val_cache)


def load_cohort(
    *,
    survey: Survey,
    preprocessing: Preprocessing,
    spatial_dims: int,
    in_channels: int = 1,
    pretrained: PathLike | None = None,
    needs_labels: bool = False,
    segmented_labels: Sequence[int] = (),
    needs_landmarks: bool = False,
) -> Cohort:
    """Prepare each scan and pre-alignment that the cache lacks.

    Args:
        survey: the rows, and how they are loaded.
        preprocessing: how scans are brought to the network.
        spatial_dims: 2 or 3.
        in_channels: channels of one scan.
        pretrained: a model, which brings its own preprocessing.
        needs_labels: refuse a cohort whose labels cannot supervise.
        segmented_labels: label values that the training scans must have, if labels are needed.
        needs_landmarks: read the training scans' landmarks, and refuse a cohort without any.
    """
    training, validation = survey.rows
    if needs_labels and not any(subject.label for subject in subjects_of(training)):
        raise InputError("dice_weight: no training scan has labels")
    if needs_landmarks and not any(subject.points for subject in subjects_of(training)):
        raise InputError("keypoint_weight: no training scan has landmarks; list them as fixed_points and moving_points")
    preprocessing = inherited_preprocessing(preprocessing, pretrained, survey.pipeline.added)
    spacing = preprocessing.spacing or typical_spacing([look.voxel for look in survey.training_looks])
    preprocessing = replace(preprocessing, spacing=spacing)
    with main_rank_first():
        cache = Cache(survey.folder, survey.pipeline, preprocessing, spatial_dims, in_channels)
        groups = _training_groups(training, cache, survey.pairing, needs_landmarks, survey.points_space)
        scans = [[member.cached for member in group] for group in groups]
        check_supervision(scans, needs_labels, segmented_labels)
        val_cache = replace(cache, pipeline=survey.val_pipeline)
        pairs = [
            _placed(pair, val_cache, read_landmarks(pair, survey.points_space))
            for pair in _progress(validation, "Preparing")
        ]
    extent = np.median([scan.scan().extent for scan in {scan for group in scans for scan in group}], axis=0)
    preprocessing = replace(cache.preprocessing, field_of_view=extent.round(1).tolist())
    return Cohort(groups, pairs, preprocessing, survey, cache, val_cache)


def _keys(rows: Rows, cache: Cache) -> list[list[str]]:
    keys = [cache.keys(as_pair(row)) for row in rows]
    return keys if isinstance(rows[0], Pair) else [[moving for moving, _ in keys]]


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
    return in_progress(items, title, is_main_rank())
