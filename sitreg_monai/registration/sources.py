"""From what a user gives for two scans to an :class:`ImagePair`."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..geometry.volume import Volume
from ..io.files import PathLike
from ..io.images import ImageSource, read_image, read_mask
from ..io.images.header import Header
from ..io.images.label_pairs import read_label_pair
from ..io.models import Model, Preprocessing
from ..io.points import as_landmarks
from ..io.points.pairing import paired
from ..metrics.overlap import shared_labels
from .checks import open_pair, warn_if_unlike_training
from .distortion import direction_of
from .guidance.landmarks import contradicting
from .guidance.structures import structures_of
from .options import Options
from .pair import ImagePair
from .preparation import prepare_scan
from .scan import Scan


@dataclass(frozen=True)
class Source:
    """One scan, with whatever comes with it. Labels and points are read only if they guide."""

    image: ImageSource
    mask: ImageSource | None = None
    exclude: ImageSource | None = None
    label: ImageSource | None = None
    points: PathLike | ArrayLike | None = None
    points_space: str | None = None

    @classmethod
    def of(cls, item: Mapping[Hashable, Any] | Mapping[str, Any], key: Any) -> "Source":
        """From a dictionary with the keys ``<key>``, ``<key>_mask`` and so on."""
        parts = {part: item.get(f"{key}_{part}") for part in ("mask", "exclude", "label", "points")}
        return cls(item[key], **parts, points_space=item.get("points_space"))


class ReadPair(NamedTuple):
    """The ``pair`` in its own order; and the fixed and the moving image and mask, as they were read."""

    pair: ImagePair
    volumes: list[Volume]
    masks: tuple[Volume | None, Volume | None]


def read_pair(fixed: Source, moving: Source, model: Model | None, options: Options) -> ReadPair:
    sources = fixed, moving
    headers = open_pair(fixed.image, moving.image, model, options)
    volumes = [read_image(header) for header in headers]
    masks = _mask(fixed, headers[0]), _mask(moving, headers[1])
    scans = [_scan(*parts, model) for parts in zip(sources, headers, volumes, masks, strict=True)]
    if options.axis:
        scans[1] = replace(scans[1], distorted_along=direction_of(options.axis, headers[1].grid, headers[1].name))
    if "labels" in options.guide:
        scans = _with_structures(scans, sources, headers)
    if "points" in options.guide:
        scans = _with_landmarks(scans, sources, headers)
    pair = ImagePair(scans[0], scans[1]).in_own_order()
    if "points" in options.guide:
        pair = _without_contradictions(pair, _name_of_points(fixed, headers[0]))
    return ReadPair(pair, volumes, masks)


def _mask(source: Source, header: Header) -> Volume | None:
    return None if source.mask is None else read_mask(source.mask, header, f"the mask of {header.name}")


def _scan(source: Source, header: Header, volume: Volume, region: Volume | None, model: Model | None) -> Scan:
    role = f"what is excluded from {header.name}"
    excluded = None if source.exclude is None else read_mask(source.exclude, header, role, may_be_empty=True)
    preprocessing = model.preprocessing if model else Preprocessing()
    scan = prepare_scan(volume, region, preprocessing, excluded)
    if model is not None:
        warn_if_unlike_training(header.name, scan.grid.spacing, scan.extent, model)
    return scan


def _with_structures(scans: list[Scan], sources: tuple[Source, ...], headers: tuple[Header, ...]) -> list[Scan]:
    for source, header in zip(sources, headers, strict=True):
        if source.label is None:
            raise InputError(f"{header.name}: has no label map, and --guide labels needs one for each scan")
    both = read_label_pair([source.label for source in sources], headers)
    maps = [labels for labels in (both.fixed, both.moving) if labels]
    labels = shared_labels(maps[0].values, maps[1].values)
    if not labels:
        raise InputError(f"{maps[0].name}: shares no label with {maps[1].name}, so labels cannot guide")
    return [replace(scan, structures=structures_of(scan, x, labels)) for scan, x in zip(scans, maps, strict=True)]


def _with_landmarks(scans: list[Scan], sources: tuple[Source, ...], headers: tuple[Header, ...]) -> list[Scan]:
    sets = []
    for source, header, other in zip(sources, headers, headers[::-1], strict=True):
        if source.points is None:
            raise InputError(f"{header.name}: has no landmarks, and --guide points needs them for each scan")
        name = _name_of_points(source, header)
        sets.append(as_landmarks(source.points, header.grid, other.grid, source.points_space, name))
    return [replace(scan, landmarks=own.positions) for scan, own in zip(scans, paired(*sets), strict=True)]


def _without_contradictions(pair: ImagePair, name: str) -> ImagePair:
    assert pair.fixed.landmarks is not None and pair.moving.landmarks is not None  # noqa: PT018
    kept = np.flatnonzero(np.isfinite(pair.fixed.landmarks + pair.moving.landmarks).all(axis=1))
    voxel = float(np.mean([np.median(scan.grid.spacing) for scan in pair.scans]))
    wrong = contradicting(pair.fixed.landmarks[kept], pair.moving.landmarks[kept], voxel)
    for index, miss in sorted(wrong.items()):
        warn(name, f"landmark pair {kept[index] + 1} contradicts the others by {miss:.3g} mm, and does not guide")
    kept = np.delete(kept, list(wrong))
    return pair.map(lambda scan: replace(scan, landmarks=np.asarray(scan.landmarks)[kept]))


def _name_of_points(source: Source, header: Header) -> str:
    return str(source.points) if isinstance(source.points, str | os.PathLike) else f"the points of {header.name}"
