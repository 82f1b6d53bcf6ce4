"""Poses that only a global search finds."""

import nibabel as nib
import numpy as np
import pytest
from helpers import affine
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from scipy import ndimage

from sitreg_monai import InputWarning, register
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.models import Preprocessing
from sitreg_monai.registration.pair.preparation import prepare_scan
from sitreg_monai.training.phantoms import phantom

pytestmark = pytest.mark.filterwarnings("error::sitreg_monai.InputWarning")


def lumpy(shape, seed=0):
    """An egg with a texture, which fits itself in one way only."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), max(shape) / 20)
    radius = np.linalg.norm(np.indices(shape).T / shape - 0.5, axis=-1).T
    return ((radius < 0.42) * (1.5 + np.tanh(2 * noise / noise.std()))).astype(np.float32)


def miss(fixed, moving, motion, where=None, **options):
    """The mean error in millimetres, where ``motion`` takes the fixed world to the moving one."""
    voxels = np.argwhere(np.atleast_3d(fixed.get_fdata() > 0.25 * fixed.get_fdata().max() if where is None else where))
    points, n = apply_affine(fixed.affine, voxels[::7]), fixed.ndim
    found = register(fixed, moving, **options).apply_to_points(apply_affine(motion, points)[:, :n])
    return np.linalg.norm(found - points[:, :n], axis=1).mean()


@settings(max_examples=6)
@given(st.floats(-180, 180), st.floats(0.4, 2.5), st.floats(-500, 500))
@pytest.mark.slow
def test_any_turn_size_and_shift_of_a_slice_is_found(degrees, scale, shift):
    values, motion = lumpy((90, 110)), affine((scale, scale, 1), (0, 0, degrees), (shift, 30, 0))
    assert miss(nib.Nifti1Image(values, np.eye(4)), nib.Nifti1Image(values, motion), motion) < 0.3


@pytest.mark.parametrize(("degrees", "scale"), [((0, 0, 180), 1), ((100, -50, 20), 1), ((-30, 140, 75), 0.5)])
def test_any_turn_of_a_volume_is_found_through_another_contrast(degrees, scale):
    values, motion = lumpy((36, 44, 32)), affine([scale] * 3, degrees, (40, -10, 5))
    inverted = np.where(values > 0, 3 - values, 0)
    assert miss(nib.Nifti1Image(values, np.eye(4)), nib.Nifti1Image(inverted, motion), motion) < 0.7


@pytest.mark.parametrize("part", [np.s_[:18], np.s_[:, :, 18:26]], ids=["half", "slab"])
def test_a_part_finds_its_place_in_the_whole(part):
    whole, motion = nib.Nifti1Image(lumpy((36, 44, 32)), np.eye(4)), affine(origin=(25, -40, 60))
    assert miss(whole.slicer[part], nib.Nifti1Image(whole.dataobj, motion), motion) < 0.5


def test_the_headers_decide_between_poses_that_fit_alike_and_the_user_is_told():
    """Both images are the same after a half turn but for a part of their own, which favours that turn a little."""
    shared, own, other = (lumpy((80, 100), seed) for seed in range(3))
    shared = shared + shared[::-1, ::-1]
    images = [nib.Nifti1Image(shared + x, np.eye(4)) for x in (own, 0.9 * other + 0.1 * own[::-1, ::-1])]
    with pytest.warns(InputWarning, match="another pose"):
        assert miss(*images, np.eye(4)) < 5


def test_rigid_alignment_does_not_scale():
    values = lumpy((60, 70))
    steps = register(
        *(nib.Nifti1Image(values, affine((s, s, 1))) for s in (1, 1.15)), prealign="rigid"
    ).deformation.steps
    assert np.prod([np.linalg.det(step.matrix) for step in steps if hasattr(step, "matrix")]) == pytest.approx(1)


@pytest.mark.parametrize("background", [255, 0])
def test_a_flat_background_is_found_anywhere_in_the_range(background):
    body = phantom(3, 2)[1]
    tissue = 60.0 + 20 * body.values if background else body.values - 3.5
    scan = prepare_scan(Volume(np.where(body.values, tissue, background), body.grid), None, Preprocessing())
    np.testing.assert_allclose(scan.extent, (np.ptp(np.argwhere(body.values), axis=0) + 1) * body.grid.spacing)


@pytest.fixture(scope="module")
def brain(data):
    """At 4 mm, around the world's origin."""
    values = nib.as_closest_canonical(nib.load(data / "brain/images/1001.nii.gz")).get_fdata(dtype="f4")
    values = np.pad(ndimage.gaussian_filter(values, 1.6)[::4, ::4, ::4], 3)
    return nib.Nifti1Image(values, affine((4, 4, 4), origin=-2.0 * (np.array(values.shape) - 1)))


@pytest.mark.parametrize("motion", [affine(degrees=(0, 0, 180)), affine([0.67] * 3)], ids=["half turn", "smaller"])
def test_a_real_brain_is_found(brain, motion):
    assert miss(brain, nib.Nifti1Image(brain.dataobj, motion @ brain.affine), motion) < 1


def test_a_small_mask_does_not_spoil_the_start(brain):
    motion, world = (
        affine(degrees=(0, 0, 10), origin=(4, -8, 4)),
        apply_affine(brain.affine, np.indices(brain.shape).T).T,
    )
    back = np.linalg.inv(brain.affine) @ np.linalg.inv(motion) @ brain.affine
    moved = nib.Nifti1Image(ndimage.affine_transform(brain.get_fdata(), back, order=1), brain.affine)
    ball = np.linalg.norm(world.T - [-30, -40, 10], axis=-1).T < 20
    assert miss(brain, moved, motion, ball, fixed_mask=nib.Nifti1Image(ball.astype("u1"), brain.affine)) < 1.5


@pytest.mark.slow
def test_a_stripped_brain_stays_inside_a_whole_heads_skull(data, brain):
    labelled = nib.load(data / "formats/aseg.mgz").get_fdata() > 0
    inside = ndimage.binary_fill_holes(ndimage.binary_closing(labelled, iterations=2))
    mask = nib.Nifti1Image((brain.get_fdata() > 0.3 * brain.get_fdata().max()).astype("u1"), brain.affine)
    warped = register(data / "formats/T1.mgz", brain, spacing=4).apply(mask, labels=True)[0].numpy() > 0
    assert 2 * (warped & inside).sum() / (warped.sum() + inside.sum()) > 0.85
