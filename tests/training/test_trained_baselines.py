"""The paper's baselines, trained by their overlays and then used like any model."""

import json
from pathlib import Path

import pytest
from helpers import curve, load, pair_rows, same, sitreg, train, weights, workflow

from sitreg_monai import InputError, register
from sitreg_monai.losses import GradientPenaltyLoss

pytestmark = pytest.mark.usefixtures("flat")
SMALL = {
    "symnet": {"network_def#channels": [16, 16, 32, 32]},
    "clapirn": {"network_def#width": 16},
    "icon": {"network_def#channels": [8, 16, 16]},
}


def trained(overlay, **overrides):
    return train(overlay, tiny=False, warmup_steps=5, precision="float32", **SMALL[overlay], **overrides)


@pytest.mark.parametrize("overlay", SMALL)
@pytest.mark.slow
def test_each_learns_and_is_scored_as_it_promises(overlay):
    folder = trained(overlay, epochs=1, steps_per_epoch=100 if overlay == "icon" else 160)
    before, after = curve(folder, "val_dice")
    assert after > before + 0.03
    workflow("evaluate", checkpoint="out/model.pt", output_dir="scores", **{"dataset#data": pair_rows("ab")})
    scores = json.loads(Path("scores/summary.json").read_text())
    assert (scores["inverse_error_mm2"] < 0.2) == (overlay != "clapirn")
    assert (scores["cycle_error_mm2"] < 0.2) == (overlay == "icon")

    flags = ["--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--model", "out/model.pt"]
    assert sitreg("register", *flags, "--output-dir", "result") == 0
    assert sitreg("apply", "--transform", "result", "--input", "b.nii.gz", "--output", "again.nii") == 0
    assert (load("again.nii") == load("result/warped.nii.gz")).all()


@pytest.mark.slow
def test_clapirn_learns_to_follow_the_smoothness_that_it_is_asked_for():
    model = trained("clapirn", epochs=1, steps_per_epoch=160) / "model.pt"
    fields = [register("a.nii.gz", "b.nii.gz", model=model, smoothness=x).forward.field for x in (0.1, 1, 10)]
    rough, usual, smooth = map(GradientPenaltyLoss(), fields)
    assert rough > 1.1 * usual > 1.2 * smooth
    with pytest.raises(InputError, match=r"smoothness: this model has learnt values from 0\.1 to 10"):
        register("a.nii.gz", "b.nii.gz", model=model, smoothness=11)


@pytest.mark.slow
def test_clapirn_resumes_with_the_same_draws():
    unbroken = trained("clapirn", decay_steps=4, output_dir="unbroken")
    trained("clapirn", decay_steps=4, epochs=1)
    assert same(weights(trained("clapirn", decay_steps=4)), weights(unbroken))
