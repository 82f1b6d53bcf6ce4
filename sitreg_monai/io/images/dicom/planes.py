"""How thick the planes are on which structures were drawn. Their files leave out the empty ones."""

from typing import NamedTuple

import numpy as np

from ....geometry import Grid
from ....geometry.grid import flip_lps_ras

_SAME = 0.02  # millimetres within which two heights are one plane


class Planes(NamedTuple):
    """Each plane's height along a normal, and where its slab starts and ends."""

    heights: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def at(cls, heights: np.ndarray, thickness: float | None, is_stated: bool = False) -> "Planes":
        """Planes that follow each other evenly fill the space between them. A lone one has the ``thickness``.

        All have a thickness that ``is_stated`` as the distance between slices.
        """
        heights = np.sort(heights)
        heights = heights[np.diff(heights, prepend=-np.inf) > _SAME]
        gaps = np.diff(heights)
        is_repeated = np.isclose(gaps[1:], gaps[:-1], rtol=0.1)
        is_even = (np.append(is_repeated, False) | np.append(False, is_repeated))[: len(gaps)]
        if is_stated or not is_even.any():
            usual = np.full(len(heights) + 1, thickness or gaps.min(initial=np.inf if len(gaps) else 1.0))
            below = above = usual
        else:
            even = np.flatnonzero(is_even)
            sides = np.arange(-1, len(heights))
            below = gaps[even[(np.searchsorted(even, sides, side="right") - 1).clip(min=0)]]
            above = gaps[even[np.searchsorted(even, sides).clip(max=len(even) - 1)]]
        room = np.concatenate([[np.inf], gaps, [np.inf]])
        is_closed = room < 1.2 * np.maximum(below, above)
        up = np.where(is_closed, room, below) / 2
        down = np.where(is_closed, room, above) / 2
        return cls(heights, heights - down[:-1], heights + up[1:])

    @property
    def step(self) -> float:
        """Of a regular stack that resolves every slab."""
        slabs = self.ends - self.starts
        return float(np.median(slabs) if np.ptp(slabs) < 0.2 * slabs.min() else slabs.min() / 4)

    def index_of(self, heights: np.ndarray) -> np.ndarray:
        return np.abs(np.subtract.outer(heights, self.heights)).argmin(axis=-1)

    def stacked(self, first: int, last: int) -> tuple[float, np.ndarray]:
        """A regular stack from one plane to another: its first height, and for each slice its plane or −1."""
        start = self.starts[first] + self.step / 2
        levels = start + self.step * np.arange(max(round((self.ends[last] - self.starts[first]) / self.step), 1))
        planes = np.searchsorted(self.ends, levels).clip(max=last)
        return start, np.where(levels >= self.starts[planes], planes, -1)


def slice_spacing(grid: Grid | None, normal: np.ndarray) -> float | None:
    """Between those slices of ``grid`` that lie across the LPS ``normal``, if any do."""
    if grid is None:
        return None
    steps = np.abs(flip_lps_ras(normal) @ grid.stored_affine[:3, :3])
    return float(steps.max()) if np.sort(steps)[1] < 1e-3 * steps.max() else None
