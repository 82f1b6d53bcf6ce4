"""Judge a finished alignment. That is many small steps with a decision after each, so it stays on the CPU."""

from ...geometry import Grid
from ..pair.image_pair import ImagePair
from ..recipe import Recipe
from ..settings import Settings
from ..stages.stage import Alignment
from .error import ErrorMap
from .record import Quality
from .signals import Signals
from .verdict import Evidence, doubts, gather_evidence


def assess(
    pair: ImagePair, alignment: Alignment, recipe: Recipe, settings: Settings, fixed: Grid
) -> tuple[Quality, Evidence]:
    """The verdict with the error map, and the figures behind them. ``fixed`` is the grid of the caller's fixed file."""
    linear = recipe.linear
    pair = pair.at_spacing(linear.spacing)
    signals = Signals.of(pair, alignment.affines, alignment.deformable)
    evidence = gather_evidence(pair, alignment, signals)
    is_restricted = linear.is_for_a_network or settings.prealign or settings.recipe or settings.axis
    is_searched = linear.kind == "affine" or not is_restricted
    reasons = doubts(evidence, pair.ndim, bool(settings.guide), settings.similarity, is_searched)
    errors = ErrorMap(pair, alignment.halves, signals, stored=fixed)
    return Quality(reasons, errors.regions(), errors.error, errors.typical, errors.coverage), evidence
