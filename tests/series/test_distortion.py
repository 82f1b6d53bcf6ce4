"""`--axis`: a deformation along one voxel axis of the moving image."""

import nibabel as nib
import numpy as np
import pytest
from helpers import FIXTURES, affine, grid_of, load, save, sitreg
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from sitreg_monai import InputError, Registration, apply_transforms, register
from sitreg_monai.geometry import Grid
from sitreg_monai.geometry.deformation import linear_part
from sitreg_monai.geometry.grid import transform_points
from sitreg_monai.training.phantoms import phantom

POSE = affine(degrees=(3, -4, 2), origin=(2, -3, 1))


def distorted(values, grid, axis, width):
    """By a bump of 6 mm. Also gives each voxel's true place, and the bump."""
    voxels = np.moveaxis(np.indices(grid.shape), 0, -1).astype(float)
    centre = np.add(ndimage.center_of_mass(values), 12 / grid.spacing)
    bump = 6 * np.exp(-np.square((voxels - centre) * grid.spacing / width).sum(axis=-1) / 2)
    voxels[..., axis] += bump / grid.spacing[axis]
    return ndimage.map_coordinates(values, np.moveaxis(voxels, -1, 0), mode="nearest"), grid.to_world(voxels), bump


def check(registration, moving, axis, true, bump, inside):
    """Returns the errors where the distortion is largest."""
    misses = registration.apply_to_points(moving.positions()[inside]) - true[inside]
    across = np.delete(misses @ POSE[:3, :3].T @ moving.direction, axis, axis=1)
    assert np.abs(across).mean() < moving.spacing.min() / 30
    rigid = linear_part(registration.deformation)
    assert_allclose(rigid[:-1, :-1] @ rigid[:-1, :-1].T, np.eye(moving.ndim), atol=1e-6)
    beyond = registration.deformation.map_points(true[inside]) - transform_points(rigid, true[inside])
    assert_allclose(np.delete(beyond @ moving.direction, axis, axis=1), 0, atol=1e-3)
    return np.linalg.norm(misses, axis=1)[bump[inside] > 5]


@pytest.mark.parametrize(
    ("orientation", "axis", "fixed_shape"), [("oblique", 0, (44, 50, 40)), ("LAS", 1, (30, 36, 28))]
)
def test_only_the_moving_images_axis_moves_whichever_scan_is_larger(orientation, axis, fixed_shape):
    image = phantom(1)[0]
    grid = grid_of(orientation, (36, 42, 28), (4, 4, 5), image.grid.centre)
    fixed = image.resampled(grid_of("LPS", fixed_shape, (4.2, 4.2, 4.2), image.grid.centre))
    values, true, bump = distorted(image.resampled(grid).values, grid, axis, 30)
    moving = Grid(grid.shape, POSE @ grid.affine)
    scans = save("fixed.nii", fixed.values, fixed.grid.affine), save("moving.nii", values, moving.affine)
    registration = register(*scans, axis="ijk"[axis])
    inside = (values > values.mean()) & (np.abs(fixed.grid.to_voxels(true) / fixed_shape - 0.5) < 0.42).all(axis=-1)
    assert check(registration, moving, axis, true, bump, inside).mean() < 1


def test_a_real_epis_distortion_of_6_mm_is_recovered_to_1_mm(data):
    image = nib.load(data / "series/fmri_pitch.nii.gz")
    grid = Grid(image.shape[:3], image.affine)
    values, true, bump = distorted(image.get_fdata().reshape(grid.shape), grid, 1, 18)
    noisy = values + np.random.default_rng(0).normal(0, 2, grid.shape)
    moving = Grid(grid.shape, POSE @ grid.affine)
    registration = register(image, save("epi.nii", noisy, moving.affine), axis="j")
    assert check(registration, moving, 1, true, bump, values > values.mean()).max() < 1


def test_a_slice_counts_its_axes_as_its_file_does_and_its_recipe_needs_the_same_axis(capsys):
    image = phantom(1, 2)[0]
    sagittal = affine((5, *image.grid.spacing))
    save("fixed.nii", image.values[None], sagittal)
    save("moving.nii", distorted(image.values, image.grid, 1, 30)[0][None], sagittal)
    pair = "register", "--fixed", "fixed.nii", "--moving", "moving.nii", "--output-dir"
    assert sitreg(*pair, "out", "--axis", "k", "--prealign", "none") == 0
    along_j, along_k = np.abs(load("out/forward.nii.gz")).reshape(-1, 2).max(axis=0)
    assert along_j < 1e-4
    assert along_k > 5
    assert sitreg(*pair, "again", "--axis", "k", "--recipe", "out") == 0
    assert_array_equal(load("again/forward.nii.gz"), load("out/forward.nii.gz"))
    assert sitreg(*pair, "no", "--recipe", "out") == sitreg(*pair, "no", "--axis", "i") == 1
    errors = capsys.readouterr().err
    assert "was made with --axis k" in errors
    assert "moving.nii: is one voxel thick along i; its axes are j and k" in errors


@pytest.mark.parametrize(
    "options", [{"prealign": "affine"}, {"linear_only": True}, {"model": FIXTURES / "model_v1.pt"}, {"axis": "y"}]
)
def test_what_would_move_other_axes_is_refused(options):
    scan = save("scan.nii", phantom(1, 2)[0].values)
    with pytest.raises(InputError, match=r"^axis: "):
        register(scan, scan, **{"axis": "j"} | options)


def test_the_piled_up_signal_of_an_epi_is_spread_again_and_a_map_is_left_alone(data):
    image = nib.load(data / "series/fmri_pitch.nii.gz")
    matrix = image.affine
    grid = Grid(image.shape[:3], matrix)
    truth = image.get_fdata().reshape(grid.shape)
    moved, _, bump = distorted(truth, grid, 1, 18)
    stretch = np.gradient(bump, grid.spacing[1], axis=1)
    piled = moved * (1 + stretch)
    for name, values in {"fixed.nii": truth, "epi.nii": piled, "map.nii": moved / 500}.items():
        save(name, values, matrix)
    save("bold.nii", np.stack([piled, piled / 2], -1), matrix)
    assert sitreg("register", "--fixed", "fixed.nii", "--moving", "epi.nii", "--axis", "j", "--output-dir", "out") == 0
    strong = (np.abs(stretch) > 0.12) & (truth > truth.mean())

    def error(values):
        return np.abs(values[strong] / truth[strong] - 1).mean()

    apply_transforms("out", "epi.nii", "plain.nii", modulate=False)
    assert error(load("out/warped.nii.gz")) < error(load("plain.nii")) / 2
    apply_transforms("out", "bold.nii", "series.nii")
    assert_allclose(2 * load("series.nii")[..., 1], load("out/warped.nii.gz"), atol=0.05)
    assert_allclose(Registration.load("out").apply("epi.nii")[0], load("out/warped.nii.gz"), atol=0.05)
    apply_transforms("out", "map.nii", "moved_map.nii")
    assert error(500 * load("moved_map.nii")) < error(load("plain.nii")) / 2
    with pytest.raises(InputError, match="modulate: has no effect"):
        apply_transforms("out/affine.mat", "epi.nii", "never.nii", reference="fixed.nii", modulate=True)
