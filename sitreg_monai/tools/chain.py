"""Several transforms, which an input goes through in turn."""

import os
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, pairwise, repeat, takewhile
from pathlib import Path

from ..errors import InputError, warn
from ..geometry import Deformation, Grid
from ..geometry.deformation import dimensions_of, is_linear, linear_part
from ..geometry.fields import DenseMap
from ..geometry.grid import is_same_grid
from ..io.files import PathLike
from ..io.transforms import StoredTransform, open_transform
from ..io.transforms.formats import read_placed, unplaced
from ..io.transforms.per_volume import ByVolume, open_by_volume, transforms_by_volume


@dataclass(frozen=True)
class Chain:
    """The moving image is that of the first link, and the fixed image that of the last.

    ``by_volume`` reads each volume's transform, for the links that are motion corrections. The first volume's stands
    among the links.
    """

    paths: Sequence[PathLike]
    links: Sequence[StoredTransform]
    by_volume: Mapping[int, Sequence[Callable[[], StoredTransform]]] = field(default_factory=dict)

    @classmethod
    def opened(
        cls,
        paths: Sequence[PathLike],
        fixed: Grid | None = None,
        moving: Grid | None = None,
        converts: bool = False,
        tool: str | None = None,
    ) -> "Chain":
        """It repeats whatever doubts its links have of themselves.

        A link finds its two images at the chain's ends, or in its neighbours. Only a chain that ``converts`` is sure
        that ``fixed`` and ``moving`` are those very images, and so takes single matrices and warps of FSL and AFNI.
        ``tool`` is what wrote those.
        """
        files = [Path(path) for path in paths]
        series = {place: found for place, file in enumerate(files) if (found := open_by_volume(file))}
        if len({len(found.readers) for found in series.values()}) > 1:
            raise InputError(f"{' and '.join(str(files[x]) for x in series)}: have different numbers of volumes")
        tools = _tools(files, series, tool) if converts else {x: found.tool for x, found in series.items()}

        def unplaced_link(place: int) -> StoredTransform | None:
            if tools.get(place):
                return None
            return series[place].readers[0](None, None) if place in series else open_transform(files[place])

        known = list(map(unplaced_link, range(len(files))))
        starts = [moving, *(link.fixed if link else None for link in known)]
        ends = [*(link.moving if link else None for link in known[1:]), fixed]
        links = []
        by_volume = {}
        for place, (file, link, end, start) in enumerate(zip(files, known, ends, starts, strict=False)):
            if place in series:
                if link is None and not converts:
                    end = start = _grid_of_a_series(file, series[place], end, start)
                by_volume[place] = [partial(read, end, start) for read in series[place].readers]
                links.append(replace(by_volume[place][0](), doubts=series[place].doubts))
            else:
                links.append(link.between(end, start) if link else read_placed(file, str(tools[place]), end, start))
            for doubt in links[-1].doubts:
                warn(str(file), f"its verdict is 'check': {doubt}")
        return replace(cls.of(paths, links, moving), by_volume=by_volume)

    @classmethod
    def of(cls, paths: Sequence[PathLike], links: Sequence[StoredTransform], start: Grid | None = None) -> "Chain":
        """Refuses links that do not fit together. ``start`` is the grid of what goes through them, if it has one."""
        for path, link in zip(paths, links, strict=True):
            if dimensions_of(link.deformation) != dimensions_of(links[0].deformation):
                raise InputError(f"{path}: does not have the dimensions of {paths[0]}")
        joints = [_meet(first, second) for first, second in pairwise(links)]
        is_reversed = all(_meet(second, first) for first, second in pairwise(links))
        starts_right = start and links[0].moving and is_same_grid(start, links[0].moving)
        if False in joints and is_reversed and not starts_right:
            raise InputError(
                f"{paths[0]}: its fixed image is not the moving image of {paths[1]}, and the grids meet only in the "
                "other order. Give the transforms in the order that the input goes through them; ANTs lists them the "
                "other way round"
            )
        for (path, later), (first, second) in zip(pairwise(paths), pairwise(links), strict=True):
            if len({first.fixed_frame, second.moving_frame} - {None}) > 1:
                raise InputError(f"{path}: ends in another frame of reference than the one in which {later} starts")
        return cls(paths, links)

    @property
    def ndim(self) -> int:
        return dimensions_of(self.links[0].deformation)

    @property
    def volumes(self) -> int:
        """How many have a transform of their own."""
        return max(map(len, self.by_volume.values()), default=0)

    @property
    def signal(self) -> float | None:
        """The brightness of the EPI whose distortion a link undoes, if one does."""
        return next((link.signal for link in self.links if link.signal), None)

    def undistorted(self) -> "Chain":
        """Without the distortion of an EPI, which moves its signal and does not turn its anatomy."""
        links = [
            replace(link, deformation=Deformation.from_matrix(linear_part(link.deformation))) if link.signal else link
            for link in self.links
        ]
        return replace(self, links=links)

    def deformation(self, backwards: bool) -> Deformation:
        """From the fixed world to the moving one, or else the other way. A point becomes NaN where there is none."""
        if self.by_volume:
            path = self.paths[min(self.by_volume)]
            remedy = "".join(f"; name one, such as {file}" for file in transforms_by_volume(path)[:1])
            raise InputError(f"{path}: holds a transform for each volume of a series{remedy}")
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
                link = self.by_volume[place][volume]() if place in self.by_volume else self.links[place]
                whole = whole.then(link.one_way(backwards, str(self.paths[place])))
            yield whole


def as_paths(transforms: PathLike | Sequence[PathLike]) -> list[PathLike]:
    paths = [transforms] if isinstance(transforms, str | os.PathLike) else list(transforms)
    if not paths:
        raise InputError("transforms: expected at least one")
    return paths


def _tools(files: list[Path], series: Mapping[int, ByVolume], given: str | None) -> dict[int, str | None]:
    """By place, what wrote each file that does not state its coordinates."""
    tools: dict[int, str | None] = {place: found.tool for place, found in series.items() if found.tool}
    for place, file in enumerate(files):
        if place not in series and (kind := unplaced(file)):
            tools[place] = given if given in kind.tools else kind.writer
            if tools[place] is None:
                raise InputError(f"{file}: is {kind.what}; say what wrote it, with --from {' or '.join(kind.tools)}")
    if given and not tools:
        raise InputError(f"{files[0]}: states its own coordinates, so --from would have no effect")
    if given and given not in tools.values():
        raise InputError(f"--from: no transform is one that {given} writes")
    return tools


def _grid_of_a_series(path: Path, series: ByVolume, end: Grid | None, start: Grid | None) -> Grid | None:
    """FSL and AFNI correct a series on its own grid. Any other may be only the grid that is wanted for the output."""
    if end and start and not end.matches(start):
        raise InputError(
            f"{path}: depends on the grid of the image that the series was aligned with. Convert it first: sitreg "
            f"convert --transform {shlex.quote(str(path))} --from {series.tool} --fixed IMAGE --moving SERIES --to itk "
            "--output motion.txt"
        )
    return start or end


def _meet(first: StoredTransform, second: StoredTransform) -> bool | None:
    """Whether one ends where the other starts, or ``None`` if they do not say."""
    if first.fixed_frame and second.moving_frame:
        return first.fixed_frame == second.moving_frame
    return is_same_grid(first.fixed, second.moving) if first.fixed and second.moving else None
