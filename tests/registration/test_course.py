"""A new stage needs nothing but its class."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from sitreg_monai.geometry.grid import homogeneous
from sitreg_monai.registration.course import Course
from sitreg_monai.registration.pair.halves import Halves
from sitreg_monai.registration.planner.start import linear_as_in_training
from sitreg_monai.registration.recipe import Recipe, parse_recipe
from sitreg_monai.registration.stages.stage import Alignment, Context, Stage


def shifted(millimetres):
    return Alignment(Halves.of_pose(homogeneous(np.eye(2), [millimetres, 0]), np.zeros(2)))


@dataclass(frozen=True)
class Shift(Stage):
    name = "shift"

    millimetres: float

    def __call__(self, pair, alignment, context):
        return shifted(alignment.pose[0, 2] + self.millimetres)


@dataclass(frozen=True)
class KindOfShift(Shift):
    name = "kind_of_shift"


def test_an_expected_result_is_taken_only_while_no_other_stage_comes_first():
    stage = Shift(3)
    ends = []
    for coming in ([stage], [stage, stage], [replace(stage), stage]):
        course = Course(None, Context(), shifted(1))
        course.expect(stage, shifted(100))
        for each in coming:
            course.add(each)
        ends.append(course.alignment.pose[0, 2])
    assert ends == pytest.approx([100, 103, 7])


def test_a_recipe_stores_a_new_stage_and_its_subclass():
    recipe = Recipe((linear_as_in_training("centre"), Shift(3), KindOfShift(2)))
    assert parse_recipe(recipe.as_json()) == recipe


@pytest.mark.parametrize("members", [{}, {"name": "linear"}])
def test_a_stage_needs_a_name_of_its_own(members):
    with pytest.raises(TypeError, match="needs a name that no other stage has"):
        type("Twin", (Shift,), members)
