"""Registerd, and MONAI's Invertd on each of our transforms."""

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import affine, load, save, smooth
from monai.data import DataLoader, Dataset, MetaTensor, decollate_batch
from monai.transforms import Compose, Flipd, Invertd, LoadImaged
from torch.testing import assert_close

from sitreg_monai import InputError, register, transforms
from sitreg_monai.metrics.overlap import dice_scores
from sitreg_monai.ops import identity_grid

AFFINE = torch.from_numpy(affine((1, 2, 3), (10, 20, 30), (5, 6, 7)))
INNER = (..., slice(6, -6), slice(6, -6))
ROW = {"fixed": "a.nii.gz", "moving": "small.nii", "moving_label": "small_label.nii"}


@pytest.fixture
def scans(flat):
    """A moving scan on a grid of its own."""
    matrix = nib.load("b.nii.gz").affine @ affine((-1, 1, 1), origin=(38, 2, 0))
    for ending in ("", "_label"):
        save(f"small{ending}.nii", load(f"b{ending}.nii.gz")[38:0:-1, 2:], matrix)


@pytest.mark.parametrize(
    "transform",
    [
        transforms.WarpImaged("image", "field"),
        transforms.RandFoldFreeDeformd("image", 1.0, level=3),
        transforms.RandFoldFreeDeformd("image", 0.0),
        transforms.SplineUpsampled("image", 2),
    ],
    ids=lambda transform: type(transform).__name__,
)
def test_invertd_brings_a_prediction_back(transform):
    ramp = MetaTensor(identity_grid([32, 28], torch.empty(0))[0], affine=AFFINE)
    pipeline = Compose([transform, Flipd("image", 0)]).set_random_state(0)
    sample = pipeline({"image": ramp, "field": smooth(2, (32, 28), 1.5)[0]})
    sample["pred"] = sample["image"].clone()
    back = Invertd("pred", pipeline, "image", nearest_interp=False)(sample)["pred"]
    assert_close(back.as_tensor()[INNER], ramp.as_tensor()[INNER], rtol=0, atol=0.25)
    assert_close(back.affine, AFFINE)
    assert not back.applied_operations
    assert not ramp.applied_operations


def test_a_warped_image_gets_the_fixed_images_affine_and_goes_back_to_its_own():
    moving = MetaTensor(smooth(1, (32, 28))[0], affine=torch.from_numpy(affine((2, 2, 2))))
    fixed = MetaTensor(torch.zeros(1, 32, 28), affine=AFFINE)
    item = {"moving": moving, "label": (moving > 0).float(), "fixed": fixed, "field": smooth(2, (32, 28))[0]}
    transform = transforms.WarpImaged("moving", "field", label_keys="label", fixed_key="fixed")
    result = transform(item)
    assert_close(result["moving"].affine, AFFINE)
    assert_close(result["label"].affine, AFFINE)
    assert_close(transform.inverse(result)["moving"].affine, moving.affine)
    with pytest.raises(ValueError, match="fixed_key"):
        transform({**item, "fixed": fixed[:, 1:]})


def test_array_transforms_have_inverses_too():
    field = MetaTensor(smooth(2, (32, 28), 1.0)[0], affine=AFFINE)
    for transform in (transforms.InvertField(), transforms.RandFoldFreeDeform(1.0), transforms.SplineUpsample(3)):
        there = transform(field)
        assert there.shape != field.shape or (there - field).abs().max() > 0.3
        assert (transform.inverse(there) - field)[INNER].abs().mean() < 0.04


@pytest.mark.usefixtures("scans")
@pytest.mark.parametrize("loaded", [False, True])
def test_registerd_puts_moving_and_its_labels_on_the_fixed_grid(loaded):
    item = LoadImaged(list(ROW), ensure_channel_first=True)(ROW) if loaded else ROW
    result, expected = (
        transforms.Registerd("moving", "fixed", preset="fast")(item),
        register("a.nii.gz", "small.nii", preset="fast"),
    )
    np.testing.assert_allclose(result["moving"], expected.warped, atol=0.01)
    np.testing.assert_array_equal(result["moving_label"], expected.apply("small_label.nii", labels=True))
    np.testing.assert_allclose(result["moving_label"].affine, nib.load("a.nii.gz").affine)


@pytest.mark.usefixtures("scans")
def test_invertd_takes_a_batch_of_predictions_back_through_registerd():
    pipeline = Compose([LoadImaged(list(ROW), ensure_channel_first=True), transforms.Registerd(preset="fast")])
    for sample in decollate_batch(next(iter(DataLoader(Dataset([ROW, ROW], pipeline), batch_size=2)))):
        sample["pred"] = MetaTensor(torch.from_numpy(load("a_label.nii.gz"))[None].float())
        back = Invertd("pred", pipeline, "moving")(sample)["pred"]
        np.testing.assert_allclose(back.affine, nib.load("small.nii").affine)
        assert back.unique().tolist() == list(range(7))
        assert dice_scores(back[0].numpy(), load("small_label.nii"), range(1, 7)).mean() > 0.85


@pytest.mark.usefixtures("scans")
def test_invertd_takes_a_prediction_in_bfloat16_back_through_registerd():
    pipeline = Compose([LoadImaged(list(ROW), ensure_channel_first=True), transforms.Registerd(preset="fast")])
    sample = pipeline(ROW)
    labels = MetaTensor(torch.from_numpy(load("a_label.nii.gz"))[None].float())
    invert = Invertd("pred", pipeline, "moving")
    exact, rounded = (invert({**sample, "pred": x})["pred"] for x in (labels.clone(), labels.bfloat16()))
    assert rounded.dtype == torch.bfloat16
    assert_close(rounded.as_tensor().float(), exact.as_tensor())


def test_registerd_checks_its_options_at_once():
    with pytest.raises(InputError, match="preset"):
        transforms.Registerd(preset="slow")
