"""The Model Zoo zip and the wheel, used where the checkout is out of reach."""

import json
import os
import re
import shutil
import sys
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
import torch
import yaml
from helpers import (
    FIXTURES,
    ROOT,
    architecture,
    bundle_command,
    run,
    same,
    save,
    save_phantom,
    sitreg,
    smooth,
    train,
    workflow,
)
from monai.apps import check_hash
from monai.bundle import create_workflow
from packaging.requirements import Requirement

from sitreg_monai import load_model

pytestmark = pytest.mark.slow


def unpacked(folder, *flags):
    assert sitreg("package", "--output-dir", folder, *flags) == 0
    (archive,) = folder.glob("*.zip")
    shutil.unpack_archive(archive, folder / "zoo")
    (bundle,) = (folder / "zoo").iterdir()
    return bundle


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    return unpacked(tmp_path_factory.mktemp("shipped"))


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    return unpacked(tmp_path_factory.mktemp("own"), "--model", FIXTURES / "model_v1.pt", "--name", "mine")


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """An interpreter that has MONAI, the packages that the metadata lists, what they need, and nothing else."""
    folder = tmp_path_factory.mktemp("bare")
    run([sys.executable, "-m", "venv", "--without-pip", folder])
    (site,) = folder.glob("lib/*/site-packages")
    pending, seen = (
        ["monai", *json.loads((ROOT / "configs/metadata.json").read_text())["required_packages_version"]],
        set(),
    )
    while pending:
        distribution = metadata.distribution(pending.pop())
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"} - seen:
            (site / top).symlink_to(distribution.locate_file(top))
            seen.add(top)
        needs = map(Requirement, distribution.requires or [])
        pending += [need.name for need in needs if not need.marker or need.marker.evaluate({"extra": ""})]
    return folder / "bin/python"


def isolated(command, cwd, **variables):
    return run(command, cwd, env={key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | variables)


def test_the_zip_has_what_the_model_zoo_asks_for(shipped):
    for name in (
        "LICENSE",
        "configs/metadata.json",
        "docs/README.md",
        "docs/data_license.txt",
        "docs/training_curve.png",
    ):
        assert (shipped / name).stat().st_size > 100
    assert [path.name for path in shipped.rglob("*.pt")] == ["model.pt"]
    assert sitreg("package", "--output-dir", shipped.parents[1]) == 1


def test_the_general_model_has_its_own_card_and_terms_and_is_the_only_one_in_its_bundle(tmp_path, python):
    bundle = unpacked(tmp_path, "--model", "general")
    assert (tmp_path / "sitreg_general.zip").stat().st_size < 25e6
    assert (bundle / "docs/README.md").read_text().startswith("# SITReg for any anatomy")
    assert "MIT licence" in (bundle / "docs/data_license.txt").read_text()
    assert "Decathlon" not in (bundle / "configs/metadata.json").read_text()
    script = """
from sitreg_monai.io.bundle import shipped_model
assert (shipped_model("general").name, shipped_model("hippocampus")) == ("model.pt", None)
"""
    isolated([python, "-c", script], bundle)
    assert (bundle / "models/model.pt").read_bytes() == (ROOT / "bundle/models/general.pt").read_bytes()


def test_the_unpacked_bundle_runs_all_three_workflows(own, python):
    pairs = "run/phantoms_2d/val_pairs.csv"
    for command in (
        bundle_command("training", "train", epochs=1, steps_per_epoch=2, output_dir="run"),
        bundle_command("inference", "inference", datalist=pairs),
        bundle_command("evaluating", "evaluate", datalist=pairs, checkpoint="run/model.pt"),
    ):
        isolated([python, *command[1:]], own, SITREG_PLAIN_PYTORCH="1")  # or its copy of the kernels would compile
    assert (own / "runs/inference/24_25/report.html").exists()
    assert json.loads((own / "runs/evaluation/summary.json").read_text())["pairs"] == 6


@pytest.mark.parametrize(
    "overlay", ["voxelmorph", "symnet", "clapirn", "icon", "oasis", "oasis_raw", "lpba40", "lung250m", "brain_t1"]
)
def test_an_overlay_means_the_same_network_in_the_zip(shipped, overlay):
    assert architecture(overlay, shipped) == architecture(overlay)


def test_a_bundle_has_only_its_own_models_configs_with_its_spacing(shipped, own):
    workflows = {"train", "inference", "evaluate", "multi_gpu_train", "multi_gpu_evaluate", "metadata", "logging"}
    for bundle, recipe in ((shipped, {"hippocampus"}), (own, set())):
        assert {file.stem for file in (bundle / "configs").iterdir()} == workflows | recipe
        spacing = json.loads((bundle / "configs/train.json").read_text())["preprocessing"]["spacing"]
        assert spacing == load_model(bundle / "models/model.pt").preprocessing.spacing > 0


def test_inference_in_a_bundle_takes_the_model_that_was_trained_there(own, tmp_path, flat):
    bundle = shutil.copytree(own, tmp_path / "bundle", ignore=shutil.ignore_patterns("runs", "run"))
    shipped_weights = (bundle / "models/model.pt").read_bytes()

    def network(**ids):
        flow = create_workflow(config_file=str(bundle / "configs/inference.json"), logging_file=False, **ids)
        return flow.parser.get_parsed_content("network_def").state_dict()

    untouched = network()
    workflow("train", configs=bundle / "configs", epochs=1, steps_per_epoch=2, compare=False, output_dir="mine")
    assert same(network(), load_model("mine/model.pt").network.state_dict())
    assert not same(network(), untouched)
    assert (bundle / "models/model.pt").read_bytes() == shipped_weights
    Path("mine/model.pt").unlink()
    with pytest.raises(RuntimeError) as refusal:
        network()
    assert "which is gone" in str(refusal.value.__cause__)


def test_training_in_a_clone_leaves_its_default_model(flat):
    train(epochs=1, bundle_root=str(ROOT))
    assert not list(ROOT.glob("runs/latest_model.txt")) + list(ROOT.glob("bundle/runs"))


@pytest.mark.parametrize("which", ["shipped", "own"])
def test_monai_verifies_the_metadata(request, data, which):
    from monai.bundle import verify_metadata

    meta_file = request.getfixturevalue(which) / "configs/metadata.json"
    verify_metadata(str(meta_file), str(data / "meta_schema.json"))
    assert json.loads(meta_file.read_text())["network_data_format"]["outputs"]["pred"]["num_channels"] == (
        6 if which == "shipped" else 4
    )


@pytest.mark.parametrize(
    ("which", "shapes"), [("shipped", [(16, 24, 16), (21, 18, 27)]), ("own", [(16, 24), (31, 22)])]
)
def test_monai_loads_and_exports_the_trained_network(request, python, tmp_path, which, shapes):
    bundle = request.getfixturevalue(which)
    script = f"""
import torch, monai.bundle as b
b.verify_net_in_out("network_def", "configs/metadata.json", "configs/inference.json", n=2)
b.ckpt_export("network_def", "{tmp_path}/model.ts", "models/model.pt", config_file="configs/inference.json")
torch.save(b.load("{bundle.name}", bundle_dir="..").state_dict(), "{tmp_path}/loaded.pt")
"""
    isolated([python, "-c", script], bundle)
    network = load_model(bundle / "models/model.pt").network
    torch.testing.assert_close(torch.load(tmp_path / "loaded.pt"), network.state_dict(), rtol=0, atol=0)

    pairs = [smooth(2, shape).abs() for shape in shapes]
    torch.save(pairs, tmp_path / "pairs.pt")
    script = """
import importlib.util, torch
assert importlib.util.find_spec("sitreg_monai") is None
torch.save([torch.jit.load("model.ts")(pair) for pair in torch.load("pairs.pt")], "fields.pt")
"""
    isolated([python, "-c", script], tmp_path)
    torch.testing.assert_close(torch.load(tmp_path / "fields.pt"), [network(pair) for pair in pairs], rtol=0, atol=0.01)


def test_the_wheel_brings_the_library_its_configs_and_the_free_weights(python, tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "runs", "build", "*.egg-info")
    )
    shutil.copytree(ROOT / "sitreg_monai/runs", source / "sitreg_monai/runs")
    run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path], source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = set(wheel.namelist())
    assert {path.relative_to(ROOT).as_posix() for path in (ROOT / "sitreg_monai").rglob("*.py")} <= names
    assert sorted(Path(name).name for name in names if name.endswith(".pt")) == ["general.pt", "model.pt"]

    def installed(*arguments):
        return isolated([python, "-m", *arguments], tmp_path, PYTHONPATH=str(tmp_path / "site")).stdout

    configs = installed("sitreg_monai.cli", "--config-dir").strip()
    scans = [save_phantom(tmp_path, f"s{seed}", seed) for seed in (0, 1)]
    (tmp_path / "pairs.csv").write_text(f"id,fixed,moving\np,{scans[0]},{scans[1]}\n")
    installed(
        "monai.bundle", "run", "--config_file", f"{configs}/inference.json", "--datalist", "pairs.csv", "--spacing", "8"
    )
    assert (tmp_path / "runs/inference/p/report.html").exists()


def test_the_zip_has_a_card_and_a_list_of_large_files_but_no_command_line(shipped, own):
    for bundle in (shipped, own):
        card = (bundle / "docs/README.md").read_text()
        assert all(f"## {title}\n" in card for title in ("Authors", "Tags", "System Configuration"))
        assert "eval_metrics" in json.loads((bundle / "configs/metadata.json").read_text())
        (listed,) = yaml.safe_load((bundle / "large_files.yml").read_text())["large_files"]
        assert check_hash(bundle / listed["path"], listed["hash_val"], listed["hash_type"])
        assert not [path for path in bundle.rglob("*") if path.name in ("cli", "benchmarks")]


def test_the_bundles_own_unit_test_passes(own, python):
    assert "Ran 3 tests" in isolated([python, "-m", "unittest", "tests/test_bundle.py"], own).stderr


def test_a_bundle_of_another_model_does_not_call_it_hippocampus(own, python):
    done = run([python, "-c", "import sitreg_monai; sitreg_monai.load_model('hippocampus')"], own, check=False)
    assert "no such model file" in done.stderr


def test_the_zip_passes_the_zoos_formatters_and_holds_only_what_its_workflows_reach(tmp_path):
    own = unpacked(tmp_path, "--model", FIXTURES / "model_v1.pt")
    for file in own.glob("configs/*.json"):
        assert file.read_text() == json.dumps(json.loads(file.read_text()), indent=4) + "\n"
    texts = [x.read_text() for x in own.rglob("*") if x.suffix in (".py", ".md", ".yml", ".txt", ".html", ".js")]
    assert not [text[:80] for text in texts if re.search(r"(?m)[ \t]$", text) or text[-2:].count("\n") != 1]
    assert not [text[:80] for text in texts if "vtkmodules" in text or "def build_template" in text]
    assert {file.stem for file in own.rglob("*.html")} == {"base", "parts", "report", "index", "training"}
    assert "TensorRT" in (own / "docs/README.md").read_text()


def test_the_zips_code_passes_the_zoos_linters(own):
    flake8 = ["--select=B,C,E,F,N,P,T4,W,B9", "--ignore=E203,E501,E741,W503,W504,C408,N812", "--max-line-length=120"]
    for tool, *flags in (
        ("black", "--check", "--skip-magic-trailing-comma", "--line-length=120"),
        ("isort", "--check", "--profile=black", "--line-length=120"),
        ("flake8", *flake8),
    ):
        run([sys.executable, "-m", tool, *flags, "."], own)


def test_monai_label_and_deploy_run_the_bundle(shipped, tmp_path):
    hosts = Path(sys.prefix, "hosts")
    if not hosts.is_dir():
        pytest.skip("needs the packages that `make install` puts into the environment's folder hosts")
    pair = (4 * smooth(2, (16, 24, 16))).clamp(0, 1)
    file = save(tmp_path / "pair.nii.gz", pair[0].movedim(0, -1).numpy())
    run([sys.executable, Path(__file__).with_name("hosts.py"), hosts, shipped, file, tmp_path / "fields.pt"])
    expected = load_model("hippocampus").network(pair)[0]
    for fields in torch.load(tmp_path / "fields.pt"):
        assert (fields - expected).abs().mean() < 0.1 * expected.abs().mean()
