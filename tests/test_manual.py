import importlib
import re

import pytest
from helpers import ROOT, load, save_phantom

from sitreg_monai.metrics.overlap import dice_scores

PAGE = (ROOT / "docs/pipelines.md").read_text()
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), ROOT / "bundle/docs/README.md"]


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
    names, truth = run_example("Compose"), load("scan_label.nii.gz")
    # The sample is deformed at random, so the labels are scored before that step.
    sample, propagated = names["sample"], names["propagate_labels"]({"image": "scan.nii.gz"})["label"][0].numpy()
    before, after = (dice_scores(x, truth, range(1, 7)).mean() for x in (load("atlas_label.nii.gz"), propagated))
    assert after > before + 0.15
    assert sample["label"].unique().tolist() == list(range(7))
    assert (sample["label"].affine == sample["image"].affine).all()


def test_the_inversion_layer_in_another_network():
    assert any(weight.grad.any() for weight in run_example("InvertibleUNet")["network"].parameters())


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
