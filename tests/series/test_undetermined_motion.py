"""`sitreg motion` keeps still what a series does not show."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import load, save, sitreg
from numpy.testing import assert_allclose
from scipy import ndimage

from sitreg_monai import InputError, correct_motion
from sitreg_monai.training.phantoms import phantom

CORD_VOXELS = np.diag([1.2, 1.2, 5, 1])
X, Y, Z = (np.indices((36, 36, 12)).T * [1.2, 1.2, 5] - [21, 21, 27.5]).T


def parameters(folder="out"):
    return np.array(np.genfromtxt(f"{folder}/motion.tsv", names=True, delimiter="\t").tolist())[:, :7]


def cord(shift, discs):
    x, y, z = X - shift[0], Y - shift[1], Z - shift[2]
    distance = np.hypot(x / 1.4, y - 0.002 * z**2)
    tube = 0.6 / (1 + np.exp(2 * (distance - 4))) + 0.3 / (1 + np.exp(2 * (distance - 7)))
    return 0.15 + tube + discs * np.exp(-(x**2 + (y - 10) ** 2) / 20) * (1 + np.cos(z / 3.5))


@pytest.mark.parametrize("discs", [0, 0.4])
def test_a_cord_moves_along_itself_only_if_its_discs_show_that(discs):
    random = np.random.default_rng(0)
    shifts = random.uniform(-1.5, 1.5, (5, 3))
    volumes = [cord(shift, discs) + random.normal(0, 0.12, X.shape) for shift in shifts]
    mask = save("mask.nii", (np.hypot(X, Y) < 13).astype("u1"), CORD_VOXELS)
    record = correct_motion(save("cord.nii", np.stack(volumes, -1), CORD_VOXELS), "out", mask=mask, reference=0)
    expected = (shifts - shifts[0]) * [1, 1, discs > 0]
    assert_allclose(parameters()[:, :3], expected, atol=0.4)
    assert any("kept still" in note for note in record["warnings"]) == (discs == 0)


@pytest.mark.parametrize("deformable", [False, True])
def test_a_frame_of_noise_goes_with_its_neighbour_and_stays_out_of_the_mean(deformable, capsys):
    image = phantom(1, 2)[0]
    frames = [ndimage.shift(image.values, (n, 0), order=1) for n in (2, 2, 0, -1)]
    frames[0] = np.random.default_rng(0).random(image.grid.shape)
    save("pet.nii", np.stack(frames, -1)[:, :, None], image.grid.stored_affine)
    record = correct_motion("pet.nii", "out", deformable=deformable)
    assert_allclose(parameters()[0], parameters()[1])
    assert_allclose(parameters()[1:, 0] - parameters()[2, 0], [8, 0, -4], atol=0.5)
    assert "no better than by chance" in record["outliers"]["0"]
    assert load("out/reference.nii.gz")[:4, :4].max() < 0.05 * image.values.max()
    assert sitreg("apply", "--transform", "out", "--input", "pet.nii", "--output", "again.nii") == 0
    assert "volume 0: it agrees with the reference no better" in capsys.readouterr().err


def test_a_series_of_which_no_volume_fits_the_reference_is_refused():
    image = phantom(1, 2)[0]
    noise = save("noise.nii", np.random.default_rng(0).random((*image.grid.shape, 1, 2)), image.grid.stored_affine)
    with pytest.raises(InputError, match=r"noise\.nii: no volume agrees with scan\.nii"):
        correct_motion(noise, "out", reference=save("scan.nii", image.values, image.grid.stored_affine))


def test_the_mean_is_of_the_volumes_that_show_each_voxel_and_a_restless_run_has_outliers():
    texture = 10 + 20 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(70, 60)), 2)
    frames = np.stack([texture[start : start + 50] for start in (10, 14, 7, 13)], -1)[:, :, None]
    correct_motion(save("bold.nii", frames, np.diag([2.0, 2, 2, 1])), "out")
    assert_allclose(load("out/reference.nii.gz").squeeze(), texture[11:61], atol=0.5)
    assert list(json.loads(Path("out/motion.json").read_text())["outliers"]) == ["1", "2", "3"]
