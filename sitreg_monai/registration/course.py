"""A pair on its way through the stages."""

from collections import deque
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
    """

    pair: ImagePair
    context: Context
    alignment: Alignment = field(default_factory=Alignment)
    stages: list[Stage] = field(default_factory=list)
    alignments: list[Alignment] = field(default_factory=list)
    _expected: deque[tuple[Stage, Alignment]] = field(default_factory=deque, init=False)

    def add(self, stage: Stage) -> None:
        """Run ``stage``, unless it is the next one expected."""
        if self._expected and self._expected[0][0] is stage:
            _, alignment = self._expected.popleft()
        else:
            self._expected.clear()  # those results were reached without this stage
            alignment = stage(self.pair, self.alignment, self.context)
        # The verdict would pass a result with NaN, since no comparison with it holds.
        if not alignment.halves.is_finite:
            raise InputError(f"values that are not finite came out of {stage.blame}")
        if alignment.masked != self.alignment.masked:
            self.pair = self.pair.masked(alignment.masked)
        self.alignment = alignment
        self.stages.append(stage)
        self.alignments.append(alignment)

    def expect(self, stage: Stage, alignment: Alignment) -> None:
        """Note the result of a coming stage, which the planner had to run in order to choose it."""
        self._expected.append((stage, alignment))

    def branch(self, route: Callable[..., Iterator[Stage]], *arguments: Any) -> "Course":
        """Try the stages of a planner's ``route`` from here. This course stays as it is."""
        branch = Course(self.pair, self.context, self.alignment)
        for stage in route(branch, *arguments):
            branch.add(stage)
        return branch
