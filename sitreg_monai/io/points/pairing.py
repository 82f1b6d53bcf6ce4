"""Which landmark of one file is which of another."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...errors import InputError, warn
from ..images.structures import name_key
from . import Landmarks


def in_one_order(sets: Sequence[Landmarks]) -> list[Landmarks]:
    """With the same landmark in the same row of each, and NaN where a set lacks it. The first keeps its rows.

    Points are paired by name if the sets have names in common, and otherwise by row.
    """
    keys = _keys(sets)
    if keys is None:
        return _by_row(sets)
    names: dict[str, str] = {}
    for own, own_keys in zip(sets, keys, strict=True):
        _check_distinct(own, own_keys)
        for number, (key, name) in enumerate(zip(own_keys, own.names or (), strict=True), 1):
            names.setdefault(key or f"{own.source} {number}", name or f"number {number} of {own.source}")
    ordered = []
    for own, own_keys in zip(sets, keys, strict=True):
        rows = {key or f"{own.source} {number}": number - 1 for number, key in enumerate(own_keys, 1)}
        if lacking := [name for key, name in names.items() if key not in rows]:
            warn(own.source, f"lacks these landmarks, which are left out: {', '.join(lacking)}")
        padded = np.vstack([own.positions, np.full(own.positions.shape[1], np.nan)])
        ordered.append(Landmarks(own.source, padded[[rows.get(key, -1) for key in names]], list(names.values())))
    return ordered


def paired(fixed: Landmarks, moving: Landmarks) -> tuple[Landmarks, Landmarks]:
    """:func:`in_one_order`, for two sets that must have a placed landmark in common."""
    fixed, moving = in_one_order([fixed, moving])
    if not np.isfinite(fixed.positions + moving.positions).all(axis=1).any():
        raise InputError(f"{fixed.source}: none of its points is placed in {moving.source} too")
    return fixed, moving


def _keys(sets: Sequence[Landmarks]) -> list[list[str]] | None:
    """The names as they are compared, or ``None`` if they say no more than the rows do."""
    if not all(own.names for own in sets):
        return None
    # An apostrophe at the start is what keeps a name text in a spreadsheet.
    exact = [[name.strip().removeprefix("'") for name in own.names or ()] for own in sets]
    loose = [list(map(name_key, names)) for names in exact]
    keys = loose if all(len(set(a)) == len(set(b)) for a, b in zip(exact, loose, strict=True)) else exact
    counts = Counter(key for own in keys for key in set(own) if key)
    is_counted = all(own in (_count(0, len(keys[0])), _count(1, len(keys[0]))) for own in keys)
    if is_counted or all(own == keys[0] for own in keys) or max(counts.values(), default=0) < 2:
        return None
    return keys


def _count(start: int, length: int) -> list[str]:
    return [str(start + row) for row in range(length)]


def _by_row(sets: Sequence[Landmarks]) -> list[Landmarks]:
    first, *others = sets
    for other in others:
        if len(other.positions) != len(first.positions):
            raise InputError(
                f"{first.source}: has {len(first.positions)} points, but {other.source} has {len(other.positions)}, "
                "and they have no names in common to pair them by"
            )
    return list(sets)


def _check_distinct(own: Landmarks, keys: list[str]) -> None:
    counts = Counter(keys)
    for key, name in zip(keys, own.names or (), strict=True):
        if key and counts[key] > 1:
            raise InputError(f"{own.source}: has several points named {name!r}, so they cannot be paired by name")
