"""Deform the pair by one level of B-spline updates."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from ...ops.devices import HOST
from ...ops.separable import gaussian_filter
from ...runs.progress import progress_bar
from ..pair.image_pair import ImagePair
from ..pair.scan import Scan
from ..splines.fit import Level, SplineFit
from .stage import Alignment, Context, Stage

_NEIGHBOURHOOD = 1.5  # voxels of the distorted scan
_DARKEST = 0.2  # of the range of intensities; keeps the noise of the background small
# A fit holds its scans on the device and its deformation resampled, which the next level would have to make again.
_fits: WeakKeyDictionary[Alignment, SplineFit] = WeakKeyDictionary()


@dataclass(frozen=True)
class BSpline(Level, Stage):
    """The fields are those of :class:`Level`."""

    name = "bspline"
    blame = "the optimisation; try another --similarity"

    def __call__(self, pair: ImagePair, alignment: Alignment, context: Context) -> Alignment:
        fit = spline_fit(pair, alignment, context)
        del _fits[alignment]
        with progress_bar(
            f"Optimising at {self.spacing:.2g} mm", self.updates * self.iterations, context.progress
        ) as bar:
            fit.add(self, bar.update)
        deformed = replace(alignment, fitted=fit.fitted.to(HOST))
        _fits[deformed] = fit
        return deformed

    def __str__(self) -> str:
        terms = " and ".join(f"{term.weight:.2g} × {term.name}" for term in self.terms)
        return f"{self.spacing:.3g} mm: {terms}, regularisation {self.regulariser.weight:.2g}"


def spline_fit(pair: ImagePair, alignment: Alignment, context: Context) -> SplineFit:
    """The fit that goes on from ``alignment``."""
    if alignment not in _fits:
        if pair.is_distorted:
            pair = _evened(pair)
        device = context.device
        _fits[alignment] = SplineFit(
            pair.to(device), alignment.affines, alignment.fitted.to(device), alignment.kept.to(device)
        )
    return _fits[alignment]


def _evened(pair: ImagePair) -> ImagePair:
    """Each scan relative to its local mean. Signal piles up where a distortion squeezes it, which misleads a fit."""
    distorted = pair.fixed if pair.moving.distorted_along is None else pair.moving
    sigma = _NEIGHBOURHOOD * np.median(distorted.grid.spacing)

    def of(scan: Scan) -> Scan:
        image = scan.filled_from_inside()
        relative = image / (gaussian_filter(image, (sigma / scan.grid.spacing).tolist()) + _DARKEST)
        return replace(scan, image=(relative / 2).clamp(max=1))

    return pair.map(of)
