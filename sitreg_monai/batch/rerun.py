"""The command that registers a pair again, guided by landmarks from its report."""

import shlex
from dataclasses import fields, replace
from pathlib import Path

from ..io.lists.cases import Pair, Subject
from ..registration import Options

_SHOWN = ("prealign", "preset", "smoothness", "similarity", "spacing", "linear_only", "initial", "axis")


def guided_command(pair: Pair | None, folder: Path, options: Options) -> str:
    """Without a ``pair``, as for images from memory, the user has to fill in the scans.

    Paths stay as they were typed, since the report is passed on and a folder's name may be a patient's. A model and a
    recipe are left out: the first needs the optimiser to follow guides, and the second cannot gain any.
    """
    if options.linear_only and options.prealign in ("none", "centre"):  # which would leave nothing to steer
        options = replace(options, prealign="rigid")
    words: list[object] = ["sitreg", "register"]
    for side in ("fixed", "moving"):
        subject = getattr(pair, side) if pair else Subject(Path())
        words += [f"--{side}", subject.image if pair and isinstance(subject.image, Path) else side.upper()]
        for part in ("mask", "exclude", "label"):
            words += [f"--{side}-{part}", file] if (file := getattr(subject, part)) else []
        words += [f"--{side}-points", f"{side}_points.fcsv"]
    for field in fields(options):
        value = getattr(options, field.name)
        if field.name == "initial":
            words += ["--initial", Path(value)] if isinstance(value, str | Path) else []
        elif field.name in _SHOWN and value != field.default:
            words += [f"--{field.name.replace('_', '-')}", *([] if value is True else [value])]
    for guide in sorted({*options.guide, "points"}):
        words += ["--guide", guide]
    return shlex.join(map(str, [*words, "--output-dir", f"{folder}_corrected" if folder.name else "corrected"]))
