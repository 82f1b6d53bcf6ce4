"""Place the scans by a rigid or affine transform."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...errors import check_choice, check_positive, check_share
from ...io.models import PREALIGNMENTS
from ..objective.terms import Term, check_terms
from ..pair.image_pair import ImagePair
from ..poses.candidates import FITTED, Candidates
from .stage import Alignment, Context, Stage


@dataclass(frozen=True)
class Linear(Stage):
    """Search for a pose and fit it, or fit the pose that was given. A given deformation stays where it is.

    Attributes:
        kind: as for ``--prealign``.
        searched: the kind of pose that the search looks for, ``rigid`` or ``affine``.
        terms: what the fit minimises.
        equalisation: the share of histogram equalisation in the scans that are fitted.
        masked: the scans, ``fixed`` and ``moving``, whose blank background is missing data.
        is_for_a_network: find the pose as training does.
        spacing: the millimetres per voxel of that network, to which the scans are first smoothed.
    """

    name = "linear"
    blame = "the alignment; try another --prealign"

    kind: str
    searched: str
    terms: Sequence[Term]
    equalisation: float = 0.0
    masked: Sequence[str] = ()
    is_for_a_network: bool = False
    spacing: float | None = None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, PREALIGNMENTS)
        check_choice("searched", self.searched, FITTED)
        check_terms(self.terms)
        check_share("equalisation", self.equalisation)
        for side in self.masked:
            check_choice("masked", side, ("fixed", "moving"))
        check_choice("is_for_a_network", self.is_for_a_network, (False, True))
        check_positive("spacing", self.spacing)

    def __call__(self, pair: ImagePair, alignment: Alignment, context: Context) -> Alignment:
        return self.among(self.candidates(pair, alignment), alignment)

    def candidates(self, pair: ImagePair, alignment: Alignment) -> Candidates:
        """The poses of every kind, as this stage would find them."""
        seen = pair.at_spacing(self.spacing).masked(self.masked)
        return Candidates(seen, self.terms, self.searched, self.equalisation, alignment.pose, self.is_for_a_network)

    def among(self, candidates: Candidates, alignment: Alignment) -> Alignment:
        """The stage's result, from its :meth:`candidates`."""
        alignment = replace(alignment, masked=self.masked)
        if not alignment.deformable.is_identity:
            return alignment
        affines = candidates.required(self.kind)
        return replace(alignment, affines=affines, runner_up=candidates.runner_up(affines))
