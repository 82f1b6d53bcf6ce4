"""The promises to users, held against what the first release had and wrote, which is in fixtures/released."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, ROOT, curve, load, same, sitreg, train, weights, workflow
from monai.bundle import ConfigParser
from surface import surface

from sitreg_monai import InputError, load_model
from sitreg_monai.io.checkpoint_file import read_checkpoint
from sitreg_monai.io.lists import read_pairs
from sitreg_monai.workflows import Inference

RELEASED = FIXTURES / "released"
FIXED, MOVING = (FIXTURES / f"scans/phantom_{number}.nii.gz" for number in (0, 1))
WORKFLOWS = ("train", "inference", "evaluate", "metadata", "multi_gpu_train", "multi_gpu_evaluate")
each_copy = pytest.mark.parametrize("configs", [RELEASED / "configs", ROOT / "configs"], ids=["released", "today's"])
pytestmark = pytest.mark.usefixtures("flat")


def test_no_name_argument_flag_or_id_is_gone():
    assert set((RELEASED / "surface.txt").read_text().splitlines()) - surface() == set()


@each_copy
def test_a_version_1_checkpoint_resumes(configs):
    Path("out").mkdir()
    shutil.copyfile(FIXTURES / "checkpoint_v1.pt", "out/checkpoint.pt")
    folder = train(configs=configs, dataset_dir=str(FIXTURES / "scans"), epochs=3, steps_per_epoch=60, warmup_steps=5)
    after = read_checkpoint(folder / "checkpoint.pt")
    assert (after["iteration"], len(curve(folder, "loss"))) == (180, 60)
    assert max(state["step"] for state in after["optimizer"]["state"].values()) == 180


@each_copy
@pytest.mark.slow
def test_a_run_goes_on_after_its_starting_weights_are_replaced_by_another_architecture(configs):
    train(output_dir="shipped", epochs=1)
    tune = partial(train, configs=configs, pretrained="shipped/model.pt", decay_steps=4)
    unbroken, _ = tune(output_dir="unbroken"), tune(epochs=1)
    train(output_dir="shipped", epochs=1, overwrite=True, **{"network_def#guided": True})
    assert same(weights(tune()), weights(unbroken))
    assert load_model(tune(overwrite=True) / "model.pt").network.architecture["guided"]


def test_the_released_config_trains_as_todays_does():
    old, new = train(configs=RELEASED / "configs", output_dir="old"), train(output_dir="new")
    assert same(weights(old), weights(new))
    for figure in ("val_dice", "val_similarity_loss", "val_folding_percent", "val_inverse_error_mm2"):
        assert curve(old, figure) == pytest.approx(curve(new, figure))


@pytest.mark.parametrize("name", sorted({x.stem for x in RELEASED.glob("configs/*.json")} - set(WORKFLOWS)))
def test_a_released_overlay_means_the_same_on_todays_config(name):
    def built(base):
        parser = ConfigParser(ConfigParser.load_config_files([base / "train.json", RELEASED / f"configs/{name}.json"]))
        network, *others = map(parser.get_parsed_content, ("network_def", "preprocessing", "augmentation", "loss"))
        return network.architecture, repr(others)

    assert built(ROOT / "configs") == built(RELEASED / "configs")


@each_copy
def test_a_stored_model_gives_the_stored_result(configs):
    Path("pairs.csv").write_text(f"id,fixed,moving\na,{FIXED},{MOVING}\n")
    options = {"datalist": "pairs.csv", "checkpoint": str(FIXTURES / "model_v1.pt"), "precision": "float32"}
    workflow("inference", configs=configs, output_dir="out", **options)
    np.testing.assert_allclose(load("out/a/forward.nii.gz"), load(RELEASED / "result/forward.nii.gz"), atol=0.03)
    (record,) = workflow("evaluate", configs=configs, output_dir="out", **options).parser.evaluator.records
    assert record["cycle_error_mm2"] == pytest.approx(record["inverse_error_mm2"], rel=0.01)


def test_a_stored_result_folder_is_applied_and_scored():
    assert sitreg("apply", "--transform", RELEASED / "result", "--input", MOVING, "--output", "w.nii") == 0
    np.testing.assert_allclose(load("w.nii"), load(RELEASED / "result/warped.nii.gz"), rtol=0, atol=0.5)
    Path("pairs.csv").write_text(f"id,fixed,moving\nresult,{FIXED},{MOVING}\n")
    assert sitreg("evaluate", "--pairs", "pairs.csv", "--results", RELEASED, "--output-dir", "scores") == 0


def test_an_inference_that_replaces_strays_writes_over_files_without_a_record():
    Path("out").mkdir()
    Path("out/warped.nii.gz").write_text("stray")
    Path("one.csv").write_text("fixed,moving\na.nii.gz,b.nii.gz\n")
    (pair,) = read_pairs("one.csv")
    task = Inference(method=Method(Options()), output_dir=".")
    with pytest.raises(InputError, match=r"warped\.nii\.gz"):
        task.into(Path("out"), pair)
    task.replaces_strays = True
    assert task.into(Path("out"), pair)["verdict"] == "good"
