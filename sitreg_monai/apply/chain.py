"""Several transforms, which an input goes through in turn."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ..errors import InputError, warn
from ..geometry import Deformation, Grid
from ..geometry.deformation import dimensions_of, with_inverse
from ..io.files import PathLike
from ..io.transforms import StoredTransform


@dataclass(frozen=True)
class Chain:
    """The moving image is that of the first link, and the fixed image that of the last."""

    paths: Sequence[PathLike]
    links: Sequence[StoredTransform]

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

    def deformation(self, backwards: bool) -> Deformation:
        """From the fixed world to the moving one, or else the other way."""
        whole = Deformation()
        for path, link in zip(self.paths, self.links, strict=True):
            whole = (with_inverse(link.deformation, str(path)) if backwards else link.deformation).then(whole)
        return whole.inverse() if backwards else whole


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
