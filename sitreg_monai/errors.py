"""What the library raises and warns with."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class InputError(ValueError):
    """A file or option that cannot be used. The message names it and the cause."""


class InputWarning(UserWarning):
    """An input that was used, but perhaps not as its owner expects."""


class _Notes(NamedTuple):
    texts: list[str]
    logged: bool


_notes: ContextVar[_Notes | None] = ContextVar("notes", default=None)


def check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"{option}: expected one of {', '.join(map(str, choices))}, got {value!r}")


def check_positive(option: str, value: object) -> None:
    """``None``, which stands for a default, passes."""
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf
    ):
        raise InputError(f"{option}: expected a positive number, got {value!r}")


def check_above_zero(**values: object) -> None:
    """Like :func:`check_positive`, for values that have no default."""
    for option, value in values.items():
        check_positive(option, 0 if value is None else value)


def check_share(option: str, value: object) -> None:
    if not isinstance(value, int | float) or not 0 <= value <= 1:
        raise InputError(f"{option}: expected a share from 0 to 1, got {value!r}")


def check_count(option: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise InputError(f"{option}: expected a whole number of at least {least}, got {value!r}")


def warn(name: str, message: str) -> None:
    notes = _notes.get()
    text = f"{name}: {message}"
    if notes is None:
        warnings.warn(text, InputWarning, stacklevel=3)
    elif text not in notes.texts:
        notes.texts.append(text)
        if notes.logged:
            logging.getLogger(__package__).warning(text)


@contextmanager
def noted_warnings(logged: bool = True) -> Iterator[list[str]]:
    """Collect this thread's input warnings, and log each once. ``warnings.catch_warnings`` would act on all threads."""
    notes = _Notes([], logged)
    token = _notes.set(notes)
    try:
        yield notes.texts
    finally:
        _notes.reset(token)


def causes_of(error: BaseException) -> list[BaseException]:
    """The error and what led to it. MONAI wraps whatever a transform or a component raises."""
    return [error] if error.__cause__ is None else [error, *causes_of(error.__cause__)]
