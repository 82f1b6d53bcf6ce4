"""A first look at each scan of a list: whether it can be used, and what planning needs to know of it."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import noted_warnings
from ..io.files import read_json_object, settings_digest, write_json
from ..io.images import open_image, read_image, read_labels, read_mask
from ..io.models import Preprocessing
from ..io.subjects import SIDES, Pair, Subject
from ..registration.pair.preparation import prepare_scan
from ..runs.locks import make_once
from ..transforms.pipeline import Pipeline, run_steps
from .cache import as_pair

_VERSION = 1  # part of every key: raise it when a look changes


@dataclass(frozen=True)
class Look:
    """Lengths are millimetres along the canonical axes.

    Attributes:
        voxel: the size of a voxel.
        extent: that of the foreground.
        box: the least and the greatest RAS coordinates of the foreground.
        labels: the values in its label map, apart from 0.
    """

    channels: int
    voxel: list[float]
    extent: list[float]
    box: list[list[float]]
    labels: list[int]

    @property
    def ndim(self) -> int:
        return len(self.voxel)

    def overlap(self, other: "Look") -> float:
        """The share of the smaller foreground that the headers place within the other's box."""
        lows, highs = np.stack([self.box, other.box], axis=1)
        shared = (highs.min(axis=0) - lows.max(axis=0)).clip(0).prod()
        return float(shared / max((highs - lows).prod(axis=1).min(), 1e-30))


@dataclass(frozen=True)
class Inspector:
    """Looks at each row once, through a ``pipeline``, and keeps what it saw in a ``folder``.

    ``channels`` is how many a scan must have, or ``None`` for any number.
    """

    folder: Path
    pipeline: Pipeline
    channels: int | None

    def key(self, row: Pair | Subject) -> str:
        pair = as_pair(row)
        scans = [replace(scan, points=None).digest() for scan in dict.fromkeys((pair.moving, pair.fixed))]
        steps = self.pipeline.digests(self.pipeline.deterministic)
        return settings_digest([_VERSION, scans, self.channels, steps, steps and pair.fixed.others_digest()])

    def looks(self, row: Pair | Subject) -> dict[Subject, Look | None]:
        """A blank scan has ``None``."""
        pair = as_pair(row)
        sides = SIDES if isinstance(row, Pair) else SIDES[:1]
        path = self.folder / f"look-{self.key(row)}-{len(sides)}.json"

        def look() -> None:
            with noted_warnings(logged=False):  # they come again when the scan is prepared
                scans = loaded(pair, self.pipeline)
                looks = {side: _look_at(getattr(scans, side), self.channels) for side in sides}
            write_json(path, {side: look and asdict(look) for side, look in looks.items()})

        make_once(path, look)
        return {getattr(pair, side): look and Look(**look) for side, look in read_json_object(path).items()}


def loaded(pair: Pair, pipeline: Pipeline) -> Pair:
    """``pair`` after any deterministic transforms of the user's, and without its landmarks."""
    if not pipeline.digests(pipeline.deterministic):
        return pair.map(lambda scan: replace(scan, points=None))
    item = run_steps(pipeline.deterministic, pair.item())
    return Pair(pair.id, *(replace(Subject.from_item(item, side), points=None) for side in ("fixed", "moving")))


def _look_at(scan: Subject, channels: int | None) -> Look | None:
    header = open_image(scan.image, channels=channels)
    volume = read_image(header)
    mask = None if scan.mask is None else read_mask(scan.mask, header, may_be_empty=True)
    values = volume.values if mask is None else volume.values[mask.values]
    values = values[np.isfinite(values)]
    if not values.size or values.min() == values.max():
        return None
    labels = [] if scan.label is None else np.unique(read_labels(scan.label, header, may_be_empty=True).values).tolist()
    prepared = prepare_scan(volume, mask, Preprocessing())
    return Look(
        channels=header.channels,
        voxel=prepared.grid.spacing.tolist(),
        extent=prepared.extent.tolist(),
        box=[prepared.outline.min(axis=0).tolist(), prepared.outline.max(axis=0).tolist()],
        labels=[int(value) for value in labels if value],
    )
