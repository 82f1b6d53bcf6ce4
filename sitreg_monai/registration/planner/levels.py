"""Choose the B-spline levels, from coarse to fine, and what each of them minimises."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from ..course import Course
from ..objective.guides import Centres, Labels, Points
from ..objective.regulariser import Diffusion
from ..objective.terms import (
    CORRELATION_WEIGHT,
    FLAT_VARIANCE,
    MIND,
    MIND_WEIGHT,
    OPPOSED_CORRELATION,
    LocalCorrelation,
    MutualInformation,
    Term,
)
from ..pair.grids import Region
from ..pair.resolutions import AFFINE_VOXELS, MOST_VOXELS, SEARCH_VOXELS
from ..settings import Settings
from ..splines.fit import Search, SplineFit
from ..stages.bspline import BSpline, spline_fit
from . import tuning
from .trials import Support

_ALONE: Mapping[str, Term] = MappingProxyType(
    {
        "correlation": LocalCorrelation(CORRELATION_WEIGHT, FLAT_VARIANCE),
        "mind": MIND(MIND_WEIGHT),
        "mi": MutualInformation(tuning.INFORMATION_WEIGHT, FLAT_VARIANCE),
    }
)


def all_levels(course: Course, settings: Settings, support: Support | None) -> Iterator[BSpline]:
    """Each level has about half the spacing of the one before, and is adapted to how the scans meet after it."""
    region = _fit_of(course).region
    *coarser, finest = _schedule(course, settings, support)
    for level in coarser:
        yield _adapted(level, course, settings, is_finest=False, has_centres=True)
    if coarser and settings.spacing is None:
        most = MOST_VOXELS[course.pair.ndim]
        detail = np.interp(_correlations(course, coarser[-1])[0], tuning.DETAIL_AGREES, [0, 1])
        voxels = np.interp(detail, [0, 1], [min(tuning.MOST_VOXELS_WITHOUT_DETAIL, most), most])
        finest = replace(finest, spacing=_finest_spacing(region, settings.preset, float(voxels)))
    yield _adapted(finest, course, settings, is_finest=True, has_centres=not coarser)


def level_after_a_network(course: Course, settings: Settings, support: Support | None) -> BSpline:
    """The finest level alone. It lets nothing count as quiet, since all would beside the network's deformation."""
    finest = _finest(course, settings, support)
    regulariser = replace(finest.regulariser, weight=tuning.REFINING_FACTOR * finest.regulariser.weight, quiet_factor=0)
    finest = replace(finest, regulariser=regulariser, trusted_width=0.0)
    return _adapted(finest, course, settings, is_finest=True, has_centres=True)


def _fit_of(course: Course) -> SplineFit:
    return spline_fit(course.pair, course.alignment, course.context)


def _finest(course: Course, settings: Settings, support: Support | None) -> BSpline:
    """The coarser levels are made from it too."""
    region = _fit_of(course).region
    ndim = course.pair.ndim
    weight = _regularisation(ndim, support) * settings.smoothness
    return BSpline(
        spacing=settings.spacing or _finest_spacing(region, settings.preset, MOST_VOXELS[ndim]),
        upsampling=_upsampling(region),
        updates=2,
        iterations=4 if settings.preset == "fast" else 8,
        terms=_terms(settings.similarity, ndim),
        regulariser=Diffusion(weight, tuning.HARDENING, tuning.QUIET_FACTOR, tuning.QUIET_STRAIN),
        trusted=tuning.TRUST,
        trusted_width=tuning.TRUSTED_WIDTH,
    )


def _schedule(course: Course, settings: Settings, support: Support | None) -> list[BSpline]:
    region = _fit_of(course).region
    finest = _finest(course, settings, support)
    coarsest = _side(region) / SEARCH_VOXELS
    count = max(round(np.log2(coarsest / finest.spacing)), 0)
    spacings = np.geomspace(coarsest, finest.spacing, count + 1)[:-1].tolist()
    iterations = 6 if settings.preset == "fast" else 8
    first, *others = *(replace(finest, spacing=spacing, iterations=iterations) for spacing in spacings), finest

    first = replace(first, updates=tuning.GUIDED_UPDATES if settings.guide else 5, trusted=0.0)
    can_search = settings.preset != "fast" and settings.similarity in ("auto", "mind")
    if can_search and course.alignment.deformable.is_identity:
        first = replace(first, search=_search(region, finest.regulariser.weight))
    return [first, *others]


def _search(region: Region, regularisation: float) -> Search | None:
    """The search is as stiff as the levels. One so stiff that it would move nothing is left out."""
    if regularisation >= 4 * tuning.REGULARISATION:
        return None
    spacing = max(_side(region) / AFFINE_VOXELS, 2 * float(np.median(region.voxel)))
    return Search(spacing, tuning.SEARCH_WEIGHT * regularisation)


def _adapted(level: BSpline, course: Course, settings: Settings, is_finest: bool, has_centres: bool) -> BSpline:
    if settings.similarity == "auto":
        level = _reweighted(level, course, is_finest)
    return replace(level, terms=(*level.terms, *_guide_terms(level, settings.guide, has_centres)))


def _guide_terms(level: BSpline, guide: Sequence[str], has_centres: bool) -> Iterator[Term]:
    scale = max(level.regulariser.weight / tuning.REGULARISATION, 1)
    if "points" in guide:
        yield Points(scale * tuning.LANDMARK_WEIGHT)
    if "labels" in guide:
        yield Labels(scale * tuning.LABEL_WEIGHT)
    if "labels" in guide and has_centres:
        yield Centres(scale * tuning.CENTRE_WEIGHT)


def _reweighted(level: BSpline, course: Course, is_finest: bool) -> BSpline:
    """Weigh correlation against MIND, which finds the way through any contrast.

    Correlation is the more exact where detail agrees, and misleads where contrasts oppose. In a plane, it is negative
    too often by chance to tell the latter.
    """
    positive, negative = _correlations(course, level)
    detail = float(np.interp(positive, tuning.DETAIL_AGREES, [0, 1])) if is_finest else 0.0
    opposed = negative / max(positive + negative, 1e-9) if course.pair.ndim == 3 else 0.0
    trust = float(np.interp(opposed, tuning.CONTRASTS_OPPOSE, [1, OPPOSED_CORRELATION]))
    correlation, mind = level.terms
    terms = [replace(correlation, weight=correlation.weight * trust * (1 + detail / 2))]
    if detail < 1:
        terms.append(MIND(mind.weight * (1 - detail)))
    regulariser = level.regulariser
    if course.pair.is_distorted:
        regulariser = replace(regulariser, weight=tuning.ONE_AXIS_FACTOR**detail * regulariser.weight)
    return replace(level, terms=tuple(terms), regulariser=regulariser)


def _terms(similarity: str, ndim: int) -> tuple[Term, ...]:
    if similarity != "auto":
        return (_ALONE[similarity],)
    return _ALONE["correlation"], MIND(tuning.PLANAR_MIND_WEIGHT if ndim == 2 else MIND_WEIGHT)


def _regularisation(ndim: int, support: Support | None) -> float:
    stiffening, residual = (support.stiffening, support.residual) if support else (1.0, 1.0)
    if ndim == 2:
        stiffening = tuning.PLANAR_REGULARISATION * stiffening**tuning.PLANAR_STIFFENING
    return tuning.REGULARISATION * stiffening * residual


def _correlations(course: Course, level: BSpline) -> tuple[float, float]:
    return LocalCorrelation(1).by_sign(_fit_of(course).views_for(level))


def _side(region: Region) -> float:
    return float(np.prod(region.extent) ** (1 / len(region.extent)))


def _upsampling(region: Region) -> int:
    is_very_thick = region.voxel.max() > 1.4 * tuning.MOST_UPSAMPLING * np.median(region.voxel)
    return tuning.MOST_UPSAMPLING - int(is_very_thick)


def _finest_spacing(region: Region, preset: str, most_voxels: float) -> float:
    spacing = float(np.median(region.voxel))
    if preset == "fast":  # a small scan has no detail to spare
        spacing *= float(np.clip(_side(region) / spacing / 64, 1, tuning.FAST_SPACING))
    for _ in range(8):  # thick axes do not follow at once
        voxels = np.prod(region.extent / region.steps(spacing, _upsampling(region)))
        spacing *= max(1.0, float(voxels / most_voxels) ** (1 / len(region.extent)))
    return spacing
