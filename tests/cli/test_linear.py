"""Linear results, starts and the Jacobian image, held against ITK and closed forms."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import affine, load, save, save_phantom, sitreg

from sitreg_monai import InputError, register
from sitreg_monai.geometry import Deformation, Grid
from sitreg_monai.geometry.fields import DenseMap
from sitreg_monai.geometry.grid import flip_lps_ras, transform_points

POINTS = np.random.default_rng(0).uniform(-40, 40, (20, 3))
PAIR = "--fixed", "a.nii.gz", "--moving", "moved.nii.gz"
pytestmark = pytest.mark.usefixtures("flat")


def moved_by(motion, spatial_dims=3):
    scan = nib.load(save_phantom(Path(), "a", 1, spatial_dims=spatial_dims))
    save("moved.nii.gz", scan.get_fdata(dtype="f4"), motion @ scan.affine)
    return motion


def by_itk(path, n=3):
    return flip_lps_ras([sitk.ReadTransform(path).TransformPoint(point) for point in flip_lps_ras(POINTS[:, :n])])


@pytest.mark.parametrize(
    ("kind", "scales", "n"), [("rigid", (1, 1, 1), 3), ("affine", (1.15, 0.9, 1), 3), ("affine", (0.8, 1.1, 1), 2)]
)
def test_a_linear_result_is_the_known_motion_and_itk_reproduces_it(kind, scales, n):
    motion = moved_by(affine(scales, (10 * (n - 2), 0, 25), (12, -7, 30 * (n - 2))), n)
    assert (
        sitreg("register", *PAIR, "--output-dir", "out", "--linear-only", "--prealign", kind, "--export", "jacobian")
        == 0
    )
    np.testing.assert_allclose(by_itk("out/affine.mat", n), transform_points(motion, POINTS)[:, :n], atol=0.15)
    fixed, moving = sitk.ReadImage("a.nii.gz"), sitk.ReadImage("moved.nii.gz")
    theirs = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, sitk.ReadTransform("out/affine.mat"))).T
    np.testing.assert_allclose(load("out/warped.nii.gz"), theirs, atol=1e-3 * theirs.max())
    np.testing.assert_allclose(load("out/jacobian.nii.gz"), np.prod(scales), atol=1e-3 if kind == "rigid" else 0.01)


def test_a_deformable_result_has_its_linear_part():
    motion = moved_by(affine((1.2, 1.2, 1), (0, 0, -40), (50, 0, 0)), 2)
    assert sitreg("register", *PAIR, "--output-dir", "out") == 0
    np.testing.assert_allclose(by_itk("out/affine.mat", 2), transform_points(motion, POINTS)[:, :2], atol=1)


@pytest.mark.parametrize("names", [("a.nii.gz", "moved.nii.gz"), ("moved.nii.gz", "a.nii.gz")])
def test_an_initial_transform_is_kept_as_itk_means_it(names):
    moved_by(affine((1.1, 1, 1)))
    sitk.WriteTransform(sitk.Similarity3DTransform(1.1, (0, 0, 1), 0.3, (4, 5, 6), (9, 8, 7)), "start.tfm")
    flags = "--initial", "start.tfm", "--prealign", "none", "--linear-only"
    assert sitreg("register", "--fixed", names[0], "--moving", names[1], "--output-dir", "out", *flags) == 0
    np.testing.assert_allclose(by_itk("out/affine.mat"), by_itk("start.tfm"), atol=1e-6)
    assert len(json.loads(Path("out/metrics.json").read_text())["options"]["initial"]) == 4


def test_the_way_back_of_a_cycle_starts_from_the_inverse():
    sitk.WriteTransform(sitk.TranslationTransform(2, (9, 4)), "start.tfm")
    Path("pairs.csv").write_text("fixed,moving\na.nii.gz,b.nii.gz\n")
    flags = "--initial", "start.tfm", "--prealign", "none", "--linear-only", "--cycle"
    assert sitreg("evaluate", "--pairs", "pairs.csv", "--output-dir", "out", *flags) == 0
    assert json.loads(Path("out/summary.json").read_text())["cycle_error_mm2"] < 1e-6


def test_an_initial_transform_takes_the_place_of_the_search():
    half_turn = np.diag([-1.0, -1, 1])
    found = register("a.nii.gz", "a.nii.gz", initial=half_turn, linear_only=True).deformation.matrix
    assert np.trace(found[:2, :2]) < -1.5
    assert not np.allclose(found, half_turn, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"initial": np.diag([-1, 1, 1])}, "mirrors"),
        ({"initial": np.eye(4)}, "initial transform is 3D"),
        ({"initial": Path(__file__).parents[1] / "fixtures/result_v1", "linear_only": True}, "not a linear transform"),
        ({"linear_only": True, "smoothness": 2}, "deforms nothing"),
        ({"linear_only": True, "model": Path(__file__).parents[1] / "fixtures/model_v1.pt"}, "deforms nothing"),
    ],
)
def test_what_cannot_take_effect_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        register("a.nii.gz", "b.nii.gz", **options)


@pytest.mark.parametrize("shape", [(30, 24, 20), (17, 170, 160)], ids=["one slab", "a last slab of one plane"])
def test_the_volume_change_is_that_of_a_closed_form_on_an_oblique_grid(shape):
    grid = Grid(shape, affine((1, -1.5, 2), (10, 20, 30)))
    x = Deformation().map_voxels(grid.shape)
    wave = Deformation.from_fields(2 * (x / 7).sin()).in_world(grid).then(Deformation.from_matrix(affine((1.3, 1, 1))))
    found = DenseMap(wave, grid, Grid((9, 9, 9), affine((3, 3, 3)))).volume_change().values
    np.testing.assert_allclose(found, 1.3 * (1 + 2 / 7 * (x[0] / 7).cos()).prod(dim=0), rtol=0.01)
