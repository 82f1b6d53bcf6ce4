"""One volume onto the reference, rigidly or deformably."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple

import numpy as np

from ..batch.tasks import Method
from ..errors import InputError, check_choice, noted_warnings
from ..geometry import Deformation
from ..geometry.volume import Volume
from ..io.files import PathLike
from ..io.images import read_mask
from ..io.images.header import Header
from ..io.models import Preprocessing
from ..registration import Tracker, findings_of, is_chance, prepare_scan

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

    method: Method
    is_deformable: bool
    mask: PathLike | None

    def __post_init__(self) -> None:
        check_choice("deformable", self.is_deformable, (False, True))
        options = self.method.options
        if options.initial is not None or options.linear_only or options.guide or options.axis:
            raise InputError("initial, linear_only, guide and axis: belong to one pair, and not to a series")
        given = [x.name for x in fields(options) if getattr(options, x.name) != x.default and x.name != "similarity"]
        given += ["model"] * (self.method.model is not None)
        if given and not self.is_deformable:
            raise InputError(f"{', '.join(given)}: would have no effect on a rigid correction; add --deformable")

    def mask_of(self, reference: Volume) -> Volume | None:
        return None if self.mask is None else read_mask(self.mask, as_header(reference))

    def onto(self, reference: Volume) -> Callable[[Volume], Aligned]:
        mask = self.mask_of(reference)
        if self.is_deformable:
            return partial(_unless_blank, partial(_deformed, self.method, reference, mask))
        tracker = Tracker.of(prepare_scan(reference, None, Preprocessing()), mask, self.method.options)
        return partial(_unless_blank, partial(_moved_rigidly, tracker))


def as_header(volume: Volume) -> Header:
    return Header(volume.name, volume.grid, volume.values.view)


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


def _deformed(method: Method, reference: Volume, mask: Volume | None, volume: Volume) -> Aligned:
    item = {"fixed": as_header(reference), "moving": as_header(volume), "fixed_mask": mask and as_header(mask)}
    registration = method.register(item)
    findings = findings_of(registration)
    if findings.doubts and is_chance(findings.evidence):
        return Aligned(None, findings.evidence["agreement_at_start"], _BY_CHANCE)
    return Aligned(registration.deformation, findings.evidence["agreement_after"], next(iter(findings.doubts), None))
