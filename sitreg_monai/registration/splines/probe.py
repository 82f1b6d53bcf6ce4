"""A quick, coarse deformation that shows how a start would end."""

from types import MappingProxyType

from ..objective.regulariser import Diffusion
from ..objective.terms import (
    CORRELATION_WEIGHT,
    FLAT_VARIANCE,
    MIND,
    MIND_WEIGHT,
    OPPOSED_CORRELATION,
    LocalCorrelation,
)
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair
from ..pair.resolutions import AFFINE_VOXELS
from .fit import Level, SplineFit

_PROBE_VOXELS = 18  # a trial deformation that costs a tenth of a second
_PROBE_REGULARISATION = MappingProxyType({2: 0.8, 3: 0.08})  # by dimension; loose, so a poor start can catch up
_GENTLE_REGULARISATION = 2.5  # so stiff that structures without a counterpart hardly bend it


def probe(pair: ImagePair, affines: Halves) -> Halves:
    """The deformable halves of a loose fit."""
    return _fitted(pair, affines, _PROBE_VOXELS, CORRELATION_WEIGHT, _PROBE_REGULARISATION[pair.ndim])


def gentle_probe(pair: ImagePair, affines: Halves) -> Halves:
    """Those of a finer and far stiffer fit. It finds small deformations that the loose one would trample."""
    return _fitted(pair, affines, AFFINE_VOXELS, CORRELATION_WEIGHT * OPPOSED_CORRELATION, _GENTLE_REGULARISATION)


def _fitted(pair: ImagePair, affines: Halves, voxels: int, correlation: float, regularisation: float) -> Halves:
    terms = LocalCorrelation(correlation, FLAT_VARIANCE), MIND(MIND_WEIGHT)
    spacing = pair.coarse_spacing(voxels)
    fit = SplineFit(pair, affines)
    fit.add(Level(spacing, upsampling=2, updates=3, iterations=6, terms=terms, regulariser=Diffusion(regularisation)))
    return fit.fitted
