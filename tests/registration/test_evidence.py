"""With no option given, a pair is deformed as far as its evidence goes, and missing data is not taken for anatomy."""

import nibabel as nib
import numpy as np
import pytest
from helpers import affine, slow
from nibabel.affines import apply_affine
from scipy import ndimage

from sitreg_monai import register
from sitreg_monai.io.lists import read_pairs
from sitreg_monai.registration.planner.tuning import REGULARISATION
from sitreg_monai.registration.stages.bspline import BSpline
from sitreg_monai.training.cohort import read_landmarks

pytestmark = pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
SHAPE = (40, 44, 36)
MOTION = affine(degrees=(4, -2, 3), origin=(1.5, -2, 1))
TO_WORLD = affine(origin=-(np.array(SHAPE) - 1) / 2)
WORLD = apply_affine(TO_WORLD, np.moveaxis(np.indices(SHAPE), 0, -1))


def texture(points, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(64, 64, 64)), 1.8)
    return 1.5 + np.tanh(ndimage.map_coordinates(noise / noise.std(), np.moveaxis(points + 32, -1, 0), order=3))


def image(values):
    return nib.Nifti1Image(values.astype("f4"), TO_WORLD)


def error(registration, where, motion=MOTION):
    found = WORLD + registration.forward.displacements
    return np.linalg.norm(found - apply_affine(motion, WORLD), axis=-1)[where].mean()


INNER = np.abs(WORLD).max(axis=-1) < 13
MOVED = apply_affine(MOTION, WORLD)


@pytest.mark.parametrize(
    ("motion", "kind"), [(np.eye(4), "none"), (MOTION, "rigid"), (affine((1.25, 0.85, 1.1)) @ MOTION, "affine")]
)
def test_the_simplest_start_that_explains_the_pair_is_kept(motion, kind):
    """The scans are so noisy that a deformation could only follow chance."""
    noises = np.random.default_rng(1).normal(0, 0.5, (2, *SHAPE))
    registration = register(image(texture(apply_affine(motion, WORLD)) + noises[0]), image(texture(WORLD) + noises[1]))
    recipe = registration.recipe
    assert recipe.linear.kind == kind
    assert error(registration, INNER, motion) < (1 if kind == "affine" else 0.4)
    assert (recipe.each(BSpline)[0].regulariser.weight > 2 * REGULARISATION) == (kind != "affine")


def test_close_agreement_allows_a_small_local_deformation():
    bump = 1.2 * np.exp(-np.square(WORLD).sum(axis=-1, keepdims=True) / 30) * [1, 0, 0]
    found = register(image(texture(WORLD + bump)), image(texture(WORLD))).forward.displacements
    assert found[19:21, 21:23, 17:19, 0].mean() > 0.75 * bump.max()


@pytest.mark.parametrize(
    "has_data",
    [np.hypot(WORLD[..., 0], WORLD[..., 1]) < 14, WORLD[..., 2] + 0.3 * WORLD[..., 0] < 4],
    ids=["rim", "cut"],
)
@pytest.mark.parametrize("side", [slow("fixed"), "moving"])
def test_a_blank_over_the_others_anatomy_is_missing_data(has_data, side):
    part, whole = image(texture(MOVED) * has_data), image(texture(WORLD))
    registration = register(part, whole) if side == "fixed" else register(whole, part)
    assert registration.recipe.linear.masked == (side,)
    edge = has_data & INNER & ~ndimage.binary_erosion(has_data, iterations=3)
    reached = registration.apply_to_points(WORLD[edge], inverse=side == "fixed")
    assert np.linalg.norm(reached - MOVED[edge], axis=1).mean() < 0.3


def test_a_background_that_both_scans_have_is_not_masked(flat):
    assert register("a.nii.gz", "b.nii.gz").recipe.linear.masked == ()


@pytest.mark.slow
def test_a_channel_that_is_only_a_slab_does_not_mislead_the_other():
    slab = image(texture(MOVED, 1)).slicer[:, :, 14:22]
    registration = register([image(texture(MOVED)), slab], [image(texture(WORLD)), image(texture(WORLD, 1))])
    assert error(registration, INNER) < 0.2


def test_a_rigid_result_is_rigid_from_a_scaled_start():
    scan = image(texture(WORLD))
    found = register(scan, scan, initial=affine((1.08, 1.08, 1.08)), prealign="rigid", linear_only=True)
    np.testing.assert_allclose(found.deformation.matrix, np.eye(4), atol=0.02)


@pytest.mark.parametrize("shift", [(0.12, 0.15, 0), (0, -0.07, 0.25)])
def test_motion_within_a_voxel_is_measured_to_five_percent(shift):
    values = ndimage.gaussian_filter(np.random.default_rng(0).random(SHAPE), 0.9, mode="wrap")
    moved = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(values), shift)).real
    found = register(image(values), image(moved), prealign="rigid", linear_only=True).forward.displacements
    assert np.linalg.norm(found[INNER].mean(axis=0) - shift) < 0.05 * np.linalg.norm(shift)


@pytest.mark.parametrize("name", ["formats/example4d.nii.gz", "series/pcasl.nii.gz"])
def test_a_real_heads_motion_through_its_slices_is_measured_to_five_percent(data, name):
    series = nib.load(data / name)
    values = np.asarray(series.dataobj[..., 0], "f4")
    moved = np.abs(np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(values), (0.05, 0, 0.2)))).astype("f4")
    found = register(*(nib.Nifti1Image(x, series.affine) for x in (values, moved)), prealign="rigid", linear_only=True)
    length = np.linalg.norm(found.forward.displacements[values > values.mean()].mean(axis=0))
    assert length == pytest.approx(np.linalg.norm(series.affine[:3, :3] @ (0.05, 0, 0.2)), rel=0.05)


@pytest.mark.parametrize(
    ("name", "row", "most"),
    [
        slow("pet_ct", 2, 4.5),
        ("pet_ct", 5, 3),
        slow("brain_us_mr", 2, 1.4),
        slow("brain_us_mr", 0, 3),
        ("liver_breathing", 0, 2.2),
    ],
)
@pytest.mark.slow
def test_two_scans_of_one_patient_end_close_and_no_landmark_is_harmed(data, name, row, most):
    pair = read_pairs(data / name / "val_pairs.csv")[row]
    start, goal = read_landmarks(pair, None)
    registration = register(pair.fixed.image, pair.moving.image, fixed_mask=pair.fixed.mask)
    errors = np.linalg.norm(registration.apply_to_points(start, inverse=True) - goal, axis=1)
    assert errors.mean() < most
    assert (errors > np.linalg.norm(start - goal, axis=1) + 5).mean() < 0.02
