"""The options of a registration, the same for the library, the command line and the workflows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import InputError, check_choice, check_positive
from ..io.files import PathLike
from ..io.models import PREALIGNMENTS
from ..io.transforms import read_linear
from ..runtime.devices import PRECISIONS, usable_device
from .recipe import Recipe, read_recipe
from .terms import TERMS

_IN_A_RECIPE = ("refine", "prealign", "preset", "smoothness", "similarity", "spacing", "linear_only")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of :func:`sitreg_monai.register`, which explains each.

    They are ``refine``, ``prealign``, ``preset``, ``smoothness``, ``similarity``, ``spacing``, ``variant``,
    ``precision``, ``device``, ``max_memory``, ``linear_only``, ``initial`` and ``recipe``.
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
    initial: PathLike | ArrayLike | None = None
    recipe: PathLike | None = None

    def __post_init__(self) -> None:
        check_choice("refine", self.refine, (False, True))
        if self.prealign is not None:
            check_choice("prealign", self.prealign, PREALIGNMENTS)
        check_choice("preset", self.preset, ("fast", "accurate"))
        check_choice("similarity", self.similarity, ("auto", *TERMS))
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
        usable_device(self.device)
        _ = self.initial_pose
        if self.given_recipe and (chosen := [x for x in _IN_A_RECIPE if getattr(self, x) != getattr(Options, x)]):
            raise InputError(f"recipe: holds every choice, so it cannot go with {', '.join(chosen)}")

    @cached_property
    def given_recipe(self) -> Recipe | None:
        """What the file ``recipe`` holds."""
        return None if self.recipe is None else read_recipe(self.recipe)

    @cached_property
    def initial_pose(self) -> np.ndarray | None:
        """The matrix of ``initial``, from the fixed world to the moving one."""
        return None if self.initial is None else read_linear(self.initial)
