"""MONAI's loaders, transforms and metrics in the training workflow, at MONAI's usual ids."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import (
    PHANTOM_PAIRS,
    ROOT,
    TINY,
    curve,
    load,
    overlay,
    pair_rows,
    randomise,
    same,
    save,
    sitreg,
    smooth,
    train,
    weights,
    workflow,
)
from ignite.metrics import Average
from monai.bundle import create_workflow
from monai.fl.client import MonaiAlgo
from monai.fl.utils.exchange_object import ExchangeObject

import sitreg_monai
from sitreg_monai import InputError, InputWarning, load_model
from sitreg_monai.losses import RegistrationLoss
from sitreg_monai.networks import Prediction, SITReg
from sitreg_monai.training.objective import Objective, PredictionInferer

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("flat")]
SUBJECTS = [{"image": f"{name}.nii.gz", "label": f"{name}_label.nii.gz"} for name in "abc"]
SIDES = ["fixed", "moving"]


def built(*overlays, **overrides):
    files = [str(ROOT / "configs/train.json"), *map(str, overlays)]
    settings = {"spatial_dims": 2, "epochs": 1, "steps_per_epoch": 2, "output_dir": "out", **TINY}
    settings |= {"augmentation_strength": 0, "compare": False}
    return create_workflow(
        config_file=files, logging_file=False, **settings | {"train#dataset#data": SUBJECTS} | overrides
    )


def adding(*transforms, to=("train", "validate")):
    return overlay({f"+{part}#preprocessing#transforms": list(transforms) for part in to})


def inverting(keys):
    return {"_target_": "Lambdad", "keys": keys, "func": "$lambda x: -x"}


def test_items_have_the_lists_columns_and_go_through_load_imaged():
    flow = built()
    loaded = flow.train_preprocessing(pair_rows("ab")[0])
    assert type(flow.train_preprocessing.transforms[0]).__name__ == "LoadImaged"
    np.testing.assert_array_equal(loaded["moving_label"][0], load("b_label.nii.gz"))
    item = flow.train_dataset[0]
    assert torch.equal(item["images"], torch.cat([item["moving"], item["fixed"]]))
    assert torch.equal(item["labels"][1:], item["fixed_label"])


@pytest.mark.parametrize("reader", ["NibabelReader", "ITKReader"])
def test_monais_readers_give_the_same_pairs(reader):
    ours, theirs = built(), built(**{"train#preprocessing#transforms#0#reader": reader})
    torch.testing.assert_close(theirs.train_dataset[0]["images"], ours.train_dataset[0]["images"], rtol=0, atol=1e-4)


@pytest.mark.parametrize("keys", [SIDES, "image"])
def test_a_deterministic_transform_runs_before_the_cache_and_counts_in_its_key(keys, monkeypatch):
    shared = {"cache_dir": "cache", "planning": False}  # a plan looks at some scans afresh
    plain = built(**shared).train_dataset[0]["images"]
    changed = built(adding(inverting(keys)), output_dir="other", **shared).train_dataset[0]["images"]
    assert changed[:, 0, 0].min() > 0.9 > plain[:, 0, 0].max()
    monkeypatch.setattr("monai.transforms.Lambdad.__call__", None)
    assert torch.equal(built(adding(inverting(keys)), **shared).train_dataset[0]["images"], changed)


def test_a_lambda_that_refers_to_an_id_is_cached_by_that_ids_value():
    step = {"_target_": "Lambdad", "keys": SIDES, "func": "$lambda x: x * @sign"}
    corners = [built(adding(step), sign=sign).train_dataset[0]["fixed"][0, 0, 0] for sign in (1, -1)]
    assert corners[0] < 0.1 < 0.9 < corners[1]


def test_a_transform_of_one_side_changes_that_side_alone():
    for index in range(3):
        item = built(adding(inverting("moving"))).train_dataset[index]
        assert item["fixed"][0, 0, 0] < 0.1 < 0.9 < item["moving"][0, 0, 0]


def test_a_transform_that_resamples_sets_the_working_grid():
    coarse = {"_target_": "Spacingd", "keys": SIDES, "pixdim": [8, 8]}
    assert built(adding(coarse)).train_dataset.spacing == 8


@pytest.mark.parametrize("keys", [SIDES, "image", "images"])
def test_a_random_transform_runs_on_each_sample_and_can_be_repeated(keys):
    noise = {"_target_": "RandGaussianNoised", "keys": keys, "prob": 1.0, "std": 0.2, "sample_std": False}
    plain, noisy = built().train_dataset, built(**{"train#dataset#transform": noise}).train_dataset
    added = [noisy[index]["images"] - plain[index]["images"] for index in (0, 1, 0)]
    assert added[0].std().item() == pytest.approx(0.2, abs=0.02)
    assert torch.equal(added[0], added[2])
    assert not torch.equal(added[0][:, :9, :9], added[1][:, :9, :9])


def test_labels_and_masks_follow_a_spatial_transform_that_names_only_the_images():
    flip = {"_target_": "RandFlipd", "keys": SIDES, "prob": 1.0, "spatial_axis": 0}
    plain, flipped = built().train_dataset[0], built(adding(flip, to=["train"])).train_dataset[0]
    for key in ("images", "labels", "masks"):
        assert torch.equal(flipped[key], plain[key].flip(1))
    assert not flipped["segmentable"].any()


def test_a_failing_transform_is_named_with_its_file():
    with pytest.raises(InputError, match=r"\.nii\.gz: ScaleIntensityd failed.*t2"):
        train(adding({"_target_": "ScaleIntensityd", "keys": "t2"}))


def test_a_model_is_refused_without_its_transforms():
    model = train(adding(inverting(SIDES)), epochs=1) / "model.pt"
    with pytest.warns(InputWarning, match="had been through Lambdad"):
        load_model(model)
    options = {"checkpoint": str(model), "dataset#data": pair_rows("ab")}
    workflow("inference", overlay({"+preprocessing#transforms": [inverting(SIDES)]}), output_dir="with", **options)
    assert "Lambdad" not in str(json.loads(Path("with/ab/metrics.json").read_text())["warnings"])
    with pytest.raises(InputError, match="Lambdad"):
        workflow("inference", output_dir="without", **options)


def test_validation_without_the_trainings_transforms_is_pointed_out(caplog):
    built(adding(inverting(SIDES), to=["train"])).train_dataset  # noqa: B018
    assert "adds other deterministic transforms" in caplog.text


def test_monais_metrics_and_postprocessing_score_training_and_validation():
    def metric(name, **options):
        return {"_target_": name, "output_transform": "$from_engine(['pred', 'label'])", **options}

    one_hot = [{"_target_": "AsDiscreted", "keys": ["pred", "label"], "to_onehot": 7}]
    overrides = {
        "train#postprocessing#transforms": one_hot,
        "train#key_metric": {"train_dice": metric("MeanDice", include_background=False)},
        "validate#postprocessing#transforms": one_hot,
        "validate#additional_metrics": {"monai_dice": metric("MeanDice", include_background=False)},
    }
    folder = train(**overrides)
    assert curve(folder, "monai_dice") == pytest.approx(curve(folder, "val_dice"), abs=1e-5)
    assert [0.2 < dice < 1 for dice in curve(folder, "train_dice")] == [True, True]


@pytest.mark.parametrize(("name", "best"), [("rising_dice", 3), ("rising_error", 1)])
def test_the_key_metric_chooses_the_model(name, best):
    epochs = iter(np.repeat(range(4), PHANTOM_PAIRS).tolist())
    folder = train(epochs=3, **{"validate#key_metric": {name: Average(lambda _: next(epochs))}})
    assert load_model(folder / "model.pt").scores[name] == best


def test_workflow_properties_take_effect():
    flow = built()
    flow.train_dataset_data, flow.val_dataset_data, flow.max_epochs = pair_rows("ab", "bc"), pair_rows("ca"), 3
    flow.initialize()
    flow.run()
    assert (len(flow.train_dataset.groups), len(flow.val_dataset), flow.trainer.state.epoch) == (2, 1, 3)
    assert flow.val_dataset.groups[0][1].cached.name == "c.nii.gz"


def test_a_yaml_overlay_means_what_its_json_does():
    Path("more.yaml").write_text("smoothness: 7\n+augmentation:\n  shift: 2\n")
    as_json = overlay({"smoothness": 7, "+augmentation": {"shift": 2}})
    runs = [weights(train(*files, output_dir=f"o{i}")) for i, files in enumerate([[Path("more.yaml")], [as_json], []])]
    assert [same(runs[0], other) for other in runs[1:]] == [True, False]


def test_monais_similarity_loss_trains():
    folder = train(steps_per_epoch=10, **{"loss#similarity": {"_target_": "GlobalMutualInformationLoss"}})
    assert np.isfinite(curve(folder, "loss")).all()


@pytest.mark.parametrize(("prealign", "spacing"), [("centre", 4), ("none", 5), ("affine", 8), ("centre", 16)])
def test_training_validation_and_registration_show_the_network_the_same(prealign, spacing):
    save("b.nii.gz", load("b.nii.gz")[3:], nib.load("b.nii.gz").affine)
    rows = [{"fixed": "a.nii.gz", "moving": "b.nii.gz"}]
    data = rows if prealign == "affine" else [{"image": "a.nii.gz"}, {"image": "b.nii.gz"}]
    settings = {"preprocessing#prealign": prealign, "preprocessing#spacing": spacing}
    flow = built(**settings, **{"train#dataset#data": data, "validate#dataset#data": rows})
    seen = []

    class Watcher(torch.nn.Module):
        def forward(self, pair):
            seen.append(pair[0])
            return torch.zeros_like(pair)

    sitreg_monai.register("a.nii.gz", "b.nii.gz", model=Watcher(), prealign=prealign, spacing=spacing)
    assert torch.equal(seen[0], flow.val_dataset[0]["images"])
    assert any(
        torch.equal(seen[0], pair)
        for pair in (flow.train_dataset[0]["images"], flow.train_dataset[0]["images"].flip(0))
    )


def write_nnunet_folder():
    for folder in ("imagesTr", "labelsTr"):
        Path("data", folder).mkdir(parents=True)
    for name in "abc":
        matrix, first = nib.load(f"{name}.nii.gz").affine, load(f"{name}.nii.gz")
        for channel, values in enumerate((first, (first - 700) ** 2)):
            save(f"data/imagesTr/{name}_{channel:04}.nii.gz", values, matrix)
        save(f"data/labelsTr/{name}.nii.gz", load(f"{name}_label.nii.gz"), matrix)
    Path("data/dataset.json").write_text(json.dumps({"channel_names": {"0": "T1", "1": "T2"}, "numTraining": 3}))


def test_two_channels_train_from_an_nnunet_folder_and_register_from_a_list():
    write_nnunet_folder()
    with pytest.raises(InputError, match=r"has 2 channels.*in_channels"):
        train(dataset_dir="data", **{"network_def#in_channels": 1})
    model = train(dataset_dir="data", planning=True) / "model.pt"
    cells = [";".join(f"data/imagesTr/{name}_000{i}.nii.gz" for i in order) for name in "ab" for order in ("01", "00")]
    Path("pairs.csv").write_text(f"id,fixed,moving\nboth,{cells[0]},{cells[2]}\nfirst,{cells[1]},{cells[3]}\n")
    assert sitreg("register", "--pairs", "pairs.csv", "--model", model, "--output-dir", "cli") == 0
    workflow("inference", datalist="pairs.csv", checkpoint=str(model), output_dir="flow")
    np.testing.assert_array_equal(load("flow/both/forward.nii.gz"), load("cli/both/forward.nii.gz"))
    assert not np.allclose(load("cli/first/forward.nii.gz"), load("cli/both/forward.nii.gz"), atol=1e-4)
    assert load("cli/both/warped.nii.gz").shape == (40, 48, 1, 2)


def test_the_round_trip_goes_from_a_to_b_to_c_and_back():
    """Each scan is a constant, which names it. The three maps close only in this order, as they do not commute."""
    a_to_b, b_to_c = np.array([[1, 0.1], [0, 1]]), np.array([[1, 0], [0.1, 1]])
    maps = {(0, 1): a_to_b, (1, 2): b_to_c, (2, 0): np.linalg.inv(b_to_c @ a_to_b)}
    offsets = np.indices((21, 21)) - 10.0

    def inferer(images, _):
        moving, fixed = images[0, :, 0, 0].int().tolist()
        field = torch.from_numpy(np.einsum("ij,j...->i...", maps[fixed, moving] - np.eye(2), offsets))[None].float()
        return Prediction.of_fields(field, -field)

    masks = torch.nn.functional.pad(torch.ones(1, 3, 11, 11), [5] * 4)
    batch = {"images": torch.arange(3.0).reshape(1, 3, 1, 1).expand(1, 3, 21, 21), "masks": masks}

    def penalty():
        losses = [Objective(SITReg(2), inferer, RegistrationLoss(), weight)(batch)[0] for weight in (1e6, 1e-9)]
        return (losses[0] - losses[1]).item() / 1e6

    assert penalty() < 1e-9
    maps[2, 0] = np.linalg.inv(a_to_b @ b_to_c)
    assert penalty() > 1e-3


def test_the_federated_client_trains_and_evaluates():
    torch.manual_seed(0)
    sitreg_monai.save_model(SITReg(2, channels=[6, 8, 8], head_channels=[0, 8, 8]), "start.pt")
    client = MonaiAlgo(
        str(ROOT),
        train_kwargs={
            "spatial_dims": 2,
            "steps_per_epoch": 30,
            "warmup_steps": 2,
            "decay_steps": 120,
            "output_dir": "site",
            **TINY,
        },
        eval_kwargs={"checkpoint": "start.pt", "output_dir": "scores"},
        send_weight_diff=False,
    )
    client.initialize()
    shared = ExchangeObject(weights=load_model("start.pt").network.state_dict())
    before = client.evaluate(shared).metrics["val_dice"]
    for _ in range(3):
        client.train(shared)
        shared = client.get_weights()
    assert client.trainer.state.iteration == 90
    assert client.evaluate(shared).metrics["val_dice"] > before + 0.01
    assert [path.parent.name for path in Path().glob("*/model.pt")] == ["site"]


def test_training_does_not_regularise_the_affine_stage():
    network = randomise(SITReg(2, channels=(4, 8), head_channels=(8, 8), affine_channels=8))
    for head in network.heads:
        head.comparison.output.weight.data.zero_()
    batch = {"images": smooth(2, (33, 26)), "masks": torch.ones(1, 2, 33, 26)}
    (supple, (field, _)), (stiff, _) = (
        Objective(network, PredictionInferer("float32"), RegistrationLoss(smoothness=weight), 0)(batch)
        for weight in (0, 1e3)
    )
    assert field.diff(dim=2).abs().max() > 0.01
    assert stiff == supple
