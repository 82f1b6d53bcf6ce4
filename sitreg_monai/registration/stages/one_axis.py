"""Align a scan rigidly that is distorted along one axis, as an echo-planar image is along its phase encoding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..objective.terms import Term, check_terms
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair
from ..pair.scan import Scan
from ..poses.tracking import Tracker
from ..splines.probe import probe
from .stage import Alignment, Context, Stage

_ROUNDS = 3


@dataclass(frozen=True)
class OneAxis(Stage):
    """A distortion drags a rigid fit across its axis too. So each is estimated in turn, with the other undone.

    Attributes:
        terms: what the rigid fits minimise.
    """

    name = "one_axis"
    blame = "the alignment; try another --prealign"

    terms: Sequence[Term]

    def __post_init__(self) -> None:
        check_terms(self.terms)

    def __call__(self, pair: ImagePair, alignment: Alignment, context: Context) -> Alignment:
        affines = alignment.affines
        for _ in range(_ROUNDS):
            undistorted = _undistorted(pair, affines, probe(pair, affines))
            pose = Tracker(undistorted.fixed, None, self.terms).refined(undistorted.moving, affines)
            affines = pair.halves_of(pose.matrix)
        return replace(alignment, affines=affines)


def _undistorted(pair: ImagePair, affines: Halves, deformable: Halves) -> ImagePair:
    def of(scan: Scan) -> Scan:
        if scan.distorted_along is None:
            return scan
        if scan is pair.moving:
            distortion = affines.moving.inverse().then(deformable.joined()).then(affines.moving)
        else:
            distortion = affines.fixed.inverse().then(deformable.swapped().joined()).then(affines.fixed)
        view = scan.at(distortion.between(scan.grid, scan.grid).map_voxels(scan.grid.shape))
        return replace(scan, image=view.image, mask=None if scan.mask is None else view.weights)

    return pair.map(of)
