"""The small parts of training, each against its closed form."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import TINY, load, workflow
from ignite.engine import Engine

from sitreg_monai.io.subjects import Subject
from sitreg_monai.training.lists import subjects_of
from sitreg_monai.training.splits import split_by_rows
from sitreg_monai.workflows import Muon, WarmupCosineHandler, pad_collate


def test_the_rate_rises_and_then_follows_a_cosine():
    optimizer, rates = torch.optim.SGD([torch.zeros(1)], 2.0), []
    engine = Engine(lambda *_: rates.append(optimizer.param_groups[0]["lr"]))
    WarmupCosineHandler(optimizer, warmup_steps=3, decay_steps=6).attach(engine)
    engine.run(range(6))
    assert rates == pytest.approx([2 / 3, 2 / 3 * (1 + 3**0.5 / 2), 1.5, 1, 0.5, 1 - 3**0.5 / 2])


def test_muon_decays_a_convolution_and_steps_along_its_orthogonalised_gradient():
    weight = torch.nn.Parameter(torch.ones(6, 6, 1, 1))
    weight.grad = torch.diag(torch.arange(1.0, 7))[..., None, None]
    Muon([weight], lr=0.1, weight_decay=2).step()
    assert weight[0, 1].item() == pytest.approx(0.8)
    assert (0.8 - weight[..., 0, 0].diag()).tolist() == pytest.approx([0.1 * 0.2 * 6**0.5] * 6, rel=0.35)


def test_held_out_scans_are_not_trained_on():
    rows = [Subject(Path(f"{number}.nii")) for number in range(20)]
    training, pairs = split_by_rows(rows, 3)
    assert (len(training), len(pairs)) == (17, 3)
    assert {*training, *subjects_of(pairs)} == set(rows)


def test_padding_continues_the_images_and_is_masked_out():
    batch = pad_collate([{"images": torch.full((2, 3, size), 5.0), "masks": torch.ones(2, 3, size)} for size in (2, 4)])
    assert (batch["images"] == 5).all()
    assert batch["masks"][0, 0, 0].tolist() == [1, 1, 0, 0]


@pytest.mark.slow
def test_label_volumes_are_the_training_scans_means_in_working_voxels(flat):
    Path("pairs.csv").write_text(
        "fixed,moving,fixed_label,moving_label\n" + "a.nii.gz,b.nii.gz,a_label.nii.gz,b_label.nii.gz\n"
    )
    options = {"datalist": "pairs.csv", "val_datalist": "pairs.csv", "preprocessing#spacing": 1.0, "patch_size": 16}
    options |= {"dice_weight": 1.0, "loss#label_volumes": "$@train#dataset.label_volumes()"}
    run = workflow("train", spatial_dims=2, epochs=1, steps_per_epoch=1, output_dir="out", **TINY, **options)
    pixel = np.prod(nib.load("a.nii.gz").header.get_zooms()[:2])
    areas = pixel * np.mean([np.bincount(load(f"{name}_label.nii.gz").astype(int).ravel()) for name in "ab"], axis=0)
    assert areas[1:].max() > 600
    expected = {label: max(area, 300) for label, area in enumerate(areas) if label}
    assert run.parser.get_parsed_content("loss").label_volumes == pytest.approx(expected, abs=1)
