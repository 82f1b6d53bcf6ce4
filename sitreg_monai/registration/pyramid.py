"""A scan at any coarser spacing, without filtering all its voxels each time."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from torch import Tensor

from ..geometry import Deformation, Grid
from ..ops.separable import gaussian_filter
from .scan import Scan

T = TypeVar("T")


class Pyramid:
    """``scan`` is the scan as it was given. The smoothed ones hold nothing of what its mask leaves out."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self._halved, self._smoothed = scan, [scan.without_masked()], dict[int, Scan]()

    def at_spacing(self, spacing: float) -> Scan:
        """Smoothed for sampling every ``spacing`` millimetres. Its voxels stay finer, so that sampling adds no blur."""
        finest = self.scan.grid.spacing.min()
        eighths = round(8 * np.log2(spacing / finest))  # of an octave; spacings that are so close share their scan
        if eighths not in self._smoothed:
            spacing, level = finest * 2 ** (eighths / 8), 0
            while 2.8 * self._halved[level].grid.spacing.min() <= spacing:
                if level + 1 == len(self._halved):
                    self._halved.append(_halved(self._halved[level]))
                level += 1
            self._smoothed[eighths] = _smoothed(self._halved[level], spacing)
        return self._smoothed[eighths]

    @cached_property
    def stripped(self) -> "Pyramid | None":
        """See :meth:`Scan.stripped`."""
        return None if (scan := self.scan.stripped()) is None else Pyramid(scan)

    def seen_from(self, grid: Grid, placement: Deformation) -> Scan:
        """At the spacing that ``grid``, whose world ``placement`` takes to the scan's, has there."""
        return self.at_spacing(usual(grid.spacing) * abs(np.linalg.det(placement.matrix)) ** (1 / grid.ndim))

    def on(self, grid: Grid, placement: Deformation, field: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self.seen_from(grid, placement).on(grid, placement, field)


Pyramids = tuple[Pyramid, Pyramid]


def usual(spacing: np.ndarray) -> float:
    """The spacing that a grid has along all its axes, but for one that is thick or short."""
    return float(np.median(spacing))


def own_order(pyramids: Pyramids) -> Callable[[tuple[T, T]], tuple[T, T]]:
    """A function that puts any pair into an order that the two scans decide, the larger first; and puts it back.

    Work that is done in this order is exactly symmetric, with its rounding and its random choices.
    """
    first, second = ((round(x.scan.extent.prod(), 3), *x.scan.centroid, *x.scan.grid.affine.ravel()) for x in pyramids)
    return lambda pair: pair if first >= second else (pair[1], pair[0])


def _halved(scan: Scan) -> Scan:
    cells = np.where(scan.grid.spacing < 1.5 * scan.grid.spacing.min(), 2, 1).tolist()
    return _filtered(scan, [0.7 * (cell - 1) for cell in cells], cells)


def _smoothed(scan: Scan, spacing: float) -> Scan:
    sigmas = [0.4 * float(np.sqrt(ratio**2 - 1)) if ratio > 1.35 else 0.0 for ratio in spacing / scan.grid.spacing]
    return _filtered(scan, sigmas, [1] * len(sigmas))


def _filtered(scan: Scan, sigmas: list[float], cells: list[int]) -> Scan:
    mask = None if scan.mask is None else gaussian_filter(scan.mask, sigmas, cells)
    return replace(scan, image=gaussian_filter(scan.image, sigmas, cells), mask=mask, grid=scan.grid.coarsened(cells))
