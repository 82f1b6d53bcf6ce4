"""The HTML pages. Jinja escapes all that comes from users."""

import base64
import functools
import io
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from PIL import Image

from ..io.files import replacing, write_text
from ..metrics.figures import FIGURES
from .pictures import Film, Panel, Scene, overview


def write_report(
    folder: Path, scene: Scene, views: list[Panel], viewer: Mapping[str, Any], record: Mapping[str, Any], command: str
) -> None:
    """Write ``report.html``, which needs no other file, and ``overview.png``. ``record`` is ``metrics.json``."""
    with replacing(folder / "overview.png") as scratch:
        overview(views[0]).save(scratch, compress_level=1)
    errors = record.get("expected_error_by_label", {})
    labels = sorted({*errors, *(key[5:] for key in record if key.startswith("dice_"))})
    structures = [(label, record.get(f"dice_{label}"), errors.get(label)) for label in labels]
    structures.sort(key=lambda row: (row[1] is None, row[1] or 0, -(row[2] or 0)))
    page = page_template("report.html").render(
        record=record, scene=scene, views=views, viewer=viewer, structures=structures, command=command, figures=FIGURES
    )
    write_text(folder / "report.html", page)


def write_index(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """Failed pairs come first, then those to check, each group from the largest expected error to the least.

    Results from before there was an error map follow, by the best measure that they have.
    """

    def standing(record: Mapping[str, Any]) -> tuple:
        signs = {"expected_error_mm": -1, "dice": 1, "tre_mm": -1, "correlation": 1}
        measures = [
            (rank, sign * record[key]) for rank, (key, sign) in enumerate(signs.items()) if record.get(key) is not None
        ]
        return "error" not in record, record.get("verdict") != "check", *(measures[0] if measures else (-1, 0))

    ordered = sorted(records, key=standing)
    counts = Counter("failed" if "error" in record else record.get("verdict") or "no verdict" for record in ordered)
    figures = {key: title for key, title in FIGURES.items() if any(key in record for record in records)}
    write_text(path, page_template("index.html").render(records=ordered, counts=counts, figures=figures))


def is_index(path: Path) -> bool:
    """Whether ``path`` is a page that :func:`write_index` made, and may make again."""
    page = path.read_bytes() if path.is_file() else b""
    return b"<title>Registrations</title>" in page and b"Made by sitreg-monai" in page


@functools.cache
def page_template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "embedded": _embedded,
        "figure": _figure,
        "link": lambda name: quote(name, "", errors="replace"),
    }
    return environment.get_template(name)


def _embedded(picture: Image.Image | Film) -> str:
    buffer = io.BytesIO()
    kind = "webp" if isinstance(picture, Film) else "jpeg"
    if isinstance(picture, Film):
        first, *others = picture.frames
        first.save(buffer, kind, save_all=True, append_images=others, duration=200, quality=80, method=0)
    else:
        picture.save(buffer, kind, quality=85, subsampling=0)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _figure(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, int | float) and math.isfinite(value) else "–"
