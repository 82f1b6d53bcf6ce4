"""The automatic choices of an optimisation: its levels, from coarse to fine, and what each of them minimises."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from ..io.models import Model
from . import tuning
from .evidence import Support
from .grids import Region
from .guidance.terms import Centres, Labels, Landmarks
from .halves import Halves
from .options import Options
from .pair import ImagePair
from .recipe import Initialisation, Level, Search
from .regularise import Diffusion
from .search.poses import SEARCH_TERMS
from .stages.bspline import SplineFit
from .terms import MIND, LocalCorrelation, MutualInformation, Term

_ALONE: Mapping[str, Term] = MappingProxyType(
    {
        "correlation": LocalCorrelation(tuning.CORRELATION_WEIGHT, tuning.FLAT_VARIANCE),
        "mind": MIND(tuning.MIND_WEIGHT),
        "mi": MutualInformation(tuning.INFORMATION_WEIGHT, tuning.FLAT_VARIANCE),
    }
)
_ALONE_IN_A_START = MappingProxyType(
    {**_ALONE, "correlation": LocalCorrelation(1), "mi": MutualInformation(tuning.INFORMATION_WEIGHT)}
)


def plan_initialisation(kind: str, options: Options, for_a_network: bool) -> Initialisation:
    terms: Sequence[Term] = SEARCH_TERMS if options.similarity == "auto" else [_ALONE_IN_A_START[options.similarity]]
    if not for_a_network:
        terms = [*terms, *_start_guides(options)]
    searched = "rigid" if kind == "rigid" else "affine"
    equalisation = 0.0 if for_a_network else tuning.EQUALISATION
    return Initialisation(kind, searched, terms, equalisation, is_precise=options.linear_only)


def _start_guides(options: Options) -> list[Term]:
    weight = tuning.START_GUIDANCE[options.linear_only]
    terms: dict[str, list[Term]] = {
        "points": [Landmarks(weight)],
        "labels": [Centres(weight), Labels(tuning.LABEL_WEIGHT * weight)],
    }
    return [term for guide in options.guide for term in terms[guide]]


def network_spacing(pair: ImagePair, affines: Halves) -> float:
    """A general network takes the scans' own voxels, unless they would be too few for its cells, or too many."""
    region = Region.shared_by(pair.scans, affines, 0)
    coarsest, finest = ((region.extent.prod() / voxels) ** (1 / pair.ndim) for voxels in tuning.NETWORK_VOXELS)
    return float(f"{np.clip(np.median(region.voxel), finest, coarsest):.4g}")


def network_stiffness(model: Model, options: Options, support: Support | None) -> float | None:
    """What a network that takes a stiffness is told to expect."""
    learnt = getattr(model.network, "stiffness_range", None)
    if learnt is None:
        return None
    if options.given_recipe and options.given_recipe.stiffness:
        return options.given_recipe.stiffness
    return float(np.clip(options.smoothness * (support.stiffening if support else 1), *learnt))


def schedule(fit: SplineFit, spacing: float | None, options: Options, support: Support | None) -> list[Level]:
    """Each level has about half the spacing of the one before. After a network, only the finest is left."""
    region = fit.region
    is_refining = fit.settled.is_identity and not fit.halves.is_identity
    weight = _regularisation(fit.pair.ndim, support) * options.smoothness
    weight *= tuning.REFINING_FACTOR if is_refining else 1
    quiet_factor = 0 if is_refining else tuning.QUIET_FACTOR  # all would look quiet beside the network's deformation
    finest = Level(
        spacing=spacing or _finest_spacing(region, options.preset, tuning.MOST_VOXELS[fit.pair.ndim]),
        upsampling=_upsampling(region),
        updates=2,
        iterations=4 if options.preset == "fast" else 8,
        terms=_terms(options.similarity, fit.pair.ndim),
        regulariser=Diffusion(weight, tuning.HARDENING, quiet_factor, tuning.QUIET_STRAIN),
        trusted=tuning.TRUST,
        trusted_width=0.0 if is_refining else tuning.TRUSTED_WIDTH,
    )
    if is_refining:
        return [finest]
    coarsest = _side(region) / tuning.SEARCH_VOXELS
    count = max(round(np.log2(coarsest / finest.spacing)), 0)
    coarse = replace(finest, iterations=6 if options.preset == "fast" else 8)
    levels = [
        *(replace(coarse, spacing=float(x)) for x in np.geomspace(coarsest, finest.spacing, count + 1)[:-1]),
        finest,
    ]
    is_searched = options.preset != "fast" and options.similarity in ("auto", "mind") and fit.settled.is_identity
    search = _search(fit, finest) if is_searched else None
    updates = tuning.GUIDED_UPDATES if options.guide else 5
    return [replace(levels[0], updates=updates, trusted=0.0, search=search), *levels[1:]]


def _search(fit: SplineFit, finest: Level) -> Search | None:
    """It is as stiff as the levels. One so stiff that it would move nothing is left out."""
    weight = finest.regulariser.weight
    spacing = max(_side(fit.region) / tuning.AFFINE_VOXELS, 2 * float(np.median(fit.region.voxel)))
    return Search(spacing, tuning.SEARCH_WEIGHT * weight) if weight < 4 * tuning.REGULARISATION else None


def adapted(levels: list[Level], fit: SplineFit, spacing: float | None, options: Options) -> Iterator[Level]:
    """Each level, fitted to how the scans meet once ``fit`` has added those before it."""
    *coarser, finest = levels
    for level in coarser:
        yield _guided(_reweighted(level, fit, is_finest=False), options, is_finest=False)
    if coarser and spacing is None:
        most = tuning.MOST_VOXELS[fit.pair.ndim]
        detail = np.interp(_correlations(fit, coarser[-1])[0], tuning.DETAIL_AGREES, [0, 1])
        voxels = np.interp(detail, [0, 1], [min(tuning.MOST_VOXELS_WITHOUT_DETAIL, most), most])
        finest = replace(finest, spacing=_finest_spacing(fit.region, options.preset, float(voxels)))
    yield _guided(_reweighted(finest, fit, is_finest=True), options, is_finest=bool(coarser))


def _guided(level: Level, options: Options, is_finest: bool) -> Level:
    scale = max(level.regulariser.weight / tuning.REGULARISATION, 1)
    terms: list[Term] = [Landmarks(scale * tuning.LANDMARK_WEIGHT)] if "points" in options.guide else []
    if "labels" in options.guide:
        terms.append(Labels(scale * tuning.LABEL_WEIGHT))
        terms += [] if is_finest else [Centres(scale * tuning.CENTRE_WEIGHT)]
    return replace(level, terms=[*level.terms, *terms])


def _reweighted(level: Level, fit: SplineFit, is_finest: bool) -> Level:
    """MIND finds the way through any contrast. Correlation is the more exact where detail agrees, and misleads where
    contrasts oppose. In a plane, it is negative too often by chance to tell the latter."""
    if len(level.terms) == 1:
        return level
    positive, negative = _correlations(fit, level)
    detail = float(np.interp(positive, tuning.DETAIL_AGREES, [0, 1])) if is_finest else 0.0
    opposed = negative / max(positive + negative, 1e-9) if fit.pair.ndim == 3 else 0.0
    trust = float(np.interp(opposed, tuning.CONTRASTS_OPPOSE, [1, tuning.OPPOSED_CORRELATION]))
    correlation, mind = level.terms
    terms = replace(correlation, weight=correlation.weight * trust * (1 + detail / 2)), MIND(mind.weight * (1 - detail))
    factor = 1.0 if fit.region.free.all() else tuning.ONE_AXIS_FACTOR**detail
    regulariser = replace(level.regulariser, weight=factor * level.regulariser.weight)
    return replace(level, terms=[term for term in terms if term.weight], regulariser=regulariser)


def _terms(similarity: str, ndim: int) -> list[Term]:
    if similarity != "auto":
        return [_ALONE[similarity]]
    return [_ALONE["correlation"], MIND(tuning.PLANAR_MIND_WEIGHT if ndim == 2 else tuning.MIND_WEIGHT)]


def _regularisation(ndim: int, support: Support | None) -> float:
    stiffening = support.stiffening if support else 1.0
    residual = support.residual if support else 1.0
    if ndim == 2:
        stiffening = tuning.PLANAR_REGULARISATION * stiffening**tuning.PLANAR_STIFFENING
    return tuning.REGULARISATION * stiffening * residual


def _correlations(fit: SplineFit, level: Level) -> tuple[float, float]:
    return LocalCorrelation(1).by_sign(fit.views_for(level))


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
