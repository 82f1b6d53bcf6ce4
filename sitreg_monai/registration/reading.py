"""From two subjects to an :class:`ImagePair`."""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..geometry.volume import Volume
from ..io.images import read_image, read_mask
from ..io.images.header import Header
from ..io.images.label_pairs import read_label_pair
from ..io.models import Model, Preprocessing
from ..io.points import Landmarks, as_landmarks
from ..io.points.pairing import paired
from ..io.subjects import Subject
from ..metrics.overlap import shared_labels
from .checks import direction_of, open_pair, warn_if_unlike_training
from .pair.image_pair import ImagePair
from .pair.landmarks import contradicting
from .pair.preparation import prepare_scan
from .pair.scan import Scan
from .pair.structures import structures_of
from .settings import Settings


class ReadPair(NamedTuple):
    """The ``pair`` in its own order; and the fixed and the moving image and mask, as they were read."""

    pair: ImagePair
    images: tuple[Volume, Volume]
    masks: tuple[Volume | None, Volume | None]


def read_pair(fixed: Subject, moving: Subject, settings: Settings) -> ReadPair:
    """Labels and points are read only if they guide."""
    subjects = fixed, moving
    headers = open_pair(fixed.image, moving.image, settings)
    images = read_image(headers[0]), read_image(headers[1])
    masks = _mask(fixed, headers[0]), _mask(moving, headers[1])
    scans = [_scan(*parts, settings.model) for parts in zip(subjects, headers, images, masks, strict=True)]
    if settings.axis:
        scans[1] = replace(scans[1], distorted_along=direction_of(settings.axis, headers[1]))
    if "labels" in settings.guide:
        scans = _with_structures(scans, subjects, headers)
    if "points" in settings.guide:
        scans = _with_landmarks(scans, subjects, headers)
    pair = ImagePair(scans[0], scans[1]).in_own_order()
    if "points" in settings.guide:
        pair = _without_contradictions(pair, _name_of_points(fixed, headers[0]))
    return ReadPair(pair, images, masks)


def _mask(subject: Subject, header: Header) -> Volume | None:
    return None if subject.mask is None else read_mask(subject.mask, header, f"the mask of {header.name}")


def _scan(subject: Subject, header: Header, volume: Volume, region: Volume | None, model: Model | None) -> Scan:
    role = f"what is excluded from {header.name}"
    excluded = None if subject.exclude is None else read_mask(subject.exclude, header, role, may_be_empty=True)
    preprocessing = model.preprocessing if model else Preprocessing()
    scan = prepare_scan(volume, region, preprocessing, excluded)
    if model is not None:
        warn_if_unlike_training(header.name, scan.grid.spacing, scan.extent, model)
    return scan


def _with_structures(scans: list[Scan], subjects: tuple[Subject, ...], headers: tuple[Header, ...]) -> list[Scan]:
    for subject, header in zip(subjects, headers, strict=True):
        if subject.label is None:
            raise InputError(f"{header.name}: has no label map, and --guide labels needs one for each scan")
    both = read_label_pair([subject.label for subject in subjects], headers)
    maps = [labels for labels in (both.fixed, both.moving) if labels]
    labels = shared_labels(maps[0].values, maps[1].values)
    if not labels:
        raise InputError(f"{maps[0].name}: shares no label with {maps[1].name}, so labels cannot guide")
    return [replace(scan, structures=structures_of(scan, x, labels)) for scan, x in zip(scans, maps, strict=True)]


def _with_landmarks(scans: list[Scan], subjects: tuple[Subject, ...], headers: tuple[Header, ...]) -> list[Scan]:
    sets = []
    for subject, header, other in zip(subjects, headers, headers[::-1], strict=True):
        if subject.points is None:
            raise InputError(f"{header.name}: has no landmarks, and --guide points needs them for each scan")
        name = _name_of_points(subject, header)
        sets.append(as_landmarks(subject.points, header.grid, other.grid, subject.points_space, name))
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


def _name_of_points(subject: Subject, header: Header) -> str:
    if isinstance(subject.points, Landmarks):
        return subject.points.source
    return str(subject.points) if isinstance(subject.points, str | os.PathLike) else f"the points of {header.name}"
