"""Fit a pose closely enough to be a result, where no deformation follows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...errors import check_choice, check_positive, check_share
from ..objective.terms import Term, check_terms
from ..pair.image_pair import ImagePair
from ..pair.preparation import equalised
from ..poses.candidates import FITTED
from ..poses.fit import fit_affine
from .stage import Alignment, Context, Stage

_VOXELS = 56, 96  # along a side, in the two fits


@dataclass(frozen=True)
class Precise(Stage):
    """The fields are those of the linear stage. ``spacing`` is the finest that is used, in millimetres."""

    name = "precise"
    blame = "the alignment; try another --prealign"

    kind: str
    terms: Sequence[Term]
    equalisation: float = 0.0
    spacing: float | None = None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, FITTED)
        check_terms(self.terms)
        check_share("equalisation", self.equalisation)
        check_positive("spacing", self.spacing)

    def __call__(self, pair: ImagePair, alignment: Alignment, context: Context) -> Alignment:
        pair = pair.map(lambda scan: equalised(scan, self.equalisation))
        steps = [max(pair.coarse_spacing(voxels), self.spacing or 0) for voxels in _VOXELS]
        # Linear interpolation between the scans' own voxels would overstate a shift of a fraction of one.
        pair = pair.map(lambda scan: scan.thinned(steps[-1]).upsampled(steps[-1]))
        affines = alignment.affines
        for step in steps:
            affines = fit_affine(pair, affines, step, self.terms, self.kind == "rigid", 10, precise=True)
        return replace(alignment, affines=affines)
