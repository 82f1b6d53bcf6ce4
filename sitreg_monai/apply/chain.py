"""Several transforms, which an input goes through in turn."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, pairwise, repeat, takewhile
from pathlib import Path

from ..errors import InputError, warn
from ..geometry import Deformation, Grid
from ..geometry.deformation import dimensions_of, is_linear, with_inverse
from ..geometry.fields import DenseMap
from ..io.files import PathLike
from ..io.transforms import StoredTransform, open_transform
from ..io.transforms.per_volume import transforms_by_volume


@dataclass(frozen=True)
class Chain:
    """The moving image is that of the first link, and the fixed image that of the last.

    ``by_volume`` holds the files of each link that is a motion correction. Its first volume's stands among the links.
    """

    paths: Sequence[PathLike]
    links: Sequence[StoredTransform]
    by_volume: Mapping[int, Sequence[Path]] = field(default_factory=dict)

    @classmethod
    def opened(cls, paths: Sequence[PathLike], start: Grid | None = None) -> "Chain":
        by_volume = {place: files for place, path in enumerate(paths) if (files := transforms_by_volume(path))}
        if len({len(files) for files in by_volume.values()}) > 1:
            raise InputError(f"{' and '.join(str(paths[x]) for x in by_volume)}: have different numbers of volumes")
        links = [open_transform(by_volume[place][0] if place in by_volume else x) for place, x in enumerate(paths)]
        return replace(cls.of(paths, links, start), by_volume=by_volume)

    @classmethod
    def of(cls, paths: Sequence[PathLike], links: Sequence[StoredTransform], start: Grid | None = None) -> "Chain":
        """Refuses links that do not fit together. ``start`` is the grid of what goes through them, if it has one."""
        for path, link in zip(paths, links, strict=True):
            if dimensions_of(link.deformation) != dimensions_of(links[0].deformation):
                raise InputError(f"{path}: does not have the dimensions of {paths[0]}")
        joints = [_meet(first, second) for first, second in pairwise(links)]
        is_reversed = all(_meet(second, first) for first, second in pairwise(links))
        starts_right = start and links[0].moving and _is_same(start, links[0].moving)
        if False in joints and is_reversed and not starts_right:
            raise InputError(
                f"{paths[0]}: its fixed image is not the moving image of {paths[1]}, and the grids meet only in the "
                "other order. Give the transforms in the order that the input goes through them; ANTs lists them the "
                "other way round"
            )
        for (path, later), (first, second) in zip(pairwise(paths), pairwise(links), strict=True):
            if len({first.fixed_frame, second.moving_frame} - {None}) > 1:
                warn(str(path), f"ends in another frame of reference than the one in which {later} starts")
        return cls(paths, links)

    @property
    def ndim(self) -> int:
        return dimensions_of(self.links[0].deformation)

    @property
    def volumes(self) -> int:
        """How many have a transform of their own."""
        return max(map(len, self.by_volume.values()), default=0)

    def deformation(self, backwards: bool) -> Deformation:
        """From the fixed world to the moving one, or else the other way."""
        if self.by_volume:
            place, files = next(iter(self.by_volume.items()))
            raise InputError(
                f"{self.paths[place]}: holds a transform for each volume of a series; name one, such as {files[0]}"
            )
        return next(self.deformations(backwards))

    def deformations(self, backwards: bool) -> Iterator[Deformation]:
        """The same for each volume in turn."""
        return self._for_each_volume(Deformation(), self._order(backwards), backwards)

    def mappings(self, backwards: bool, source: Grid, target: Grid) -> Iterator[DenseMap]:
        """For each volume in turn. What their ways have in common at the start is evaluated once."""
        if not self.by_volume:
            return repeat(DenseMap(self.deformation(backwards), source, target))
        order = self._order(backwards)
        shared = list(takewhile(lambda place: place not in self.by_volume, order))
        start = next(self._for_each_volume(Deformation(), shared, backwards))
        if not is_linear(start):
            start = Deformation.from_fields(start.between(source, source).field(source.shape)).in_world(source)
        return (DenseMap(x, source, target) for x in self._for_each_volume(start, order[len(shared) :], backwards))

    def _order(self, backwards: bool) -> list[int]:
        """In which a point passes the links."""
        return sorted(range(len(self.links)), reverse=not backwards)

    def _for_each_volume(self, start: Deformation, places: list[int], backwards: bool) -> Iterator[Deformation]:
        for volume in range(self.volumes) if self.by_volume else count():
            whole = start
            for place in places:
                link = open_transform(self.by_volume[place][volume]) if place in self.by_volume else self.links[place]
                whole = whole.then(
                    with_inverse(link.deformation, str(self.paths[place])).inverse() if backwards else link.deformation
                )
            yield whole


def as_paths(transforms: PathLike | Sequence[PathLike]) -> list[PathLike]:
    paths = [transforms] if isinstance(transforms, str | os.PathLike) else list(transforms)
    if not paths:
        raise InputError("transforms: expected at least one")
    return paths


def _meet(first: StoredTransform, second: StoredTransform) -> bool | None:
    """Whether one ends where the other starts, or ``None`` if they do not say."""
    if first.fixed_frame and second.moving_frame:
        return first.fixed_frame == second.moving_frame
    return _is_same(first.fixed, second.moving) if first.fixed and second.moving else None


def _is_same(first: Grid, second: Grid) -> bool:
    return first.ndim == second.ndim and first.canonical()[0].matches(second.canonical()[0])
