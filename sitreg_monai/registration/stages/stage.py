"""What a stage is, what it is given, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from ...io.models import Model
from ...ops.devices import HOST
from ..pair.halves import UNDEFORMED, Halves
from ..pair.image_pair import ImagePair


@dataclass(frozen=True, eq=False)
class Alignment:
    """How a pair is aligned so far. A point of the half-way space goes through ``fitted``, ``kept`` and ``affines``.

    Attributes:
        affines: the linear halves. They are empty until a stage has placed the scans.
        fitted: the deformation that stages have found, and that later ones regularise.
        kept: a deformation that later stages leave as it is, such as that of ``--initial``.
        masked: the scans, ``fixed`` and ``moving``, whose blank background is missing data from here on.
        runner_up: score of the second-best pose, relative to the best; 0 without a search.
    """

    affines: Halves = UNDEFORMED
    fitted: Halves = UNDEFORMED
    kept: Halves = UNDEFORMED
    masked: Sequence[str] = ()
    runner_up: float = 0.0

    @property
    def pose(self) -> np.ndarray | None:
        """The matrix from the fixed world to the moving one, once the scans are placed."""
        return None if self.affines.is_identity else self.affines.pose

    @property
    def deformable(self) -> Halves:
        return self.fitted.then(self.kept)

    @property
    def is_split(self) -> bool:
        """Whether each scan takes half of every deformation, so that the half-way space favours neither."""
        return all(bool(part.fixed.steps) == bool(part.moving.steps) for part in (self.fitted, self.kept))

    @property
    def halves(self) -> Halves:
        """The whole way from the half-way space to each scan's world."""
        return self.deformable.then(self.affines)


@dataclass(frozen=True)
class Context:
    """What stages run with. A recipe holds none of it. The names are those of the settings."""

    model: Model | None = None
    variant: str = "complete"
    precision: str = "auto"
    device: torch.device = HOST
    progress: bool = False


class Stage(ABC):
    """One step of a registration.

    A stage is a frozen dataclass in a file of this package. Its fields hold the planner's choices, and a recipe stores
    them under its ``name``. A field may be a number, text, a term, another dataclass, a sequence of these, or ``None``.
    One called ``terms`` says which guides a replay needs.
    ``__post_init__`` checks the fields, since users edit recipes.

    Attributes:
        name: stands for it in a recipe.
        blame: what an error calls it if its result is not finite, with what to try.
        kinds: all stages, by name.

    Example:
        >>> @dataclass(frozen=True)
        ... class Undo(Stage):
        ...     name = "undo"
        ...
        ...     def __call__(self, pair, alignment, context):
        ...         return replace(alignment, fitted=Halves())
    """

    name: ClassVar[str]
    blame: ClassVar[str] = "a stage"
    kinds: ClassVar[dict[str, type["Stage"]]] = {}

    def __init_subclass__(cls) -> None:
        name = vars(cls).get("name")
        if name is None or name in Stage.kinds:
            raise TypeError(f"{cls.__name__} needs a name that no other stage has, got {name!r}.")
        Stage.kinds[name] = cls

    @abstractmethod
    def __call__(self, pair: ImagePair, alignment: Alignment, context: Context) -> Alignment:
        """The next alignment, on the CPU. To stay symmetric, a stage treats both scans of ``pair`` alike."""
