"""Start from a transform that the user gives."""

from dataclasses import dataclass

from ...geometry import Deformation
from ...geometry.deformation import is_linear, linear_part
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair
from .stage import Alignment, Context, Stage


@dataclass(frozen=True)
class Given(Stage):
    """``transform`` leads from the caller's fixed world to the moving one. It belongs to one pair, not to a recipe."""

    name = "given"

    transform: Deformation

    def __call__(self, pair: ImagePair, alignment: Alignment, context: Context) -> Alignment:
        transform = self.transform.inverse() if pair.is_swapped else self.transform
        affines = pair.halves_of(linear_part(transform))
        if is_linear(transform):
            return Alignment(affines)
        beyond_the_affines = affines.fixed.then(transform).then(affines.moving.inverse())
        return Alignment(affines, kept=Halves(moving=beyond_the_affines))
