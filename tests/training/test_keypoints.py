"""Landmarks as supervision, and excluded regions in training."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import affine, cohort_of, curve, items_in, load, same, save, train, weights
from monai import transforms

from sitreg_monai import InputError
from sitreg_monai.losses import KeypointLoss
from sitreg_monai.ops import identity_grid
from sitreg_monai.transforms import RandFoldFreeDeformd
from sitreg_monai.workflows import Augmentation, Preprocessing, TrainingPairs, pad_collate

pytestmark = pytest.mark.usefixtures("flat")
SIDES = ["moving", "fixed"]
PLACES = {"m": np.array([[-14.0, 9], [12, -11]]), "f": np.array([[-9.0, 13], [15, -6]])}


def dotted_pair():
    """Each landmark lies at the centre of a dot, on two unlike grids."""
    for name, matrix in (
        ("m", affine((-1.2, 1, 1), (0, 0, 12), (28, -27, 0))),
        ("f", affine((1, 1.1, 1), origin=(-30, -33, 0))),
    ):
        world = nib.affines.apply_affine(matrix, np.moveaxis(np.indices((60, 64, 1)), 0, -1))[..., :2]
        dots = sum(np.exp(-np.square(world - place).sum(axis=-1) / 12) for place in PLACES[name])
        save(f"{name}.nii.gz", (0.05 + dots + 0.001 * np.indices(dots.shape)[0]).astype("f4"), matrix)
        np.savetxt(f"{name}.csv", PLACES[name], delimiter=",", header="r,a", comments="")
    Path("dots.csv").write_text("fixed,moving,fixed_points,moving_points\nf.nii.gz,m.nii.gz,f.csv,m.csv\n")


def test_the_loss_is_the_mean_distance_of_the_pairs_that_lie_inside():
    field = identity_grid([9, 12], torch.empty(0)) * torch.tensor([0.5, -0.25]).reshape(2, 1, 1)
    target = torch.tensor([[[2.0, 4], [4, 8], [3, 3], [20, 3], [torch.nan, 0]]])
    source = torch.tensor([[[6.0, 7], [6, 7], [3, 14], [1, 1], [1, 1]]])
    loss = KeypointLoss()(field.requires_grad_(), source, target)
    assert loss.item() == pytest.approx((5 + 1) / 2, abs=1e-3)
    assert torch.autograd.grad(loss, field)[0].isfinite().all()


@pytest.mark.parametrize(
    "steps",
    [
        [],
        [
            transforms.RandAffined(SIDES, prob=1, rotate_range=0.5, translate_range=4),
            transforms.RandFlipd("fixed", 1, 1),
        ],
        [transforms.Rand2DElasticd("image", (14, 14), (0.2, 0.4), prob=1, padding_mode="zeros")],
        [transforms.SomeOf([transforms.RandScaleIntensityd(SIDES, 0.3, 1), RandFoldFreeDeformd("moving", prob=1)], 2)],
    ],
    ids=["own", "affine", "elastic", "nested"],
)
def test_landmarks_stay_on_their_dots_through_every_augmentation_and_patch(steps):
    dotted_pair()
    cohort = cohort_of(items_in("dots.csv"), Preprocessing(spacing=1.0), needs_landmarks=True, transform=steps)
    augmentation = Augmentation(flip_axes=[0, 1], shift=3, rotation=15, scale=0.1, deformation=0.3)
    pairs = TrainingPairs([], spacing=1.0, cohort=cohort, transform=steps, patch_size=52, augmentation=augmentation)
    misses = []
    for item in (pairs[index] for index in range(6)):
        for image, points in zip(item["images"], item["landmarks"], strict=True):
            voxels = identity_grid(list(image.shape), image)[0].movedim(0, -1)
            for point in points[((points > 5) & (points < torch.tensor(image.shape) - 6)).all(dim=1)]:
                near = image * ((voxels - point).norm(dim=-1) < 7)
                mass = (near - 0.8 * near.max()).relu()  # a bent dot's peak stays put, but not its centre of mass
                misses.append(((mass[..., None] * voxels).sum((0, 1)) / mass.sum() - point).norm())
    assert len(misses) > 10
    assert torch.stack(misses).max() < 0.45


def test_a_batch_pads_landmarks_with_nan():
    items = [
        {"images": torch.ones(2, 4, 4), "masks": torch.ones(2, 4, 4), "landmarks": torch.ones(2, n, 2)} for n in (3, 0)
    ]
    assert pad_collate(items)["landmarks"].isnan().flatten(1).sum(dim=1).tolist() == [0, 12]


def test_keypoints_supervise_unless_their_weight_is_0():
    dotted_pair()
    np.savetxt("m.csv", PLACES["f"] + [0, 2.5], delimiter=",", header="r,a", comments="")
    options = {"datalist": "dots.csv", "epochs": 1, "steps_per_epoch": 25, "warmup_steps": 2, "learning_rate": 0.02}
    options["seed"] = 1
    ignored = train(output_dir="ignored", keypoint_weight=0, **options)
    taught = train(keypoint_weight=3.0, **options)
    assert curve(taught, "val_tre_mm")[-1] < curve(ignored, "val_tre_mm")[-1] / 2
    with pytest.raises(InputError, match="keypoint_weight: no training scan has landmarks"):
        train(keypoint_weight=1.0, output_dir="none")


def test_single_scans_need_the_same_landmarks():
    dotted_pair()
    Path("scans.csv").write_text("image,points\nm.nii.gz,m.csv\nf.nii.gz,f.csv\n")
    folders = [train(datalist="scans.csv", keypoint_weight=x, output_dir=f"out{x}", epochs=1) for x in (0, 1)]
    assert not same(*map(weights, folders))
    Path("m.csv").write_text("r,a\n1,2\n")
    with pytest.raises(InputError, match=r"m\.csv: has 1 points, but f\.csv has 2"):
        train(datalist="scans.csv", keypoint_weight=1)


def test_an_excluded_region_is_masked_in_training():
    save("lesion.nii.gz", (load("b_label.nii.gz") == 3).astype("u1"), nib.load("b.nii.gz").affine)
    shares = []
    for lesion in ("", "lesion.nii.gz"):
        data = [{"fixed": "a.nii.gz", "moving": "b.nii.gz", "moving_exclude": lesion}]
        cohort = cohort_of(data)
        shares.append(TrainingPairs([], spacing=4.0, cohort=cohort)[0]["moving_mask"].sum().item())
    assert shares[0] - shares[1] == pytest.approx(load("lesion.nii.gz").sum(), rel=0.1)
