"""Each id of the inference and evaluation workflows takes effect."""

import json
import os
import shutil
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, ROOT, load, overlay, pair_rows, randomise, sitreg, workflow
from monai.bundle import ConfigWorkflow
from monai.engines import SupervisedEvaluator

from sitreg_monai import InputError, load_model, save_model
from sitreg_monai.networks import SITReg

pytestmark = pytest.mark.usefixtures("flat")
MODEL = str(FIXTURES / "model_v1.pt")


def run(name="inference", *overlays, **overrides):
    defaults = {"checkpoint": MODEL, "dataset#data": pair_rows("ab"), "output_dir": "out", "precision": "float32"}
    return workflow(name, *overlays, workflow_type="infer", **defaults | overrides)


def record(folder="out"):
    return json.loads(Path(folder, "ab/metrics.json").read_text())


def field(folder="out"):
    return load(f"{folder}/ab/forward.nii.gz")


@pytest.fixture
def bundle():
    """A bundle in another folder, whose model is not the shipped one."""
    shutil.copytree(ROOT / "configs", "mine/configs")
    Path("mine/models").mkdir()
    shutil.copyfile(MODEL, "mine/models/model.pt")
    return Path("mine")


@pytest.mark.parametrize("configs", [None, ROOT / "configs"])
def test_a_bundle_runs_its_own_model(bundle, configs):
    where = {"configs": configs, "bundle_root": str(bundle)} if configs else {"configs": bundle / "configs"}
    Path("pairs.csv").write_text("id,fixed,moving\nab,a.nii.gz,b.nii.gz\n")
    workflow("inference", datalist="pairs.csv", output_dir="out", **where)
    assert record()["options"]["model"] == load_model(MODEL).digest()


def test_a_bundle_root_without_a_model_is_refused():
    with pytest.raises(InputError, match=r"elsewhere has no models/model\.pt"):
        run(checkpoint="default", bundle_root="elsewhere")


@pytest.mark.parametrize("nothing", ["None", "null"])
def test_without_a_checkpoint_pairs_are_optimised(nothing):
    run(checkpoint=nothing, precision="auto")
    assert record()["options"]["model"] is None


def test_a_torchscript_file_runs_with_its_models_preprocessing():
    network = load_model(MODEL).network
    save_model(network, "coarse.pt", spacing=6)
    torch.jit.script(network).save("model.ts")
    run(checkpoint="coarse.pt", network_def="$torch.jit.load('model.ts')")
    run(checkpoint="coarse.pt", variant="standard", output_dir="eager")
    np.testing.assert_allclose(field(), field("eager"), atol=0.05)


def test_whatever_network_def_gives_is_what_runs(caplog):
    class Shift(torch.nn.Module):
        def forward(self, pair):
            return torch.ones_like(pair)

    run(network_def=Shift())
    np.testing.assert_allclose(field(), -4, atol=1e-3)  # one voxel of 4 mm, in LPS
    assert "runs with its own weights" in caplog.text


def test_a_checkpoint_loader_among_the_handlers_decides_the_weights():
    other = randomise(SITReg(**load_model(MODEL).network.architecture))
    save_model(other, "other.pt", spacing=4)
    run(handlers=[{"_target_": "CheckpointLoader", "load_path": "other.pt", "load_dict": {"model": "@network_def"}}])
    run(checkpoint="other.pt", output_dir="direct")
    np.testing.assert_array_equal(field(), field("direct"))
    assert record()["options"]["model"] != load_model(MODEL).digest()


@pytest.mark.parametrize("kind", ["Dataset", "CacheDataset"])
def test_preprocessing_changes_the_result_and_its_fingerprint(kind):
    run()
    halve = overlay(
        {"+preprocessing#transforms": [{"_target_": "Lambdad", "keys": "moving", "func": "$lambda x: x / 2"}]}
    )
    with pytest.raises(InputError, match="other inputs or options"):
        run("inference", halve, **{"dataset#_target_": kind})
    run("inference", halve, output_dir="half", **{"dataset#_target_": kind})
    np.testing.assert_allclose(2 * load("half/ab/warped.nii.gz"), load("out/ab/warped.nii.gz"), atol=0.1)


def test_a_rows_further_columns_reach_the_transforms():
    steps = [
        {"_target_": "LoadImaged", "keys": "T2", "ensure_channel_first": True},
        {"_target_": "ConcatItemsd", "keys": "T2", "name": "moving"},
    ]
    rows = [{"id": "ab", "fixed": "a.nii.gz", "moving": "c.nii.gz", "T2": "b.nii.gz"}]
    run("inference", overlay({"+preprocessing#transforms": steps}), **{"dataset#data": rows})
    run(output_dir="plain")
    np.testing.assert_allclose(field(), field("plain"), atol=1e-4)


def test_postprocessing_also_sees_a_pair_that_was_done_before():
    saver = {"_target_": "SaveImaged", "keys": "warped", "output_dir": "saved", "separate_folder": False}
    run()
    run(**{"postprocessing#transforms": [saver]})
    np.testing.assert_allclose(load("saved/ab_warped_trans.nii.gz").squeeze(), load("out/ab/warped.nii.gz"), atol=0.01)


def test_metrics_leave_out_a_failed_pair_and_reach_the_summary():
    Path("d.nii.gz").write_bytes(Path("c.nii.gz").read_bytes()[:-30])
    shutil.copyfile("c_label.nii.gz", "d_label.nii.gz")
    dice = {"_target_": "MeanDice", "num_classes": 7, "include_background": False}
    extra = {"monai_dice": dice | {"output_transform": "$from_engine(['pred', 'label'])"}}
    with pytest.raises(InputError, match=r"1 of 3 pairs failed:\n  ad: d\.nii\.gz: cannot be read"):
        run("evaluate", additional_metrics=extra, **{"dataset#data": pair_rows("ab", "ad", "bc")})
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["metrics"] == pytest.approx({"val_dice": summary["dice"], "monai_dice": summary["dice"]})


def test_a_list_in_which_all_pairs_fail_gives_their_messages():
    with pytest.raises(InputError, match=r"x\.nii\.gz: no such file"):
        run("evaluate", **{"dataset#data": pair_rows("ax")})


def test_workflow_properties_take_effect():
    flow = ConfigWorkflow(
        str(ROOT / "configs/inference.json"), workflow_type="infer", logging_file=False, checkpoint=MODEL
    )
    seen = []
    flow.dataset_data, flow.postprocessing = pair_rows("ab", "ac"), lambda item: seen.append(item["id"]) or item
    flow.initialize()
    flow.run()
    assert isinstance(flow.evaluator, SupervisedEvaluator)
    assert seen == ["ab", "ac"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"refin": True}, "--refin: the config has no such option; did you mean refine"),
        ({"inferer#netwrk": None}, "did you mean network"),
        ({"job#_target_": "sitreg_monai.workflows.RegisterLsit"}, "there is no"),
        ({"evaluator#device": "meta"}, "use --device"),
    ],
)
def test_an_overlay_with_an_id_that_nothing_takes_is_refused(content, cause):
    with pytest.raises(InputError, match=cause):
        run("inference", overlay(content))
    assert not Path("out").exists()


def test_a_mistyped_parent_id_is_named():
    with pytest.raises(KeyError, match="evaluatr"):
        run(**{"evaluatr#device": "cpu"})


def test_a_users_own_ids_are_taken_if_they_are_used():
    own = {"stiffness": 2.0, "_size": 5, "smoothness": "@stiffness", "spacing": "%_size", "_note": "x"}
    run("inference", overlay(own | {"refine": True}))
    assert (record()["options"]["smoothness"], record()["options"]["spacing"]) == (2, 5)


def test_an_id_that_another_override_cuts_off_is_pointed_out(caplog):
    run()
    assert "no effect" not in caplog.text
    run(datalist="pairs.csv")
    assert "datalist: has no effect" in caplog.text


@pytest.mark.slow
def test_the_hosts_hooks_and_stderr_stay_as_they_were():
    def state():
        return sys.excepthook, warnings.showwarning, list(warnings.filters), os.fstat(2).st_ino

    assert (
        sitreg("apply", "--transform", FIXTURES / "transform_v1.npz", "--input", "a.nii.gz", "--output", "a.nrrd") == 0
    )
    rows = {"dataset#data": [{"fixed": "a.nrrd", "moving": "a.nrrd"}]}
    run(**rows)  # whatever the imports do to the filters has then happened
    before = state()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda number: run(output_dir=f"out{number}", **rows), range(3)))
    assert state() == before
