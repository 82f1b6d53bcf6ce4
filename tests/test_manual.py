import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import FIXTURES, ROOT, curve, load, run, save, save_phantom, sitreg, train, workflow

from sitreg_monai.cli.arguments import build_parser
from sitreg_monai.io.models import read_model
from sitreg_monai.metrics.overlap import dice_scores
from sitreg_monai.tools.pairs import PairList
from sitreg_monai.training.phantoms import phantom

PAGE = (ROOT / "docs/pipelines.md").read_text()
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("bundle/*/README.md")]


def run_example(word):
    (code,) = (block for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL) if word in block)
    names = {}
    exec(code, names)
    return names


@pytest.fixture
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_phantom(tmp_path, "scan", 3)
    save_phantom(tmp_path, "atlas", 4)


@pytest.mark.usefixtures("scans")
def test_register_from_python():
    assert (run_example("save_result")["warped"][0].numpy() == load("result/warped.nii.gz")).all()


@pytest.mark.usefixtures("scans")
def test_atlas_labels_in_a_compose():
    names, truth = run_example("Compose("), load("scan_label.nii.gz")
    # The sample is deformed at random, so the labels are scored before that step.
    sample, propagated = names["sample"], names["pipeline"](names["item"], end=2)["label"][0].numpy()
    before, after = (dice_scores(x, truth, range(1, 7)).mean() for x in (load("atlas_label.nii.gz"), propagated))
    assert after > before + 0.15
    assert sample["label"].unique().tolist() == list(range(7))
    assert (sample["label"].affine == sample["image"].affine).all()


@pytest.mark.usefixtures("scans")
def test_register_plain_arrays():
    names = run_example("get_fdata")
    before, after = (np.abs(x - names["fixed"]).mean() for x in (names["moving"], names["on_fixed"][0].numpy()))
    assert after < before


@pytest.mark.usefixtures("scans")
def test_a_template_in_a_loader():
    batch = run_example("DataLoader")["batch"]
    assert (batch["verdict"], batch["field"].shape, batch["tumour"].shape) == (["good"], (1, 3, 40, 48, 36), (1, 1, 3))


def test_sitreg_in_monais_tutorials():
    torch.manual_seed(0)
    step = run_example("mse_loss")["step"]
    images = [phantom(seed, 2)[0].tensor() for seed in (0, 1)]
    losses = [step(*(image / image.max() for image in images)) for _ in range(15)]
    assert losses[-1] < losses[0] / 2


def test_the_inversion_layer_in_another_network():
    assert any(weight.grad.any() for weight in run_example("InvertibleUNet")["network"].parameters())


def test_another_encoder(flat):
    assert "SegResEncoder" in repr(run_example("SegResEncoder")["network"])


def test_metrics_as_handlers():
    assert run_example("IgniteMetricHandler(")["scores"]["inverse_error_mm2"] < 1e-3


def test_the_listed_names_exist():
    rows = re.findall(r"^\| `(sitreg_monai|\.\w+)` \| (.*) \|$", PAGE, re.MULTILINE)
    assert len(rows) == 8
    for module, names in rows:
        assert set(re.findall(r"`(\w{2,})`", names)) <= set(importlib.import_module(module, "sitreg_monai").__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert anchor in [title.lower().replace(" ", "-") for title in re.findall(r"#+ (.*)", target.read_text())]


def test_the_commands_that_check_and_correct_a_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, side in enumerate(("fixed", "moving")):
        scan = nib.load(save_phantom(tmp_path, side, seed, spatial_dims=2))
        Path(f"{side}_points.fcsv").write_text(f"# CoordinateSystem = RAS\n1,{14 * seed},0,0,0,0,0,1,1,1,0,a")
    save("lesion.nii.gz", (load("moving_label.nii.gz") == 3).astype("u1"), scan.affine)
    page = (ROOT / "docs/correct.md").read_text().replace("\\\n", "")
    assert [sitreg(*line.split()) for line in re.findall(r"(?m)^sitreg (.*)", page)] == [0] * 6
    guided, labelled = (json.loads(Path(x, "metrics.json").read_text()) for x in ("guided", "labelled"))
    assert guided["tre_mm"] < 1
    assert labelled["dice"] > 0.9
    assert load("lesion_on_template.nii.gz").any()


@pytest.mark.parametrize("word", ["output_dir supervised", "multimodal.json", "RegUNet", "SegResEncoder"])
def test_the_examples_of_the_page_on_training(flat, word):
    blocks = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs/train.md").read_text(), re.DOTALL)
    (block,), (listed,) = ([x for x in blocks if part in x] for part in (word, "subject,modality"))
    Path("scans.csv").write_text(listed)
    for seed, name in enumerate(re.findall(r"(\w+)\.nii", listed)):
        save_phantom(flat, name, seed, spatial_dims=2)
    Path("points.csv").write_text("r,a\n3,4\n")
    Path("pairs.csv").write_text("fixed,moving,fixed_points,moving_points\na.nii.gz,b.nii.gz,points.csv,points.csv\n")
    Path("mine.json").write_text(block)
    flags = {name: value for name, value in re.findall(r"--(\w+) (\S+)", block) if name != "config_file"}
    overlays = re.findall(r"'configs/(\w+)\.json'\]", block) if flags else [Path("mine.json")]
    assert read_model(train(*overlays, tiny=False, planning=True, epochs=1, **flags) / "model.pt").scores


@pytest.mark.slow
def test_the_tutorial_trains_a_model_that_the_command_line_takes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/tutorial.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    before, after = (np.abs(load(x) - load("scan6.nii.gz")).mean() for x in ("scan7.nii.gz", "result/warped.nii.gz"))
    assert after < before / 3
    assert [sitreg(*line.split()) for line in re.findall(r"(?m)^sitreg (.*)", page)] == [0, 0]
    np.testing.assert_array_equal(load("again/warped.nii.gz"), load("result/warped.nii.gz"))


@pytest.mark.usefixtures("flat")
@pytest.mark.parametrize(
    ("word", "took_effect"),
    [
        ("second", lambda: Path("out/second/warped_label.nii.gz").exists()),
        ("GaussianSmoothd", lambda: "GaussianSmoothd" in read_model("out/model.pt").transforms[0]),
        ("val_iou", lambda: 0 < curve(Path("out"), "val_iou")[-1] < 1),
        ("SaveImaged", lambda: load(next(Path("scaled").iterdir())).max() == 1),
    ],
)
def test_the_overlays_of_the_page_on_overrides(word, took_effect):
    (text,) = (
        x for x in re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/overrides.md").read_text(), re.DOTALL) if word in x
    )
    Path("mine.yaml").write_text(text)
    if "for train.json" in text:
        train(Path("mine.yaml"), epochs=1)
    else:
        workflow("inference", Path("mine.yaml"), output_dir="out", checkpoint=str(FIXTURES / "model_v1.pt"))
    assert took_effect()


def public_things():
    """Each public function and class, and each class's own public members, by their dotted names."""
    for suffix in ("", ".networks", ".transforms", ".losses", ".metrics", ".ops", ".geometry", ".workflows"):
        module = importlib.import_module(f"sitreg_monai{suffix}")
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"sitreg_monai{suffix}.{name}", thing
            for member in vars(thing) if inspect.isclass(thing) else ():
                is_hook = member == "extension" or (issubclass(thing, PairList) and hasattr(PairList, member))
                if not member.startswith("_") and not is_hook:
                    yield f"sitreg_monai{suffix}.{name}.{member}", getattr(thing, member)


def test_every_public_argument_is_documented():
    def undocumented(thing):
        """A docstring may leave arguments to that of a class which it names."""
        text = inspect.getdoc(thing) or ""
        text += "".join(
            inspect.getdoc(classes[name]) for name in re.findall(r":class:`(\w+)`", text) if name in classes
        )
        parameters = inspect.signature(thing).parameters.values()
        named = (x.name for x in parameters if x.name != "self" and x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL))
        return [name for name in named if not re.search(rf"(?m)``{name}``|^\s*{name}:", text)]

    ours = [(name, thing) for name, thing in public_things() if getattr(thing, "__module__", "").startswith("sitreg")]
    ours = [(name, thing) for name, thing in ours if callable(thing) and not name.endswith(("Error", "Warning"))]
    classes = {thing.__name__: thing for _, thing in ours if inspect.isclass(thing)} | {"PairList": PairList}
    assert len(ours) > 100
    assert {name: missing for name, thing in ours if (missing := undocumented(thing))} == {}


@pytest.mark.slow
def test_mkdocs_builds_the_reference_from_the_docstrings(tmp_path):
    run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path])
    page = (tmp_path / "api/index.html").read_text()
    assert "further images that move with it" in page
    assert [name for name, _ in public_things() if name.count(".") == 1 and name.split(".")[1] not in page] == []


def test_each_commands_help_has_examples_that_parse_and_states_the_defaults():
    parser = build_parser()
    (commands,) = (action.choices for action in parser._actions if action.dest == "command")
    for name, command in commands.items():
        examples = re.findall(rf"(?m)^  sitreg ({name} .*)", command.format_help())
        assert {parser.parse_args(example.split()).command for example in examples} == {name}
        settings = [x for x in command._actions if x.dest != "help" and x.type is not Path and not x.required]
        assert [x.dest for x in settings if "(default: " not in x.help] == []
