"""Each option is a keyword, a flag and an id of the workflows, and means the same as all three."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, load, pair_rows, sitreg, workflow

from sitreg_monai import InputError, register
from sitreg_monai.registration.settings import OPTIONS, flag_of

MODEL = str(FIXTURES / "model_v1.pt")
# An option's value, and the other options that it needs.
EXAMPLES = {
    "model": (MODEL, {}),
    "refine": (True, {"model": MODEL}),
    "prealign": ("centre", {}),
    "preset": ("fast", {}),
    "smoothness": (3.0, {}),
    "similarity": ("mi", {}),
    "spacing": (6.0, {}),
    "recipe": (str(FIXTURES / "recipe_v2.json"), {}),
    "variant": ("standard", {"model": MODEL}),
    "precision": ("bfloat16", {"model": MODEL, "precision": "float32"}),
    "linear_only": (True, {}),
    "initial": (str(FIXTURES / "transform_v1.npz"), {}),
    "guide": ("labels", {}),
    "axis": ("j", {}),
}
pytestmark = [pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning"), pytest.mark.usefixtures("flat")]


def by_keywords(options):
    labels = {"fixed_label": "a_label.nii.gz", "moving_label": "b_label.nii.gz"} if "guide" in options else {}
    return register("a.nii.gz", "b.nii.gz", **labels, **options).forward.displacements


def by_flags(options):
    flags = [flag_of(name) if value is True else f"{flag_of(name)}={value}" for name, value in options.items()]
    Path("pairs.json").write_text(json.dumps(pair_rows("ab")))
    assert sitreg("register", "--pairs", "pairs.json", "--output-dir", "flags", *flags) == 0
    return load("flags/ab/forward.nii.gz")


def by_ids(options):
    ids = {"checkpoint" if name == "model" else name: value for name, value in options.items()}
    workflow("inference", output_dir="ids", **{"checkpoint": "None", "dataset#data": pair_rows("ab")} | ids)
    return load("ids/ab/forward.nii.gz")


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_an_option_takes_effect_and_is_the_same_everywhere(name):
    value, others = EXAMPLES[name]
    options = others | {name: value}
    found = by_keywords(options)
    assert not np.array_equal(found, by_keywords(others))
    np.testing.assert_allclose(-by_flags(options).squeeze(), found, atol=1e-4)  # the file is in LPS
    np.testing.assert_allclose(-by_ids(options).squeeze(), found, atol=1e-4)


def test_help_shows_each_option_of_register():
    assert OPTIONS.keys() <= inspect.signature(register).parameters.keys()
    assert all(option.help in register.__doc__ for option in OPTIONS.values())


def test_the_workflows_refuse_what_register_refuses():
    with pytest.raises(InputError, match="needs about"):
        by_ids({"max_memory": 0.001})
    with pytest.raises(InputError, match="preset: expected one of"):
        by_ids({"preset": "quick"})
    with pytest.raises(TypeError, match="smoothnes"):
        by_keywords({"smoothnes": 2})


@pytest.mark.parametrize("name", ["preset", "smoothness"])
@pytest.mark.parametrize("without_levels", [{"linear_only": True}, {"model": MODEL}], ids=["linear only", "a network"])
def test_an_option_of_the_levels_is_refused_where_none_are_fitted(name, without_levels):
    with pytest.raises(InputError, match=name):
        by_keywords(without_levels | {name: EXAMPLES[name][0]})
