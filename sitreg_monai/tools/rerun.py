"""The command that registers a pair again, guided by landmarks from its report."""

import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ..io.subjects import Pair, Subject
from ..registration.settings import OPTIONS, Settings, flag_of


def guided_command(pair: Pair | None, folder: Path, settings: Settings) -> str:
    """Without a ``pair``, as for images from memory, the user has to fill in the scans.

    Paths stay as they were typed, since the report is passed on and a folder's name may be a patient's. A model and a
    recipe are left out: the first needs the optimiser to follow guides, and the second cannot gain any.
    """
    if settings.linear_only and settings.prealign in ("none", "centre"):  # which would leave nothing to steer
        settings = replace(settings, prealign="rigid")
    words: list[object] = ["sitreg", "register"]
    for side in ("fixed", "moving"):
        words += _scan_flags(side, getattr(pair, side, Subject(None)))
    for name, value in settings.changed().items():
        if (OPTIONS[name].is_in_a_recipe and name != "refine") or name == "axis":
            words += [flag_of(name)] if value is True else [flag_of(name), value]
    if settings.initial and settings.initial.path:
        words += ["--initial", settings.initial.path]
    for guide in sorted({*settings.guide, "points"}):
        words += ["--guide", guide]
    words += ["--output-dir", f"{folder}_corrected" if folder.name else "corrected"]
    return shlex.join(map(str, words))


def _scan_flags(side: str, subject: Subject) -> Iterator[object]:
    yield f"--{side}"
    yield subject.image if isinstance(subject.image, Path) else side.upper()
    for part in ("mask", "exclude", "label"):
        if file := getattr(subject, part):
            yield from (f"--{side}-{part}", file)
    yield from (f"--{side}-points", f"{side}_points.fcsv")
