"""What the library raises and warns with."""

import math
import warnings
from collections.abc import Sequence


class InputError(ValueError):
    """A file or option that cannot be used. The message names it and the cause."""


class InputWarning(UserWarning):
    """An input that was used, but perhaps not as its owner expects."""


def check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"{option}: expected one of {', '.join(map(str, choices))}, got {value!r}")


def check_positive(option: str, value: object) -> None:
    """``None``, which stands for a default, passes."""
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf
    ):
        raise InputError(f"{option}: expected a positive number, got {value!r}")


def check_count(option: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise InputError(f"{option}: expected a whole number of at least {least}, got {value!r}")


def warn(name: str, message: str) -> None:
    warnings.warn(f"{name}: {message}", InputWarning, stacklevel=3)
