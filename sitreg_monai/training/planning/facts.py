"""What the training scans are like."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...io.subjects import Pair, Subject
from ..lists import subjects_of
from ..splits import ring
from ..survey import Survey


@dataclass(frozen=True)
class Facts:
    """Lengths are millimetres along the canonical axes.

    Attributes:
        voxel: the median voxel size.
        extent: the median extent of the foreground.
        largest_extent: that of the largest scan.
        labels: the values that can be learnt from. There are none unless two scans that may meet share one.
        is_paired: the scans come as listed pairs, or are paired within subjects.
    """

    channels: int
    voxel: tuple[float, ...]
    extent: tuple[float, ...]
    largest_extent: tuple[float, ...]
    labels: tuple[int, ...]
    has_landmarks: bool = False
    is_paired: bool = False

    @classmethod
    def of(cls, survey: Survey) -> "Facts":
        scans = subjects_of(survey.rows.training)
        looks = survey.training_looks
        labelled = [row for row in survey.rows.training if isinstance(row, Pair) or row.label]
        is_shared = any(_share_a_label(pair, survey) for pair in _pairs_among(labelled, survey))
        labels = {value for look in looks for value in look.labels}
        return cls(
            channels=looks[0].channels,
            voxel=tuple(survey.voxel_size),
            extent=tuple(np.median([look.extent for look in looks], axis=0).tolist()),
            largest_extent=tuple(max(looks, key=lambda look: math.prod(look.extent)).extent),
            labels=tuple(sorted(labels)) if is_shared else (),
            has_landmarks=any(scan.points for scan in scans),
            is_paired=isinstance(survey.rows.training[0], Pair) or survey.pairing.subjects == "within",
        )

    @property
    def ndim(self) -> int:
        return len(self.voxel)

    @property
    def side(self) -> float:
        """Along a typical side of the foreground."""
        return float(np.prod(self.extent) ** (1 / self.ndim))


def training_pairs(survey: Survey) -> list[Pair]:
    """The listed ones, or of single scans one pair for each."""
    return list(_pairs_among(list(survey.rows.training), survey))


def _pairs_among(rows: list[Pair | Subject], survey: Survey) -> Iterator[Pair]:
    yield from (row for row in rows if isinstance(row, Pair))
    yield from ring([row for row in rows if isinstance(row, Subject)], survey.pairing)


def _share_a_label(pair: Pair, survey: Survey) -> bool:
    return not set(survey.looks[pair.fixed].labels).isdisjoint(survey.looks[pair.moving].labels)
