"""The automatic choices: the levels of an optimisation, from coarse to fine, and what each of them minimises."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .grids import MOST_DEFAULT_VOXELS, Region
from .options import Options
from .recipe import Initialisation, Level
from .regularise import Diffusion
from .search.poses import SEARCH_TERMS
from .stages.bspline import SplineFit
from .terms import MIND, LocalCorrelation, MutualInformation, Term
from .views import Views

_MOST_PIXELS, _MOST_ROUGH_VOXELS = 300_000, 3_000_000
_FAST = 1.5  # times the spacing
_COARSEST_SIDE = 28  # voxels
_REGULARISATION = 0.08
_OPPOSED = {2: 0.06, 3: 0.02}  # squared negative correlation, which chance hardly reaches
_DETAILED, _PROMISING = 0.43, 0.5  # squared positive correlation
_QUIET = 0.005  # noise, as a share of the intensity range
_REFINING = 3.0  # times the regularisation, since the roughness of a network and of its refinement add up
_TRUST = 0.8  # the share of a network's deformation that is not regularised
_ALONE: dict[str, tuple[Term, ...]] = {
    "correlation": (LocalCorrelation(1),),
    "mind": (MIND(4),),
    "mi": (MutualInformation(0.6),),
}


def plan_initialisation(kind: str, options: Options) -> Initialisation:
    return Initialisation(kind, _ALONE.get(options.similarity, SEARCH_TERMS), is_precise=options.linear_only)


def plan_and_fit(new_fit: Callable[[], SplineFit], spacing: float | None, options: Options, add: Callable) -> SplineFit:
    """Each level is chosen by how the scans meet after the one before."""
    for multimodal in (False, True):
        fit = new_fit()
        refines = not fit.halves.is_identity
        levels = _schedule(fit.region, spacing, options.preset, refines, MOST_DEFAULT_VOXELS)
        for level in levels:
            if level is levels[-1] and len(levels) > 1 and _correlation(fit.views_for(fit.levels[-1]))[0] <= _PROMISING:
                level = replace(level, spacing=_finest(fit.region, spacing, options.preset, _MOST_ROUGH_VOXELS))
            views = fit.views_for(level)
            if options.similarity == "auto" and not multimodal and _is_multimodal(views):
                break
            level = _with_objective(level, views, options, multimodal, len(fit.levels) == len(levels) - 1)
            del views
            if refines:
                level = replace(level, regulariser=Diffusion(_REFINING * level.regulariser.weight), trusted=_TRUST)
            add(fit, level, levels)
        else:
            if len(levels) > 1 or options.similarity != "auto" or not _is_multimodal(fit.views_for(level)):
                break
    return fit


def _schedule(region: Region, spacing: float | None, preset: str, refines: bool, voxels: float) -> list[Level]:
    """Each level has about half the spacing of the one before."""
    coarsest = np.prod(region.extent) ** (1 / len(region.extent)) / _COARSEST_SIDE
    finest = _finest(region, spacing, preset, voxels)
    count = 0 if refines else max(round(np.log2(coarsest / finest)), 0)
    fewer = 2 * (preset == "fast")
    plain = Level(finest, _upsampling(region), 2, 8 - fewer, (), Diffusion(_REGULARISATION))
    levels = [replace(plain, spacing=float(step)) for step in np.geomspace(coarsest, finest, count + 1)[:-1]]
    levels.append(replace(plain, iterations=8 - 2 * fewer))
    return levels if refines else [replace(levels[0], updates=5), *levels[1:]]


def _upsampling(region: Region) -> int:
    """Slices that are only somewhat thick are worth filling in. Between very thick ones there is nothing to find."""
    return 3 if region.voxel.max() < 4.2 * np.median(region.voxel) else 2


def _finest(region: Region, spacing: float | None, preset: str, voxels: float) -> float:
    ndim = len(region.extent)
    step = float(np.median(region.voxel))
    if preset == "fast":
        step *= float(np.clip(np.prod(region.extent) ** (1 / ndim) / step / 64, 1, _FAST))
    while np.prod(region.extent / region.steps(step, _upsampling(region))) > (voxels if ndim == 3 else _MOST_PIXELS):
        step *= 1.05
    return spacing or step


def _correlation(views: Views) -> tuple[float, float]:
    return LocalCorrelation(1).by_sign(views)


def _is_multimodal(views: Views) -> bool:
    """Whether what is bright in one scan is often dark in the other. It shows once they are roughly aligned."""
    return _correlation(views)[1] > _OPPOSED[views.ndim]


def _with_objective(level: Level, views: Views, options: Options, multimodal: bool, is_finest: bool) -> Level:
    """MIND finds the way through any contrast, and correlation is the more exact where detail agrees."""
    weight = _REGULARISATION * options.smoothness
    is_detailed = is_finest and _correlation(views)[0] > _DETAILED
    noise = 1.0
    if views.ndim == 2:  # a window then holds a sixth of the evidence, and a weak match is mostly chance
        weight *= 4 if is_detailed else 15
    if multimodal:  # edges that do not correspond would mislead
        terms: tuple[Term, ...] = LocalCorrelation(0.3), MIND(4)
        weight *= 2.5 if views.ndim == 3 else 1
    elif is_detailed:
        spare = min(3.0, views.count ** (1 / views.ndim) / 32)  # a small image has no detail to spare
        noise = max(1.0, min(_noise(views) / _QUIET, spare))
        terms = _ALONE.get(options.similarity, _ALONE["correlation"])
        weight *= 0.62 * noise**0.75
    else:
        terms = _ALONE.get(options.similarity, (LocalCorrelation(1.3), MIND(4)))
    terms = tuple(term if isinstance(term, MIND) else replace(term, epsilon=1e-3 * noise) for term in terms)  # type: ignore[call-arg]
    return replace(level, terms=terms, regulariser=Diffusion(weight), smoothing=0.1 * (noise - 1))


def _noise(views: Views) -> float:
    """A robust standard deviation, from differences that vanish on straight edges."""
    some = (slice(None), slice(None, None, 4)) if views.ndim == 3 else (slice(None), slice(None), 0)
    residuals = views.images[some].diff(2, dim=-1).diff(2, dim=-2).abs() / 6
    counted = residuals[(views.weights[some[1:]][..., 1:-1, 1:-1] > 0.5) & (residuals > 1e-5)].cpu().numpy()
    return 1.48 * float(np.median(counted[:: len(counted) // 100_000 + 1])) if len(counted) else 0.0
