"""MONAI's usual switches, and the config that has only MONAI's parts around ours."""

import json
import re
from pathlib import Path

import nibabel as nib
import pytest
import torch
from helpers import ROOT, affine, dice, load, same, save, train, weights, workflow

from sitreg_monai import InputError, load_model, register

pytestmark = pytest.mark.usefixtures("flat")


def test_the_plain_config_trains_a_model_that_registers():
    Path("scans.txt").write_text("a.nii.gz\nb.nii.gz\nc.nii.gz\n")
    workflow("train_plain", datalist="scans.txt", output_dir="plain", epochs=10)
    model = load_model("plain/model.pt")
    assert (model.preprocessing.prealign, model.preprocessing.spacing) == ("centre", 4)
    labels = nib.load("a_label.nii.gz"), nib.load("b_label.nii.gz")
    before, after = (
        dice(register("a.nii.gz", "b.nii.gz", **options), *labels)
        for options in ({"linear_only": True, "prealign": "none"}, {"model": "plain/model.pt"})
    )
    assert after > before + 0.05


def test_the_plain_config_takes_listed_pairs_on_unlike_grids():
    save("turned.nii.gz", load("b.nii.gz").T[::2], affine((8, 4, 4), (0, 0, 90)))
    Path("pairs.csv").write_text("fixed,moving\nturned.nii.gz,a.nii.gz\n")
    parser = workflow("train_plain", datalist="pairs.csv", output_dir="plain", epochs=1).parser
    assert parser.get_parsed_content("dataset")[0]["image"].shape == (2, 28, 34)


def test_the_plain_config_fits_two_screens_and_is_mostly_monais():
    text = (ROOT / "configs/train_plain.json").read_text()
    assert len(text.splitlines()) < 70
    assert json.loads(text)["trainer"]["_target_"] == "SupervisedTrainer"
    ours = set(re.findall(r'"sitreg_monai\.([\w.]+)', text))
    assert {name for name in ours if not name.startswith(("networks.", "losses."))} == {
        "workflows.training_items",
        "workflows.described_network",
    }


@pytest.mark.slow
def test_amp_is_bfloat16():
    runs = [{"amp": True}, {"precision": "bfloat16"}, {"amp": False}, {"precision": "float32"}]
    mixed, half, plain, single = (weights(train(output_dir=f"o{n}", epochs=1, **x)) for n, x in enumerate(runs))
    assert (same(mixed, half), same(plain, single), same(mixed, plain)) == (True, True, False)
    with pytest.raises(InputError, match="amp: True stands for the precision bfloat16"):
        train(amp=True, precision="float32")


@pytest.mark.slow
def test_compile_reaches_the_layers_and_keeps_the_weights_names():
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    compiled = train(
        epochs=1, compile=True, precision="float32", **{"train#trainer#compile_kwargs": {"backend": backend}}
    )
    assert graphs
    torch.testing.assert_close(weights(compiled), weights(train(epochs=1, precision="float32", output_dir="plain")))
