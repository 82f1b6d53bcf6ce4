"""A run keeps its best model, and ends by saying whether it worked."""

import json
import math
import re
import shlex
from operator import ge, le
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import FIXTURES, PHANTOM_PAIRS, curve, load, pair_rows, same, save, sitreg, train
from ignite.metrics import Average, MeanSquaredError
from monai import handlers, metrics

from sitreg_monai import InputError, load_model
from sitreg_monai.training import comparison
from sitreg_monai.training.best import direction_of
from sitreg_monai.training.summary import summarised

pytestmark = pytest.mark.usefixtures("flat")


def compared(validation=None, **ids):
    validation = pair_rows("ab", "ca") if validation is None else validation
    folder = train(compare=True, **{"epochs": 1, "validate#dataset#data": validation} | ids)
    return json.loads((folder / "summary.json").read_text())


def scoring(*values):
    """A key metric that has these values, from epoch 0 on, on each phantom pair."""
    remaining = iter(np.repeat(values, PHANTOM_PAIRS).tolist())
    return {"epochs": len(values) - 1, "validate#key_metric": {"dice": Average(lambda _: next(remaining))}}


def records(unregistered, optimiser, model, metric="dice", seconds=1.0, folding=0.0):
    return [
        {
            "unregistered": {metric: first, "folding_percent": 0},
            "optimiser": {metric: second, "folding_percent": 0, "seconds": 1.0},
            "model": {metric: third, "folding_percent": folding, "seconds": seconds},
        }
        for first, second, third in zip(unregistered, optimiser, model, strict=True)
    ]


@pytest.mark.parametrize(
    ("name", "metric", "direction"),
    [
        ("score", handlers.IgniteMetricHandler(metrics.MSEMetric()), le),
        ("score", handlers.IgniteMetricHandler(metrics.RMSEMetric()), le),
        ("score", handlers.IgniteMetricHandler(metrics.MAEMetric()), le),
        ("score", handlers.IgniteMetricHandler(metrics.PSNRMetric(1)), ge),
        ("score", handlers.IgniteMetricHandler(metrics.SSIMMetric(2)), ge),
        ("score", handlers.HausdorffDistance(), le),
        ("score", handlers.MeanIoUHandler(), ge),
        ("score", MeanSquaredError(), le),
        ("within_2_mm", handlers.IgniteMetricHandler(metrics.SurfaceDiceMetric([2])), ge),
        ("val_dice_loss", Average(), le),
        ("val_hd95", Average(), le),
    ],
)
def test_the_direction_of_a_metric(name, metric, direction):
    assert direction_of(name, metric) is direction


def test_a_metric_of_unknown_direction_asks_for_one():
    with pytest.raises(InputError, match="metric_cmp_fn"):
        train(**{"validate#key_metric": {"score": Average(lambda _: 1.0)}})


@pytest.mark.parametrize(("values", "epoch"), [((9, math.nan, 2, 1), 2), ((9, 5, 5, 4), 2)], ids=["NaN", "a tie"])
def test_the_best_epoch_is_kept(values, epoch):
    folder = train(**scoring(*values))
    expected = curve(folder, "val_inverse_error_mm2")[epoch]
    assert load_model(folder / "model.pt").scores["val_inverse_error_mm2"] == pytest.approx(expected, rel=1e-5)


def test_a_pretrained_model_stays_until_an_epoch_beats_it():
    start = FIXTURES / "model_v1.pt"
    folder = train(tiny=False, pretrained=str(start), **scoring(9, 5, 7))
    assert same(*(load_model(x).network.state_dict() for x in (start, folder / "model.pt")))


@pytest.mark.slow
def test_pairs_that_share_no_label_do_not_count():
    unshared, shared = pair_rows("ab", "ca")
    save("other.nii.gz", 10 * load("b_label.nii.gz"), nib.load("b.nii.gz").affine)
    unshared["moving_label"] = "other.nii.gz"
    lists = {"alone": [unshared], "both": [unshared, shared], "shared": [shared]}
    scores = {
        name: load_model(train(output_dir=name, epochs=1, **{"validate#dataset#data": rows}) / "model.pt").scores
        for name, rows in lists.items()
    }
    assert next(iter(scores["alone"])) == "val_loss"
    assert scores["both"]["val_dice"] == scores["shared"]["val_dice"]


def test_the_summary_has_the_figures_that_evaluation_gives(caplog):
    caplog.set_level("INFO")
    summary = compared()
    rows = pair_rows("ab", "ca")
    Path("pairs.csv").write_text("\n".join(",".join(row) for row in (rows[0], *(row.values() for row in rows))))
    for method, flags in (("optimiser", []), ("model", ["--model", "out/model.pt"])):
        assert sitreg("evaluate", "--pairs", "pairs.csv", "--output-dir", method, *flags) == 0
        assert summary["validation"][method] == json.loads(Path(method, "summary.json").read_text())["dice"]
        assert re.search(rf"{method} +{summary['validation'][method]:.3f} +\d", caplog.text)
    a, b, c = (load(f"{name}_label.nii.gz") for name in "abc")
    overlaps = [
        2 * np.sum((a == k) & (x == k)) / (np.sum(a == k) + np.sum(x == k)) for x in (b, c) for k in range(1, 7)
    ]
    assert summary["validation"]["unregistered"] == pytest.approx(np.mean(overlaps))
    assert (summary["metric"], summary["recommendation"], summary["plan"]["epochs"]) == ("dice", "optimiser", 1)
    assert sitreg(*shlex.split(summary["next_command"])[1:]) == 0


def test_landmarks_or_else_the_correlation_decide():
    Path("f.csv").write_text("r,a\n0,0\n")
    Path("m.csv").write_text("r,a\n3,4\n")
    row = {"fixed": "a.nii.gz", "moving": "b.nii.gz"}
    with_points = compared([row | {"fixed_points": "f.csv", "moving_points": "m.csv"}])
    without = compared([row], output_dir="without")
    assert (with_points["metric"], with_points["validation"]["unregistered"]) == ("tre_mm", 5)
    assert without["metric"] == "correlation"
    assert "do not prove a right result" in without["caveats"][0]


@pytest.mark.parametrize(
    ("pairs", "is_leaking", "expected", "reason"),
    [
        (records([0.5] * 3, [0.7] * 3, [0.8, 0.81, 0.82]), False, "model", "more accurate than"),
        (records([0.5] * 3, [0.7] * 3, [0.8, 0.81, 0.82]), True, "optimiser", "has not seen"),
        (records([0.5] * 3, [0.7] * 3, [0.8, 0.81, 0.82], folding=1), False, "optimiser", "fold"),
        (records([0.5] * 3, [0.7] * 3, [0.6, 0.61, 0.62], seconds=0.1), False, "optimiser", "it is more accurate"),
        (records([0.5] * 3, [0.7] * 3, [0.6, 0.7, 0.81]), False, "optimiser", "chance"),
        (records([0.5] * 3, [0.7] * 3, [0.6, 0.7, 0.81], seconds=0.5), False, "model", "faster"),
        (records([0.5] * 3, [0.3] * 3, [0.4, 0.41, 0.42]), False, "optimiser", "no better than no registration"),
        (records([9] * 3, [3] * 3, [2, 2.1, 2.2], "tre_mm"), False, "model", "more accurate than"),
        (records([9] * 3, [3] * 3, [4, 4.1, 4.2], "tre_mm"), False, "optimiser", "it is more accurate"),
    ],
)
def test_the_recommendation(pairs, is_leaking, expected, reason):
    summary = summarised(pairs, is_leaking)
    assert summary["recommendation"] == expected
    assert reason in summary["reason"]


def test_the_worst_pair_comes_first():
    for metric, worst in (("dice", 1), ("tre_mm", 3)):
        assert summarised(records([0] * 3, [0] * 3, [2, 1, 3], metric), False)["pairs"][0]["model"][metric] == worst


def test_the_page_has_the_curves_and_the_worst_pair_and_names_stay_text():
    Path("<b>.nii.gz").write_bytes(Path("b.nii.gz").read_bytes())
    compared([pair_rows("ab")[0] | {"moving": "<b>.nii.gz"}])
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;.nii.gz is moved onto a.nii.gz" in page
    assert "<b>.nii" not in page
    assert {"Training loss", "Validation: Dice"} <= set(re.findall(r'aria-label="(.*?)"', page))
    assert page.count("<img") == 5


def test_a_method_that_fails_on_a_pair_scores_as_unregistered(monkeypatch):
    def failing(fixed, moving, settings):
        if settings.model is None:
            raise InputError("no memory")
        return original(fixed, moving, settings)

    original = comparison.register_subjects
    monkeypatch.setattr(comparison, "register_subjects", failing)
    summary = compared()
    assert summary["validation"]["optimiser"] == summary["validation"]["unregistered"]
    assert "The optimiser failed on 2 pairs" in summary["caveats"][0]


@pytest.mark.slow
def test_a_finished_run_keeps_its_summary_and_a_lengthened_one_loses_it(monkeypatch):
    first = compared()
    monkeypatch.delattr(comparison, "register_subjects")
    assert compared() == first
    train(epochs=2, **{"validate#dataset#data": pair_rows("ab", "ca")})
    assert not [name for name in ("summary.json", "report.html") if Path("out", name).exists()]


@pytest.mark.parametrize("name", ["summary.json", "report.html"])
def test_a_foreign_file_is_never_replaced(name):
    Path("out").mkdir()
    Path("out", name).write_text("{}")
    with pytest.raises(InputError, match=rf"{name}: is not of a training run"):
        compared()
    assert not Path("out/checkpoint.pt").exists()
    train()
    assert Path("out", name).read_text() == "{}"
