"""Holding rows of a training list out for validation, so that nothing is on both sides."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..io.subjects import Pair, Subject
from .frames import Frame
from .pairing import Pairing, cell_of, identity_of

Rows = Sequence[Pair | Subject]
_logger = logging.getLogger(__name__)


class Split(NamedTuple):
    training: Rows
    validation: list[Pair]


def split_by_rows(rows: Rows, held_out: int) -> Split:
    """Hold out a fifth of the rows, and at most ``held_out``."""
    scans = [row for row in rows if isinstance(row, Subject)]
    if scans:
        return _split_scans(scans, held_out, Pairing(), subject_of=id)
    pairs = [row for row in rows if isinstance(row, Pair)]
    order = _shuffled(len(pairs))
    count = min(len(pairs) // 5, held_out)
    return Split([pairs[i] for i in sorted(order[count:])], [pairs[i] for i in order[: max(count, 1)]])


def split_by_subjects(rows: Rows, held_out: int, pairing: Pairing) -> Split:
    """Likewise, but no held-out subject is trained on, and no held-out pair the other way round."""
    scans = [row for row in rows if isinstance(row, Subject)]
    if scans:
        split = _split_scans(scans, held_out, pairing, subject_of=lambda scan: cell_of(scan, "subject") or id(scan))
    else:
        training, validation = split_by_rows(rows, held_out)
        held = _contents(validation) if len(training) < len(rows) else set()
        split = Split([row for row in training if not _contents([row]) & held] or training, validation)
    if is_leaking(split):
        _logger.warning("No scans are held out: validation uses training scans. Give --val_datalist for a fair one.")
    return split


def is_leaking(split: Split) -> bool:
    """Whether training sees a subject or a pair that it is validated on."""
    trained = _contents(split.training)
    scans = {row.image for row in split.training if isinstance(row, Subject)}
    is_drawn = any({pair.fixed.image, pair.moving.image} <= scans for pair in split.validation)
    return is_drawn or bool(trained & _contents(split.validation))


def _contents(rows: Rows) -> set[object]:
    """The subjects that the rows name, and their pairs of scans in either order."""
    pairs = [row for row in rows if isinstance(row, Pair)]
    scans = [row.fixed if isinstance(row, Pair) else row for row in rows]
    subjects = {cell_of(scan, column) for scan in scans for column in ("subject", "fixed_subject", "moving_subject")}
    return {*subjects - {None}, *(frozenset([pair.fixed.image, pair.moving.image]) for pair in pairs)}


def _split_scans(
    scans: list[Subject], held_out: int, pairing: Pairing, subject_of: Callable[[Subject], object]
) -> Split:
    by_subject: dict[object, list[Subject]] = {}
    for scan in scans:
        by_subject.setdefault(subject_of(scan), []).append(scan)
    subjects = list(by_subject.values())
    shuffled = [subjects[i] for i in _shuffled(len(subjects))]
    count = min(len(subjects) // 5, held_out)
    held = [scan for subject in shuffled[:count] for scan in subject]
    held_subjects = set(map(subject_of, held))
    kept = pairing.usable([scan for scan in scans if subject_of(scan) not in held_subjects])
    if kept and (pairs := ring(held, pairing)):
        return Split(kept, pairs)
    for count in range(1, len(subjects) + 1):
        if pairs := ring([scan for subject in shuffled[:count] for scan in subject], pairing):
            return Split(scans, pairs)
    raise InputError("datalist: training needs at least two scans that make a pair")


def ring(scans: list[Subject], pairing: Pairing) -> list[Pair]:
    """Each scan is the fixed one for the next that suits it. Of a series, only the key frames take part."""
    scans = [scan for scan in scans if not isinstance(scan, Frame) or scan.is_key] or scans
    pairs = []
    for index, fixed in enumerate(scans):
        partners = (x for x in scans[index + 1 :] + scans[:index] if pairing.allows(identity_of(x), identity_of(fixed)))
        if moving := next(partners, None):
            pairs.append(Pair("", fixed, moving))
    return pairs


def _shuffled(count: int) -> list[int]:
    return np.random.default_rng(0).permutation(count).tolist()
