"""Checkpoints and result folders that earlier releases wrote."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, curve, load, same, sitreg, train, weights, workflow

from sitreg_monai import InputError, load_model
from sitreg_monai.io.checkpoint_file import read_checkpoint

RESULT = FIXTURES / "result_v1"
FIXED, MOVING = (FIXTURES / f"scans/phantom_{number}.nii.gz" for number in (0, 1))
pytestmark = pytest.mark.usefixtures("flat")


def resumed(fixture, **ids):
    Path("out").mkdir(exist_ok=True)
    shutil.copyfile(FIXTURES / fixture, "out/checkpoint.pt")
    return train(planning=True, **ids)


@pytest.mark.slow
def test_a_version_1_checkpoint_resumes():
    ids = {"dataset_dir": str(FIXTURES / "scans"), "epochs": 3, "steps_per_epoch": 60, "warmup_steps": 5}
    folder = resumed("checkpoint_v1.pt", **ids)
    after = read_checkpoint(folder / "checkpoint.pt")
    assert (after["iteration"], len(curve(folder, "loss"))) == (180, 60)
    assert max(state["step"] for state in after["optimizer"]["state"].values()) == 180


@pytest.mark.parametrize("fixture", ["checkpoint_v1_subjects.pt", "checkpoint_v2.pt"])
def test_a_run_that_holds_out_subjects_resumes_but_only_on_its_own_scans(fixture):
    """Version 1 knew such a run by another split than the one that it made."""
    shutil.copytree(FIXTURES / "scans", "scans")
    ids = {"datalist": "scans/subjects.csv", "held_out": 2, "decay_steps": 4}
    assert len(curve(resumed(fixture, **ids), "loss")) == 2
    shutil.copyfile("a.nii.gz", "scans/phantom_1.nii.gz")
    with pytest.raises(InputError, match="data"):
        resumed(fixture, **ids)


def test_a_planned_run_resumes_with_its_stored_plan():
    ids = {"datalist": str(FIXTURES / "scans/subjects.csv"), "held_out": 2, "decay_steps": 4}
    after = read_checkpoint(resumed("checkpoint_v3.pt", **ids) / "checkpoint.pt")
    assert (after["iteration"], after["plan"]) == (4, read_checkpoint(FIXTURES / "checkpoint_v3.pt")["plan"])


@pytest.mark.slow
def test_a_run_goes_on_after_its_starting_weights_are_replaced_by_another_architecture():
    train(output_dir="shipped", epochs=1)
    tune = partial(train, pretrained="shipped/model.pt", decay_steps=4)
    unbroken, _ = tune(output_dir="unbroken"), tune(epochs=1)
    train(output_dir="shipped", epochs=1, overwrite=True, **{"network_def#guided": True})
    assert same(weights(tune()), weights(unbroken))
    assert load_model(tune(overwrite=True) / "model.pt").network.architecture["guided"]


def test_a_stored_model_gives_the_stored_result():
    Path("pairs.csv").write_text(f"id,fixed,moving\na,{FIXED},{MOVING}\n")
    options = {"datalist": "pairs.csv", "checkpoint": str(FIXTURES / "model_v1.pt"), "precision": "float32"}
    workflow("inference", output_dir="out", **options)
    np.testing.assert_allclose(load("out/a/forward.nii.gz"), load(RESULT / "forward.nii.gz"), atol=0.03)
    (record,) = workflow("evaluate", output_dir="out", **options).parser.evaluator.records
    assert record["cycle_error_mm2"] == pytest.approx(record["inverse_error_mm2"], rel=0.01)


def test_a_stored_result_folder_is_applied_and_scored():
    assert sitreg("apply", "--transform", RESULT, "--input", MOVING, "--output", "w.nii") == 0
    np.testing.assert_allclose(load("w.nii"), load(RESULT / "warped.nii.gz"), rtol=0, atol=0.5)
    Path("pairs.csv").write_text(f"id,fixed,moving\n{RESULT.name},{FIXED},{MOVING}\n")
    assert sitreg("evaluate", "--pairs", "pairs.csv", "--results", FIXTURES, "--output-dir", "scores") == 0
