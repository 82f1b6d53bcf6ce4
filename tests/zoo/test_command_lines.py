"""The three workflows as users type them, on one rank and on two."""

import csv
import json
import subprocess
import time

import pytest
import torch
from helpers import ROOT, TINY, bundle_command, load, run, sitreg
from monai.bundle import ConfigWorkflow

from sitreg_monai.io.checkpoint_file import read_checkpoint

pytestmark = pytest.mark.slow

SMALL = {"spatial_dims": 2, "epochs": 4, "steps_per_epoch": 15, **TINY}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    assert "using generated phantoms" in run(bundle_command("training", "train", output_dir=folder, **SMALL)).stdout
    return {"checkpoint": folder / "model.pt", "datalist": folder / "phantoms_2d/val_pairs.csv"}


def table(folder):
    rows = csv.DictReader((folder / "metrics.csv").read_text().splitlines())
    of_registering = "seconds", "cycle_error_mm2", "verdict"
    return [{key: value for key, value in row.items() if key not in of_registering} for row in rows]


@pytest.mark.parametrize(("name", "kind"), [("train", "train"), ("inference", "infer"), ("evaluate", "infer")])
def test_configs_have_the_model_zoos_properties(name, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    workflow = ConfigWorkflow(str(ROOT / f"configs/{name}.json"), workflow_type=kind, logging_file=False)
    workflow.initialize()
    assert workflow.check_properties() == []
    assert workflow.parser["run"] == workflow.parser[{"train": "training", "evaluate": "evaluating"}.get(name, name)]


def test_workflows_and_command_line_give_the_same(trained, tmp_path):
    run(bundle_command("inference", "inference", output_dir=tmp_path / "bundle", **trained))
    run(bundle_command("evaluating", "evaluate", output_dir=tmp_path / "scores", **trained))
    flags = ["--pairs", trained["datalist"]]
    assert sitreg("register", *flags, "--model", trained["checkpoint"], "--output-dir", tmp_path / "cli") == 0
    assert sitreg("evaluate", *flags, "--results", tmp_path / "bundle") == 0
    assert (load(tmp_path / "cli/24_25/forward.nii.gz") == load(tmp_path / "bundle/24_25/forward.nii.gz")).all()
    assert table(tmp_path / "scores") == table(tmp_path / "bundle")
    summary = json.loads((tmp_path / "scores/summary.json").read_text())
    assert (summary["pairs"], summary["sampled_folding_percent"]) == (6, 0)


def test_a_killed_run_resumes_to_the_same_weights(trained, tmp_path):
    command = bundle_command("training", "train", output_dir=tmp_path, **SMALL)
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while not (tmp_path / "model.pt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert read_checkpoint(tmp_path / "checkpoint.pt")["epoch"] < SMALL["epochs"]
    assert "Resuming" in run(command).stdout
    resumed, unbroken = (
        read_checkpoint(x / "checkpoint.pt")["network"] for x in (tmp_path, trained["checkpoint"].parent)
    )
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)


def test_a_mistyped_override_ends_with_a_message(trained, tmp_path):
    done = run(bundle_command("inference", "inference", ouput_dir=tmp_path, **trained), check=False)
    assert done.returncode == 1
    assert done.stderr.endswith("error: --ouput_dir: the config has no such option; did you mean output_dir?\n")
    assert "Traceback" not in done.stderr


def test_two_ranks_train_on_different_pairs_to_equal_weights(tmp_path):
    file = f"'{tmp_path}/rank%d.pt' % torch.distributed.get_rank()"
    keep = f"$torch.save([@network.state_dict(), @train#trainer.state.batch], {file})"
    options = {"output_dir": tmp_path / "out", "finalize#0": keep, **SMALL, "epochs": 2, "steps_per_epoch": 3}
    output = run(bundle_command("training", "train", "multi_gpu_train", ranks=2, **options)).stdout
    (weights, batch), (other_weights, other_batch) = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(weights, other_weights, rtol=0, atol=0)
    assert not torch.equal(batch["images"], other_batch["images"])
    assert output.count("Epoch[2] Metrics") == 1
    assert len({path.name.split(".")[-2] for path in (tmp_path / "out/tensorboard").iterdir()}) == 1  # process ids


def test_two_ranks_infer_and_evaluate_like_one(trained, tmp_path):
    run(bundle_command("inference", "inference", "multi_gpu_evaluate", ranks=2, output_dir=tmp_path / "one", **trained))
    run(bundle_command("evaluating", "evaluate", "multi_gpu_evaluate", ranks=2, output_dir=tmp_path / "two", **trained))
    assert (tmp_path / "one/index.html").read_text().count("report.html") == 6
    flags = ["--pairs", trained["datalist"], "--model", trained["checkpoint"]]
    assert sitreg("evaluate", *flags, "--output-dir", tmp_path / "one") == 0
    assert table(tmp_path / "two") == table(tmp_path / "one")
