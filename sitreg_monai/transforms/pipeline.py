"""A user's ``Compose``, as the workflows run it on the rows of a list."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from monai.transforms import (
    Compose,
    EnsureChannelFirstd,
    EnsureTyped,
    Identityd,
    LoadImaged,
    RandomizableTrait,
    Transform,
    apply_transform,
)

from ..errors import InputError, causes_of
from ..io.describing import described
from ..io.files import settings_digest
from ..io.subjects import SIDES, Item
from .reader import ScanReader

SCAN_KEYS = ("image", "label", "mask")
STACKED_KEYS = ("images", "labels", "masks")
_WITHOUT_EFFECT = (LoadImaged, EnsureChannelFirstd, EnsureTyped, Identityd)


class Pipeline:
    """The steps of a transform. If none of them loads, our reader goes first.

    Attributes:
        steps: all, in order.
        deterministic: those that training runs once, before its cache.
        random: those that it runs on each sampled pair. Like MONAI, it trusts no plain function to be deterministic.
        added: the steps that a trained network depends on, each as a name and a digest.
    """

    def __init__(self, transform: Callable | Sequence[Callable] | None) -> None:
        given = steps_of(transform)
        self.steps = given if any(isinstance(step, LoadImaged) for step in given) else [*_loaders(), *given]
        loading = max(index for index, step in enumerate(self.steps) if isinstance(step, LoadImaged))
        self.random = [step for step in self.steps[loading:] if _runs_on_samples(step)]
        self.deterministic = [step for step in self.steps if not any(step is other for other in self.random)]
        # Now, since running a transform may leave traces in it.
        self._digests = {id(step): _digest(step) for step in self.steps if not _is_our_loader(step)}
        self.added = [
            f"{getattr(step, '__name__', type(step).__name__)} {self._digests[id(step)]}"
            for step in self.steps
            if not isinstance(step, (RandomizableTrait, *_WITHOUT_EFFECT))
        ]

    def digests(self, steps: Sequence[Callable]) -> list[str]:
        """What tells these steps from others. There is nothing to tell of those that only load, with our reader."""
        return [self._digests[id(step)] for step in steps if id(step) in self._digests]


def steps_of(transform: Callable | Sequence[Callable] | None) -> list[Callable]:
    if type(transform) is Compose:
        transform = transform.transforms
    if isinstance(transform, list | tuple):
        return [step for part in transform for step in steps_of(part)]
    if transform is not None and not callable(transform):
        raise InputError(f"transform: expected a transform or a list of them, got {transform!r}")
    return [] if transform is None else [transform]


def keys_of(step: Callable) -> set[Any]:
    """Also those inside a ``OneOf`` and its kin."""
    return set(getattr(step, "keys", ())).union(*map(keys_of, getattr(step, "transforms", ())))


def acts_on_each_scan(step: Callable) -> bool:
    keys = keys_of(step)
    return bool(keys & set(SCAN_KEYS)) and not any(str(key).startswith(SIDES) for key in keys)


def run_step(step: Callable, item: Item, name: str, sides: Sequence[str] = SIDES) -> Item:
    """A step that knows the columns of a subject list, ``image``, ``label`` and ``mask``, gets each scan in turn."""
    if not acts_on_each_scan(step):
        return _run(step, item, name)
    for side in sides:
        columns = {"image": side, "label": f"{side}_label", "mask": f"{side}_mask"}
        scan = _run(step, item | {key: item[column] for key, column in columns.items() if column in item}, name)
        item = item | {column: scan[key] for key, column in columns.items() if key in scan}
    return item


def run_steps(steps: Sequence[Callable], item: Item) -> Item:
    name = " and ".join(dict.fromkeys(str(item[side]) for side in reversed(SIDES)))
    for step in steps:
        item = run_step(step, item, name)
    return item


def _run(step: Callable, item: Item, name: str) -> Item:
    kind = type(step).__name__
    try:
        result = apply_transform(step, dict(item), lazy=False)
    except RuntimeError as error:
        causes = causes_of(error)
        if known := next((cause for cause in causes if isinstance(cause, InputError | MemoryError)), None):
            raise known from None
        raise InputError(f"{name}: {kind} failed: {type(causes[-1]).__name__}: {causes[-1]}") from error
    result = result[0] if isinstance(result, list) and len(result) == 1 else result
    if not isinstance(result, dict):
        raise InputError(f"{name}: {kind} must give one dictionary for each pair; for more samples, raise batch_size")
    return result


def _loaders() -> list[Callable]:
    overlays = [f"{side}_{part}" for side in SIDES for part in ("label", "mask")]
    settings: dict[str, Any] = {"ensure_channel_first": True, "allow_missing_keys": True}
    return [
        LoadImaged(SIDES, ScanReader(), **settings),  # type: ignore[arg-type]
        LoadImaged(overlays, ScanReader(labels=True), None, **settings),  # type: ignore[arg-type]
    ]


def _runs_on_samples(step: Callable) -> bool:
    is_random = isinstance(step, RandomizableTrait) or not isinstance(step, Transform)
    return is_random or bool(keys_of(step) & set(STACKED_KEYS))


def _is_our_loader(step: Callable) -> bool:
    if not isinstance(step, LoadImaged):
        return False
    loader = step._loader
    return isinstance(loader.readers[-1], ScanReader) and (loader.dtype is None or np.dtype(loader.dtype) == "f4")


def _digest(step: Callable) -> str:
    if isinstance(step, LoadImaged):
        reader = step._loader.readers[-1]
        settings = {name: value for name, value in vars(reader).items() if name != "filenames"}
        return settings_digest(described([step.keys, step._loader.dtype, type(reader), settings]))
    description = described(step)
    if isinstance(description, dict):
        description.pop("allow_missing_keys", None)
    return settings_digest(description)
