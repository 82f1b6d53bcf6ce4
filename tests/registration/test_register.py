import json

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import FIXTURES, affine, dice, load
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform
from PIL import Image
from scipy import ndimage

from sitreg_monai import InputError, InputWarning, Registration, load_model, ops, register, save_result
from sitreg_monai.geometry import Deformation
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.images import read_labels
from sitreg_monai.io.lists import read_pairs
from sitreg_monai.io.models import Preprocessing
from sitreg_monai.metrics.regularity import sampled_determinants
from sitreg_monai.registration.pair.halves import Halves
from sitreg_monai.registration.pair.preparation import prepare_scan
from sitreg_monai.registration.stages.precise import Precise
from sitreg_monai.registration.stages.stage import Alignment
from sitreg_monai.training.phantoms import phantom

MODEL = FIXTURES / "model_v1.pt"
POINTS = np.random.default_rng(0).uniform(-45, 45, (200, 3))


def image(volume, change=lambda values: values):
    return nib.Nifti1Image(change(volume.values.copy()), volume.grid.stored_affine)


@pytest.fixture(scope="module")
def slices():
    (fixed, fixed_label), (moving, moving_label) = phantom(3, 2), phantom(4, 2)

    def score(change=lambda values: values, **options):
        return dice(register(image(fixed), image(moving, change), **options), image(fixed_label), image(moving_label))

    return score


def test_oblique_phantoms_match_without_folding(oblique):
    record = json.loads((oblique / "result/metrics.json").read_text())
    assert record["dice"] > 0.8
    assert record["folding_percent"] == 0
    assert sampled_determinants(Registration.load(oblique / "result").deformation, POINTS).min() > 0


def test_swapping_the_files_swaps_the_fields(oblique):
    swapped, original = (
        register(oblique / "moving.nii.gz", oblique / "fixed.nii.gz"),
        Registration.load(oblique / "result"),
    )
    assert np.abs(original.forward.displacements).max() > 5
    np.testing.assert_allclose(swapped.inverse.displacements, original.forward.displacements, atol=1e-3)
    np.testing.assert_allclose(swapped.forward.displacements, original.inverse.displacements, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        *({"prealign": kind} for kind in ("none", "centre", "rigid")),
        *({"similarity": name} for name in ("mi", "mind", "correlation")),
        {"preset": "fast", "fixed_mask": "a_label.nii.gz"},
        {"model": MODEL},
        {"model": MODEL, "variant": "standard", "precision": "bfloat16"},
        {"model": MODEL, "refine": True, "prealign": "affine"},
    ],
    ids=str,
)
def test_every_option_is_symmetric(flat, options):
    mirrored = {key.replace("fixed", "moving"): value for key, value in options.items()}
    one, other = register("a.nii.gz", "b.nii.gz", **options), register("b.nii.gz", "a.nii.gz", **mirrored)
    assert np.abs(one.forward.displacements).max() > 0.1
    np.testing.assert_allclose(one.forward.displacements, other.inverse.displacements, atol=1e-3)


def test_the_order_of_the_stored_axes_does_not_matter(oblique):
    moving = nib.load(oblique / "moving.nii.gz")
    lia = moving.as_reoriented(ornt_transform(io_orientation(moving.affine), axcodes2ornt("LIA")))
    stored = nib.Nifti1Image.from_bytes(lia.to_bytes())
    expected = Registration.load(oblique / "result").apply_to_points(POINTS)
    np.testing.assert_allclose(register(oblique / "fixed.nii.gz", stored).apply_to_points(POINTS), expected, atol=0.02)


@pytest.mark.parametrize("similarity", ["auto", "mi"])
def test_an_image_against_itself_gives_the_identity(flat, each_path, similarity):
    assert np.abs(register("a.nii.gz", "a.nii.gz", similarity=similarity).forward.displacements).max() < 1e-3


def test_a_known_pose_is_recovered_from_far_away():
    pose = affine((1.05, 0.97, 1), (12, -10, 18), (6, -4, 5))
    upright, posed = phantom(3)[0], phantom(3, pose=Deformation.from_matrix(pose))[0]
    far = nib.Nifti1Image(posed.values, affine(origin=(900, 0, -700)) @ posed.grid.affine)
    found = register(image(upright), far, preset="fast").apply_to_points(POINTS + [900, 0, -700])
    assert (
        np.linalg.norm(found - Deformation.from_matrix(pose).map_points(POINTS), axis=1).mean() < 1
    )  # voxels are 4 mm


def with_hot_voxels(values):
    values[[3, 20], [5, 25]] = 1e8
    return values


def with_ct_padding(values):
    values = 1000 * values / values.max() - 1000
    values[:2], values[:, -3:] = -32768, -32768
    return values


@pytest.mark.parametrize("change", [with_hot_voxels, with_ct_padding, lambda values: 1e-9 * values])
def test_intensity_scaling_is_robust(slices, change):
    assert slices(change) > slices() - 0.03 > 0.75


def test_a_background_of_air_is_not_taken_for_padding():
    body = phantom(3, 2)[1]
    hounsfield = Volume(np.where(body.values, 40.0 * body.values, -1000), body.grid)
    assert prepare_scan(hounsfield, None, Preprocessing()).mask is None
    hounsfield.values[:4] = -3024
    assert prepare_scan(hounsfield, None, Preprocessing()).mask[0, 0, :, 0].tolist() == [0] * 4 + [1] * 36


def test_nan_voxels_are_masked_with_a_warning(slices):
    with pytest.warns(InputWarning, match="NaN"):
        assert slices(lambda values: np.where(np.indices(values.shape)[0] < 3, np.nan, values)) > slices() - 0.03


@pytest.mark.parametrize("variant", ["complete", "standard"])
def test_a_network_that_gives_nan_is_an_error(flat, variant):
    network = load_model(MODEL).network
    next(network.parameters()).data.fill_(torch.nan)
    with pytest.raises(
        InputError, match=r"a\.nii\.gz and b\.nii\.gz: values that are not finite came out of the network"
    ):
        register("a.nii.gz", "b.nii.gz", model=network, variant=variant)


def test_an_alignment_that_gives_nan_is_an_error(flat, monkeypatch):
    lost = Deformation.from_matrix([[1, 0, np.nan], [0, 1, 0], [0, 0, 1]])
    monkeypatch.setattr(Precise, "__call__", lambda *_: Alignment(Halves(lost, lost)))
    with pytest.raises(InputError, match="not finite came out of the alignment"):
        register("a.nii.gz", "b.nii.gz", linear_only=True)


def test_an_optimisation_that_gives_nan_is_an_error(flat, monkeypatch):
    monkeypatch.setattr("sitreg_monai.registration.splines.fit._DAMPING", np.nan)
    with pytest.raises(InputError, match="not finite came out of the optimisation"):
        register("a.nii.gz", "b.nii.gz")


def test_the_warped_image_has_no_nan(flat):
    holed = nib.load("b.nii.gz")
    holed = nib.Nifti1Image(np.where(load("b_label.nii.gz") == 6, np.nan, holed.get_fdata()), holed.affine)
    with pytest.warns(InputWarning, match="NaN"):
        assert register("a.nii.gz", holed).warped.isfinite().all()


def test_a_bare_network_serves_as_a_model(flat):
    loaded, bare = (register("a.nii.gz", "b.nii.gz", model=model) for model in (MODEL, load_model(MODEL).network))
    assert torch.equal(loaded.forward.field, bare.forward.field)


@pytest.mark.parametrize("similarity", ["auto", "mi", "mind"])
def test_unlike_contrasts_are_bridged(slices, similarity):
    assert slices(lambda values: np.cos(3 * values / values.max()), similarity=similarity) > slices() - 0.05


def test_every_colour_counts(flat):
    """The red and the green of these pictures cancel in grey."""
    for name in "ab":
        values = load(f"{name}.nii.gz").T / load(f"{name}.nii.gz").max()
        colours = np.stack([250 * values, 200 - 250 * values * 0.299 / 0.587, 0 * values + 90], axis=-1)
        Image.fromarray(colours.round().astype(np.uint8)).save(f"{name}.png")
        Image.fromarray(load(f"{name}_label.nii.gz").T.astype(np.uint8)).save(f"{name}_label.png")
    registration = register("a.png", "b.png")
    assert registration.warped.shape[0] == 3
    assert dice(registration, nib.load("a_label.nii.gz"), "b_label.png") > 0.8


def test_the_plain_path_finds_what_the_kernels_find(flat):
    fused = register("a.nii.gz", "b.nii.gz").forward.field
    with ops.plain_pytorch():
        assert (register("a.nii.gz", "b.nii.gz").forward.field - fused).abs().mean() < 0.03 < fused.abs().mean()


def test_what_lies_outside_a_mask_does_not_matter(flat):
    a, inside = nib.load("a.nii.gz"), ndimage.binary_dilation(load("a_label.nii.gz"), iterations=2)
    noisy = nib.Nifti1Image(np.where(inside, a.get_fdata(), 1e4 * np.random.default_rng(0).random(a.shape)), a.affine)
    mask = nib.Nifti1Image(inside.astype(np.uint8), a.affine)
    clean, disturbed = (register(x, "b.nii.gz", fixed_mask=mask).forward.displacements for x in (a, noisy))
    assert np.abs(clean - disturbed)[inside].mean() < 0.1


def test_more_smoothness_gives_a_smoother_field(flat):
    rough, smooth = (register("a.nii.gz", "b.nii.gz", smoothness=s).forward.displacements for s in (0.3, 10))
    assert np.diff(smooth, 2, axis=0).std() < 0.5 * np.diff(rough, 2, axis=0).std()


def test_labels_keep_their_values_and_a_blob_keeps_its_landmark(oblique):
    registration, moving = Registration.load(oblique / "result"), nib.load(oblique / "moving_label.nii.gz")
    labels = nib.Nifti1Image(np.asanyarray(moving.dataobj) * np.int64(2**24 + 1), moving.affine, dtype=np.int64)
    assert registration.apply(labels, labels=True).unique().tolist() == [i * (2**24 + 1) for i in range(7)]

    centre = np.array([12.0, -20, 9])
    fine = affine(origin=centre - 20)
    blob = nib.Nifti1Image(np.exp(-((np.indices((41,) * 3) - 20.0) ** 2).sum(0) / 50), fine)
    for inverse in (False, True):
        moved = registration.apply(blob, inverse=inverse)
        found = moved.affine.numpy() @ [*ndimage.center_of_mass(moved[0].numpy()), 1]
        assert (
            np.linalg.norm(found[:3] - registration.apply_to_points([centre], inverse=inverse)) < 1.25
        )  # a quarter voxel


def test_a_result_is_saved_only_where_nothing_is_lost(flat):
    with torch.inference_mode():
        registration = register("a.nii.gz", "b.nii.gz")
    save_result(registration, "out")
    np.testing.assert_array_equal(load("out/warped.nii.gz"), registration.warped[0])
    assert torch.equal(Registration.load("out").forward.field, registration.forward.field)
    for write in (lambda: save_result(registration, "out"), lambda: registration.save("out/transform.npz")):
        with pytest.raises(InputError, match="exists already"):
            write()


def test_a_scan_unlike_the_models_causes_a_warning(flat):
    small = [nib.Nifti1Image(load(name), np.eye(4)) for name in ("a.nii.gz", "b.nii.gz")]
    with pytest.warns(InputWarning) as caught:
        register(*small, model=MODEL)
    assert all(topic in " ".join(str(w.message) for w in caught) for topic in ("its voxels of 1×1", "field of view"))


@pytest.mark.parametrize("option", ["prealign", "preset", "similarity", "smoothness", "device", "precision", "model"])
def test_an_unknown_option_value_is_named(flat, option):
    with pytest.raises(InputError, match="nonsense"):
        register("a.nii.gz", "b.nii.gz", **{option: "nonsense"})


@pytest.mark.parametrize(("model", "least"), [(None, 0.79), ("hippocampus", 0.81)])
@pytest.mark.slow
def test_real_hippocampi(data, model, least):
    """The affine start alone stays below both floors."""
    scores = [
        dice(register(pair.fixed.image, pair.moving.image, model=model), nib.load(pair.fixed.label), pair.moving.label)
        for pair in read_pairs(data / "hippocampus/val_pairs.csv")[:5]
    ]
    assert np.mean(scores) > least


def test_real_2d_heads_of_unlike_contrast_get_the_same_answer_from_both_similarities(data):
    fixed, moving, mask = (data / f"head_2d/CT_2D_head_{name}.mha" for name in ("fixed", "moving", "fixed_mask"))
    first, second = (register(fixed, moving, similarity=name).forward.displacements for name in ("correlation", "mi"))
    inside = read_labels(mask).values != 0
    motion, disagreement = (np.linalg.norm(field[inside], axis=-1).mean() for field in (first, first - second))
    # The true motion is not known. Its bound only rules out two results that agree because neither moves anything.
    assert motion > max(1.5, 2 * disagreement)
    assert disagreement < 1
