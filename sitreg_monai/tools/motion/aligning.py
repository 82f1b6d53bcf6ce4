"""One volume onto the reference, rigidly or deformably."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import InputError, check_choice, noted_warnings
from ...geometry import Deformation
from ...geometry.volume import Volume
from ...io.files import PathLike
from ...io.images import read_mask
from ...io.images.header import Header
from ...io.models import Preprocessing
from ...io.subjects import Subject
from ...registration.pair.preparation import prepare_scan
from ...registration.planner.start import rigid_tracker
from ...registration.poses.tracking import Tracker
from ...registration.quality.cohort import is_chance
from ...registration.register import register_subjects
from ...registration.settings import Settings

_LIKE_ITS_NEIGHBOUR = "so it is moved as the nearest volume is"
_BY_CHANCE = f"it agrees with the reference no better than by chance, {_LIKE_ITS_NEIGHBOUR}"


class Aligned(NamedTuple):
    """``deformation`` leads from the reference's world to the volume's, or is ``None`` if the volume does not tell.

    ``doubt`` says why it may be wrong. ``undetermined`` counts the degrees of freedom that were kept still.
    """

    deformation: Deformation | None
    agreement: float
    doubt: str | None = None
    undetermined: int = 0


@dataclass(frozen=True)
class Aligning:
    """How each volume is aligned."""

    settings: Settings
    is_deformable: bool
    mask: PathLike | None

    def __post_init__(self) -> None:
        check_choice("deformable", self.is_deformable, (False, True))
        self.settings.refuse_those_of_one_pair("a series")
        given = [name for name in self.settings.changed() if name != "similarity"]
        if given and not self.is_deformable:
            raise InputError(f"{', '.join(given)}: would have no effect on a rigid correction; add --deformable")

    def mask_of(self, reference: Volume) -> Volume | None:
        return None if self.mask is None else read_mask(self.mask, Header.of(reference))

    def onto(self, reference: Volume) -> Callable[[Volume], Aligned]:
        mask = self.mask_of(reference)
        if self.is_deformable:
            return partial(_unless_blank, partial(_deformed, self.settings, reference, mask))
        tracker = rigid_tracker(prepare_scan(reference, None, Preprocessing()), mask, self.settings)
        return partial(_unless_blank, partial(_moved_rigidly, tracker))


def is_blank(volume: Volume) -> bool:
    values = volume.values[np.isfinite(volume.values)]
    return not values.size or values.min() == values.max()


def _unless_blank(align: Callable[[Volume], Aligned], volume: Volume) -> Aligned:
    if is_blank(volume):
        return Aligned(None, 0.0, f"it is blank, {_LIKE_ITS_NEIGHBOUR}")
    with noted_warnings(logged=False):  # or each would be given for every volume
        return align(volume)


def _moved_rigidly(tracker: Tracker, volume: Volume) -> Aligned:
    try:
        pose = tracker(prepare_scan(volume, None, Preprocessing()))
    except InputError as error:
        raise InputError(f"{volume.name}: {error}") from error
    if pose.is_chance:
        return Aligned(None, pose.agreement, _BY_CHANCE)
    return Aligned(Deformation.from_matrix(pose.matrix), pose.agreement, None, pose.undetermined)


def _deformed(settings: Settings, reference: Volume, mask: Volume | None, volume: Volume) -> Aligned:
    fixed = Subject(Header.of(reference), mask=mask and Header.of(mask))
    registration = register_subjects(fixed, Subject(Header.of(volume)), settings)
    evidence = registration.evidence
    if registration.doubts and is_chance(evidence):
        return Aligned(None, evidence["agreement_at_start"], _BY_CHANCE)
    return Aligned(registration.deformation, evidence["agreement_after"], next(iter(registration.doubts), None))
