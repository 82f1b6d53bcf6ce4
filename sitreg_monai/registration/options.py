"""The options of a registration, the same for the library, the command line and the workflows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import InputError, check_choice, check_positive
from ..geometry import Deformation, Grid
from ..geometry.deformation import linear_part
from ..io.files import PathLike
from ..io.models import PREALIGNMENTS
from ..io.transforms import read_initial
from ..runtime.devices import PRECISIONS, usable_device
from .recipe import AXES, Recipe, read_recipe
from .terms import SIMILARITIES

_IN_A_RECIPE = ("refine", "prealign", "preset", "smoothness", "similarity", "spacing", "linear_only")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of :func:`sitreg_monai.register`, which explains each.

    They are ``refine``, ``prealign``, ``preset``, ``smoothness``, ``similarity``, ``spacing``, ``variant``,
    ``precision``, ``device``, ``max_memory``, ``linear_only``, ``initial``, ``recipe``, ``guide`` and
    ``axis``.
    """

    refine: bool = False
    prealign: str | None = None
    preset: str = "accurate"
    smoothness: float = 1.0
    similarity: str = "auto"
    spacing: float | None = None
    variant: str = "complete"
    precision: str = "auto"
    device: str | torch.device = "cpu"
    max_memory: float | None = None
    linear_only: bool = False
    initial: PathLike | ArrayLike | Deformation | None = None
    recipe: PathLike | Recipe | None = None
    guide: Sequence[str] = ()
    axis: str | None = None

    def __post_init__(self) -> None:
        check_choice("refine", self.refine, (False, True))
        if self.prealign is not None:
            check_choice("prealign", self.prealign, PREALIGNMENTS)
        check_choice("preset", self.preset, ("fast", "accurate"))
        check_choice("similarity", self.similarity, ("auto", *(term.name for term in SIMILARITIES)))
        check_choice("variant", self.variant, ("complete", "standard"))
        check_choice("precision", self.precision, PRECISIONS)
        for name in ("smoothness", "spacing", "max_memory"):
            check_positive(name, getattr(self, name))
        if self.refine and self.variant == "standard":
            raise InputError("variant: refinement builds on the complete variant, so it cannot be standard")
        check_choice("linear_only", self.linear_only, (False, True))
        if self.linear_only and (self.refine, self.preset, self.smoothness) != (False, "accurate", 1):
            raise InputError("linear_only: deforms nothing, so it cannot go with refine, preset or smoothness")
        if self.initial is not None and self.prealign == "centre":
            raise InputError("initial: gives the start, so prealign cannot be centre; none keeps it as it is")
        device = usable_device(self.device)
        if self.device == "auto":
            object.__setattr__(self, "device", device.type)
        self._check_guide()
        self._check_axis()
        if self.initial_deformation and (self.linear_only or self.prealign not in (None, "none")):
            raise InputError(
                f"{self.initial}: is not a linear transform, so it cannot go with linear_only or a prealign that fits "
                "one; a result folder has its linear part in affine.mat"
            )
        if self.given_recipe and (chosen := [x for x in _IN_A_RECIPE if getattr(self, x) != getattr(Options, x)]):
            raise InputError(f"recipe: holds every choice, so it cannot go with {', '.join(chosen)}")

    def _check_guide(self) -> None:
        guides = self.guide.split(",") if isinstance(self.guide, str) else self.guide or ()
        for guide in guides:
            check_choice("guide", guide, ("points", "labels"))
        object.__setattr__(self, "guide", tuple(sorted(set(guides))))
        if self.guide and self.linear_only and self.prealign in ("none", "centre"):
            raise InputError(f"guide: has nothing to steer with linear_only and prealign {self.prealign}")
        if self.given_recipe and self.given_recipe.guides != self.guide:
            flags = " ".join(f"--guide {guide}" for guide in self.given_recipe.guides)
            raise InputError(
                f"{self.recipe}: was made {'with ' + flags if flags else 'unguided'}, so it must be replayed that way"
            )

    def _check_axis(self) -> None:
        if self.given_recipe and self.given_recipe.axis != self.axis:
            made = f"with --axis {self.given_recipe.axis}" if self.given_recipe.axis else "without --axis"
            raise InputError(f"{self.recipe}: was made {made}, so it must be replayed that way")
        if self.axis is None:
            return
        check_choice("axis", self.axis, AXES)
        if self.linear_only or self.prealign == "affine" or self.initial_deformation:
            raise InputError(
                "axis: deforms along one axis after a rigid alignment, so it cannot go with linear_only, prealign "
                "affine or an initial deformation"
            )

    @cached_property
    def given_recipe(self) -> Recipe | None:
        """What the file ``recipe`` holds."""
        return self.recipe if isinstance(self.recipe, Recipe | None) else read_recipe(self.recipe)

    @cached_property
    def initial_transform(self) -> Deformation | None:
        """What ``initial`` holds, from the fixed world to the moving one."""
        return None if self.initial is None else read_initial(self.initial)

    def placed(self, fixed: Grid, moving: Grid) -> "Options":
        """With an initial transform of ITK's as it acts on ``fixed`` and ``moving``, which ITK may place elsewhere."""
        if self.initial is None or not (fixed.in_itk or moving.in_itk):
            return self
        return replace(self, initial=read_initial(self.initial, fixed, moving))

    @property
    def initial_pose(self) -> np.ndarray | None:
        """Its linear part."""
        return None if self.initial_transform is None else linear_part(self.initial_transform)

    @property
    def initial_deformation(self) -> Deformation | None:
        """All of it, if it is more than linear."""
        return self.initial_transform if self.initial_transform and len(self.initial_transform.steps) > 1 else None
