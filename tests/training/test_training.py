"""The training workflow, through MONAI's ``run`` in this process, with a small network."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, ROOT, affine, curve, load, same, save, save_phantom, sitreg, train, weights

from sitreg_monai import InputError, load_model
from sitreg_monai.losses import RegistrationLoss
from sitreg_monai.metrics import LabelDiceMetric
from sitreg_monai.training import cache, checkpoints, objective, trainer
from sitreg_monai.training.phantoms import phantom

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("flat")]
OVERLAYS = sorted(
    path.stem
    for path in (ROOT / "configs").glob("*.json")
    if path.stem not in ("train", "train_plain", "inference", "evaluate", "metadata") and "multi_gpu" not in path.stem
)


def segmenting(*labels):
    return {"network_def#segmented_labels": list(labels)}


def test_validation_dice_rises():
    folder = train(steps_per_epoch=60, warmup_steps=5)
    dice, inverse_error = curve(folder, "val_dice"), curve(folder, "val_inverse_error_mm2")
    assert dice[-1] > dice[0] + 0.05
    assert inverse_error[0] < inverse_error[-1] < 1


def test_a_decoder_learns_the_labels_that_it_is_given():
    folder = train(steps_per_epoch=80, warmup_steps=5, dice_weight=2, **segmenting(2, 1))
    image, labels = (volume.tensor() for volume in phantom(99, spatial_dims=2))
    logits, _ = load_model(folder / "model.pt").network.predict((image / image.max()).repeat(1, 2, 1, 1)).logits()
    found = torch.tensor([0, 2, 1])[logits.argmax(dim=1, keepdim=True)]
    assert LabelDiceMetric(labels=[1, 2])(found, labels).min() > 0.6


@pytest.mark.parametrize("flip_axes", [[], [0]])
def test_a_decoder_learns_from_each_labelled_scan_of_a_batch_that_is_not_mirrored(monkeypatch, flip_axes):
    Path("list.csv").write_text("fixed,moving,moving_label\na.nii.gz,b.nii.gz,b_label.nii.gz\na.nii.gz,c.nii.gz,\n")
    sides, original = [], objective.segmentation_loss

    def watched(logits, label, values, mask):
        counted = label[mask.flatten(1).any(dim=1), 0]
        sides.extend(bool((scan == 4).nonzero()[:, 0].max() < (scan == 5).nonzero()[:, 0].min()) for scan in counted)
        return original(logits, label, values, mask)

    monkeypatch.setattr(objective, "segmentation_loss", watched)
    options = {"batch_size": 4, "dice_weight": 1, "augmentation#flip_axes": flip_axes} | segmenting(4, 5)
    train(datalist="list.csv", **options)
    assert set(sides) == {True}
    with pytest.raises(InputError, match="no training pair with labels on both scans"):
        train(datalist="list.csv", dice_weight=1, output_dir="other")


@pytest.mark.parametrize(("labels", "all_kept"), [((4, 5), True), ((3,), False)])
def test_a_pretrained_decoder_takes_on_other_labels(labels, all_kept):
    first = weights(train(output_dir="first", dice_weight=1, **segmenting(1, 2)))
    folder = train(pretrained="first", learning_rate=1e-9, dice_weight=1, **segmenting(*labels))
    assert load_model(folder / "model.pt").network.architecture["segmented_labels"] == list(labels)
    kept = {
        name
        for name, x in weights(folder).items()
        if x.shape == first[name].shape and x.allclose(first[name], atol=1e-6)
    }
    assert {name for name in first if name.startswith(("encoder", "decoder.merges"))} <= kept
    assert (kept == set(first)) == all_kept


def test_a_decoder_that_gets_no_labels_is_pointed_out(caplog):
    train(epochs=1, **segmenting(1))
    assert "without a --dice_weight" in caplog.text


# Those that are left out need other data, and have tests of their own.
@pytest.mark.parametrize("overlay", [x for x in OVERLAYS if x not in ("general", "keypoints", "multimodal")])
def test_each_overlay_trains(overlay):
    window = {"preprocessing#window": [0, 2000]} if overlay == "lung250m" else {}
    Path("list.csv").write_text(
        "image,label,mask\n" + "".join(f"{s}.nii.gz,{s}_label.nii.gz,{s}_label.nii.gz\n" for s in "abc")
    )
    first = weights(
        train(
            overlay, tiny=False, planning=True, datalist="list.csv", epochs=1, **window, **{"preprocessing#spacing": 4}
        )
    )
    second = weights(
        train(overlay, tiny=False, planning=True, datalist="list.csv", **window, **{"preprocessing#spacing": 4})
    )
    assert not same(first, second)
    assert (
        sitreg(
            "register", "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--model", "out/model.pt", "--output-dir", "r"
        )
        == 0
    )


def test_a_folder_of_unlabelled_scans_of_unlike_shapes_trains_in_batches():
    Path("scans").mkdir()
    for index, name in enumerate("abc"):
        save(f"scans/{name}.nii", 100**index * load(f"{name}.nii.gz")[index:, 2 * index :], affine((2, 2, 2)))
    folder = train(dataset_dir="scans", batch_size=2, num_workers=1)
    assert len(curve(folder, "val_similarity_loss")) == 3
    assert load_model(folder / "model.pt").preprocessing.spacing == 2


def test_listed_pairs_are_validated_on_their_landmarks():
    Path("f.txt").write_text("point\n1\n0 0\n")
    Path("m.txt").write_text("point\n1\n3 4\n")
    Path("list.csv").write_text("fixed,moving,fixed_points,moving_points\na.nii.gz,b.nii.gz,f.txt,m.txt\n")
    assert curve(train(datalist="list.csv"), "val_tre_mm")[0] == pytest.approx(5, abs=0.1)


def test_3d_patches_train_and_prealignment_is_done_once(monkeypatch):
    Path("scans").mkdir()
    for seed in range(2):
        shutil.move(save_phantom(Path(), f"s{seed}", seed), "scans")
    options = {"dataset_dir": "scans", "spatial_dims": 3, "patch_size": 16, "cache_dir": "cache", "epochs": 1}
    first = weights(train("large_scans", **options))
    monkeypatch.delattr(cache, "prealignment")
    monkeypatch.delattr(cache, "prepare_scan")
    assert same(weights(train("large_scans", output_dir="again", **options)), first)


@pytest.mark.parametrize("failing_save", [2, 3])
def test_a_run_that_dies_while_saving_resumes_to_the_same_weights(monkeypatch, failing_save):
    options = {"epochs": 3, "batch_size": 2, "warmup_steps": 2, "planning": True}
    unbroken, saves = train("affine", output_dir="unbroken", **options), []

    def dying(path, state):
        saves.append(path)
        if len(saves) == failing_save:
            raise KeyboardInterrupt
        original(path, state)

    original = checkpoints.write_checkpoint
    monkeypatch.setattr(checkpoints, "write_checkpoint", dying)
    with pytest.raises(KeyboardInterrupt):
        train("affine", **options)
    resumed = train("affine", **options)
    assert same(weights(resumed), weights(unbroken))
    assert load_model(resumed / "model.pt").digest() == load_model(unbroken / "model.pt").digest()


def test_fine_tuning_from_a_runs_folder_starts_from_its_last_weights():
    last = weights(train(output_dir="first"))
    torch.testing.assert_close(weights(train(pretrained="first", learning_rate=1e-9)), last, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "expected"), [("", "CC BY-NC."), ("CC BY-NC.", "CC BY-NC."), ("Ours.", "CC BY-NC. Ours.")]
)
def test_fine_tuning_keeps_the_terms_of_use(terms, expected):
    model = train(output_dir="first", epochs=1, terms="CC BY-NC.") / "model.pt"
    assert load_model(train(pretrained=str(model), epochs=1, terms=terms) / "model.pt").terms == expected


@pytest.mark.parametrize("source", ["out", "out/model.pt"])
def test_fine_tuning_never_replaces_its_source(source):
    before = (train(epochs=1) / "model.pt").read_bytes()
    with pytest.raises(InputError, match="weights that this run starts from"):
        train(pretrained=source, overwrite=True)
    assert Path("out/model.pt").read_bytes() == before


@pytest.mark.parametrize(("interval", "validations"), [(5, 2), (2, 3), (3, 2)])
def test_the_last_epoch_is_validated_once(interval, validations):
    folder = train(epochs=3, val_interval=interval)
    assert len(curve(folder, "val_dice")) == validations
    assert (folder / "model.pt").exists()


def test_an_overwritten_run_leaves_no_model_beside_the_new_checkpoint(monkeypatch):
    train(epochs=1)
    monkeypatch.setattr(RegistrationLoss, "forward", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        train(smoothness=2, overwrite=True)
    assert not Path("out/model.pt").exists()


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"val_datalist": "pairs.csv"}, "validation"),
        ({"loss#similarity#window": 5}, "similarity"),
        ({"optimizer#weight_decay": 0.5}, "weight_decay"),
        ({"loss#smoothness": 50}, "loss#smoothness"),
        ({"loss#dice_weight": 1}, "loss#dice_weight"),
        ({"optimizer#lr": 0.5}, "optimizer#lr"),
        ({"train#dataloader#batch_size": 2}, "train#dataloader#batch_size"),
        ({"train#dataset#transform": {"_target_": "RandGaussianNoised", "keys": "images"}}, "data"),
    ],
)
def test_a_run_does_not_go_on_under_other_settings(change, name):
    Path("pairs.csv").write_text("fixed,moving\na.nii.gz,b.nii.gz\n")
    train(epochs=1)
    with pytest.raises(InputError, match=rf"other settings \({name}\)"):
        train(**change)


def test_fine_tuning_starts_from_the_model():
    start = load_model(FIXTURES / "model_v1.pt").network.state_dict()
    tuned = weights(train(tiny=False, pretrained=str(FIXTURES / "model_v1.pt"), learning_rate=1e-5))
    assert not same(tuned, start)
    torch.testing.assert_close(dict(tuned), dict(start), rtol=0, atol=1e-4)


@pytest.mark.parametrize("poison", [lambda loss: loss * np.nan, lambda loss: loss + np.inf])
def test_a_loss_that_is_not_finite_never_reaches_the_weights(monkeypatch, poison):
    original = RegistrationLoss.forward
    monkeypatch.setattr(RegistrationLoss, "forward", lambda *arguments: poison(original(*arguments)))
    assert same(weights(train(epochs=1)), weights(train(epochs=2)))
    monkeypatch.setattr(trainer, "_MOST_SKIPPED_STEPS", 2)
    with pytest.raises(InputError, match="not finite"):
        train(epochs=3)


def test_another_runs_weights_are_replaced_only_when_asked():
    model = train() / "model.pt"
    before = model.read_bytes()
    train()
    with pytest.raises(InputError, match=r"other settings \(smoothness\)"):
        train(smoothness=2)
    Path("out/checkpoint.pt").unlink()
    with pytest.raises(InputError, match="exists already"):
        train()
    assert model.read_bytes() == before
    assert (train(smoothness=2, overwrite=True) / "model.pt").read_bytes() != before


def test_each_run_gets_a_folder_of_its_own_by_default():
    train(output_dir=None)
    train(output_dir=None, seed=1)
    assert len(list(Path("runs").glob("train-*/model.pt"))) == 2


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"epoch": 3}, "--epoch: the config has no such option; did you mean epochs"),
        ({"network_def#chanels": [4]}, "did you mean channels"),
        ({"epochs": "many"}, "epochs: expected a whole number"),
        ({"precision": "half"}, "precision: expected one of"),
        ({"datalist": "none.csv"}, "none.csv: no such file"),
        ({"dataset_dir": ".", "spatial_dims": 3}, "is 2D, but --spatial_dims is 3"),
        (
            {"train#dataset#data": [{"image": f"{x}.nii.gz"} for x in "ab"], "dice_weight": 1},
            "dice_weight: no training scan has labels",
        ),
        ({"network_def#segmented_labels": [1, 17], "dice_weight": 1}, "no training scan has the label 17"),
        ({"decay_steps": 3}, "learning would stop at step 3 of 4"),
        ({"output_dir": str(ROOT / "bundle/models"), "overwrite": True}, "holds the shipped weights"),
    ],
)
def test_refusals(overrides, cause):
    with pytest.raises(InputError, match=cause):
        train(**overrides)
    assert not Path("out/checkpoint.pt").exists()
    assert {path.suffix for path in (ROOT / "bundle/models").iterdir()} == {".pt", ".txt"}
