"""A pair on its way through the stages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from .pair.image_pair import ImagePair
from .stages.stage import Alignment, Context, Stage


@dataclass
class Course:
    """The ``stages`` that have run on a ``pair``, and the ``alignment`` in which they have left it.

    Attributes:
        pair: with the backgrounds masked that the alignment names.
        alignments: the result of each stage.
        tried: the results of stages that the planner has had to run in order to choose them, so that none runs twice.
    """

    pair: ImagePair
    context: Context
    alignment: Alignment = field(default_factory=Alignment)
    stages: list[Stage] = field(default_factory=list)
    alignments: list[Alignment] = field(default_factory=list)
    tried: dict[Stage, Alignment] = field(default_factory=dict)

    def add(self, stage: Stage) -> None:
        """Run ``stage``."""
        alignment = self.tried.pop(stage, None) or stage(self.pair, self.alignment, self.context)
        # The verdict would pass a result with NaN, since no comparison with it holds.
        if not alignment.halves.is_finite:
            raise InputError(f"values that are not finite came out of {stage.blame}")
        if alignment.masked != self.alignment.masked:
            self.pair = self.pair.masked(alignment.masked)
        self.alignment = alignment
        self.stages.append(stage)
        self.alignments.append(alignment)

    def trying(self, planner: Callable[..., Iterator[Stage]], *arguments: Any) -> "Course":
        """A branch of this course, with the stages that ``planner`` gives for it."""
        branch = Course(self.pair, self.context, self.alignment)
        for stage in planner(branch, *arguments):
            branch.add(stage)
        return branch

    def following(self, branch: "Course") -> list[Stage]:
        """The stages of a ``branch``, which will then not be run again."""
        self.tried |= zip(branch.stages, branch.alignments, strict=True)
        return branch.stages
