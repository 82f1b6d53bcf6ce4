"""A recipe replays its stages, may be edited, and opens in every later version."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import FIXTURES, load, save, sitreg

from sitreg_monai import InputError, register
from sitreg_monai.registration.recipe import read_recipe

MODEL = FIXTURES / "model_v1.pt"
pytestmark = [pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning"), pytest.mark.usefixtures("flat")]


def run(moving, folder, *flags):
    return sitreg("register", "--fixed", "a.nii.gz", "--moving", moving, "--output-dir", folder, *flags)


def recipe_in(folder):
    return json.loads(Path(folder, "recipe.json").read_text())


@pytest.mark.parametrize(
    "flags",
    [
        (),
        ("--prealign", "centre", "--smoothness", 3, "--similarity", "mi"),
        ("--linear-only", "--prealign", "rigid"),
        ("--model", MODEL, "--prealign", "affine"),
        ("--model", MODEL, "--refine", "--prealign", "affine"),
        ("--axis", "i"),
    ],
    ids=lambda flags: " ".join(x for x in flags if isinstance(x, str)),
)
def test_a_replay_gives_the_same_result_and_another_pair_the_same_objective(flags):
    repeated = flags[:2] if {"--model", "--axis"} & set(flags) else ()
    assert run("b.nii.gz", "first", *flags) == 0
    assert run("b.nii.gz", "again", "--recipe", "first/recipe.json", *repeated) == 0
    assert run("c.nii.gz", "other", "--recipe", "first", *repeated) == 0
    np.testing.assert_array_equal(load("again/forward.nii.gz"), load("first/forward.nii.gz"))
    assert recipe_in("other") == recipe_in("first")


def test_a_replay_masks_what_the_recipe_says():
    save("part.nii.gz", load("b.nii.gz") * (np.indices((40, 48))[1] < 29), nib.load("b.nii.gz").affine)
    assert run("part.nii.gz", "first") == run("part.nii.gz", "again", "--recipe", "first") == 0
    assert recipe_in("first")["stages"][0]["masked"] == ["moving"]
    np.testing.assert_array_equal(load("again/forward.nii.gz"), load("first/forward.nii.gz"))


def test_a_version_2_recipe_is_replayed_and_an_edit_takes_effect():
    recipe = json.loads((FIXTURES / "recipe_v2.json").read_text())
    assert run("b.nii.gz", "out", "--recipe", FIXTURES / "recipe_v2.json") == 0
    assert recipe_in("out") == recipe
    for level in recipe["stages"][1:]:
        level["regulariser"]["weight"] *= 30
    Path("stiff.json").write_text(json.dumps(recipe))
    assert run("b.nii.gz", "out", "--recipe", "stiff.json") == 1
    assert run("b.nii.gz", "stiff", "--recipe", "stiff.json") == 0
    loose, stiff = (json.loads(Path(x, "metrics.json").read_text())["sd_jacobian"] for x in ("out", "stiff"))
    assert stiff < loose / 2


def test_a_version_1_recipe_keeps_every_value():
    old = json.loads((FIXTURES / "recipe_v1.json").read_text())
    assert run("b.nii.gz", "out", "--recipe", FIXTURES / "recipe_v1.json") == 0
    linear, *levels = recipe_in("out")["stages"]
    del old["initialisation"]["is_precise"]
    assert old["initialisation"].items() <= linear.items()
    assert all(before.items() <= now.items() for before, now in zip(old["levels"], levels, strict=True))


@pytest.mark.parametrize(
    ("kind", "options", "stages"),
    [
        ("linear only", {}, ["linear", "precise"]),
        ("one axis", {"axis": "j"}, ["linear", "one_axis", "bspline"]),
        ("network", {"model": MODEL}, ["linear", "network"]),
        ("refined network", {"model": MODEL}, ["linear", "network", "bspline"]),
    ],
)
def test_a_version_1_recipe_gets_the_stages_that_its_flags_stood_for(kind, options, stages):
    Path("old.json").write_text(json.dumps(json.loads((FIXTURES / "recipes_v1.json").read_text())[kind]))
    replayed = register("a.nii.gz", "b.nii.gz", recipe="old.json", **options)
    assert list(dict.fromkeys(stage.name for stage in replayed.recipe)) == stages
    if kind == "network":
        assert read_recipe("old.json").stages == register("a.nii.gz", "b.nii.gz", **options).recipe.stages


@pytest.mark.parametrize(
    ("old", "new", "options", "cause"),
    [
        ("", "", {"smoothness": 2}, "cannot go with smoothness"),
        ("", "", {"model": MODEL}, "was made without a model"),
        ('"version": 2', '"version": 3', {}, "up to version 2"),
        ('"updates"', '"update"', {}, "mine.json: cannot be read as a recipe.*update"),
        ('"mind"', '"mond"', {}, "mine.json: name: expected one of"),
        ('"bspline"', '"demons"', {}, "mine.json: name: expected one of .*bspline"),
        ('"stages": [', '"stages": [{"name": "network"}, ', {}, "mine.json: stages: expected one linear stage"),
        ('"weight": ', '"weight": -', {}, "mine.json: weight: expected a positive number"),
    ],
)
def test_what_cannot_be_replayed_is_refused(old, new, options, cause):
    Path("mine.json").write_text((FIXTURES / "recipe_v2.json").read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        register("a.nii.gz", "b.nii.gz", recipe="mine.json", **options)
