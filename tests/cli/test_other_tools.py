"""What ITK makes of our files, and what we make of ITK's and ANTs'."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import affine, load, save, sitreg
from scipy import ndimage

from sitreg_monai import Registration

LPS = np.array([-1, -1, 1])


def itk_transform(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def itk_resampled(image, reference, transform, interpolator=sitk.sitkLinear):
    resampled = sitk.Resample(sitk.ReadImage(image), sitk.ReadImage(reference), transform, interpolator)
    return sitk.GetArrayFromImage(resampled).T


def test_the_fields_have_itks_layout(oblique):
    for way, side in (("forward", "fixed"), ("inverse", "moving")):
        field, image = nib.load(oblique / f"result/{way}.nii.gz"), nib.load(oblique / f"{side}.nii.gz")
        assert (field.shape, field.get_data_dtype(), field.header["intent_code"]) == ((*image.shape, 1, 3), "f4", 1007)
        np.testing.assert_allclose(field.affine, image.affine, atol=1e-5)


@pytest.mark.parametrize("name", ["forward.nii.gz", "forward_ras.nii.gz"])
def test_itk_reproduces_the_warped_image_and_labels(oblique, name):
    transform, fixed = itk_transform(oblique / "result" / name), oblique / "fixed.nii.gz"
    warped = load(oblique / "result/warped.nii.gz")
    np.testing.assert_allclose(
        itk_resampled(oblique / "moving.nii.gz", fixed, transform), warped, atol=1e-4 * warped.max()
    )
    labels = itk_resampled(oblique / "moving_label.nii.gz", fixed, transform, sitk.sitkNearestNeighbor)
    assert np.mean(labels != load(oblique / "result/warped_label.nii.gz")) < 1e-4


def test_itk_reproduces_points_and_the_inverse(oblique, tmp_path):
    points = np.random.default_rng(0).uniform(-40, 40, (20, 3))
    np.savetxt(tmp_path / "in.txt", points, header="point\n20", comments="")
    for flags, field in (([], "inverse"), (["--inverse"], "forward")):
        assert (
            sitreg(
                "apply",
                "--transform",
                oblique / "result",
                "--input",
                tmp_path / "in.txt",
                "--output",
                tmp_path / f"{field}.txt",
                *flags,
            )
            == 0
        )
        transform = itk_transform(oblique / f"result/{field}.nii.gz")
        expected = [transform.TransformPoint(point) for point in points.tolist()]
        np.testing.assert_allclose(
            np.loadtxt(tmp_path / f"{field}.txt", skiprows=2), expected, atol=1
        )  # of 5 mm voxels
    fixed, output = oblique / "fixed.nii.gz", tmp_path / "back.nrrd"
    assert sitreg("apply", "--transform", oblique / "result", "--input", fixed, "--output", output, "--inverse") == 0
    expected = itk_resampled(fixed, oblique / "moving.nii.gz", itk_transform(oblique / "result/inverse.nii.gz"))
    np.testing.assert_allclose(sitk.GetArrayFromImage(sitk.ReadImage(output)).T, expected, atol=1e-4 * expected.max())


def test_the_learn2reg_field_works_with_scipy(oblique):
    field, warped = load(oblique / "result/forward_learn2reg.nii.gz"), load(oblique / "result/warped.nii.gz")
    where = np.indices(warped.shape) + np.moveaxis(field, -1, 0)
    expected = ndimage.map_coordinates(load(oblique / "moving.nii.gz"), where, order=1, mode="nearest")
    np.testing.assert_allclose(expected[warped != 0], warped[warped != 0], atol=1e-4 * warped.max())


def test_itk_applies_a_2d_field(flat):
    assert sitreg("register", "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--output-dir", "out") == 0
    expected = itk_resampled("b.nii.gz", "a.nii.gz", itk_transform("out/forward.nii.gz"))
    np.testing.assert_allclose(load("out/warped.nii.gz"), expected, atol=1e-4 * expected.max())


def test_a_coronal_slice_stored_as_3d_keeps_its_shape_and_place(flat):
    matrix = affine((4, 1, 4), origin=(3, 70, -9))
    for name in "ab":
        save(f"{name}3.nii", load(f"{name}.nii.gz")[:, None], matrix)
        assert (
            sitreg(
                "register",
                "--fixed",
                f"a{'3.nii' if name == 'b' else '.nii.gz'}",
                "--moving",
                "b3.nii" if name == "b" else "b.nii.gz",
                "--output-dir",
                name,
            )
            == 0
        )
    warped = nib.load("b/warped.nii.gz")
    np.testing.assert_allclose(warped.affine, matrix)
    np.testing.assert_allclose(warped.get_fdata()[:, 0], load("a/warped.nii.gz"), atol=5)


@pytest.mark.parametrize("name", ["forward.nii.gz", "forward_ras.nii.gz", "field.mha"])
def test_apply_takes_a_bare_field(oblique, tmp_path, capsys, name):
    sitk.WriteImage(sitk.ReadImage(oblique / "result/forward.nii.gz"), tmp_path / "field.mha")
    field = (tmp_path if name == "field.mha" else oblique / "result") / name
    flags = ["--transform", field, "--input", oblique / "moving.nii.gz", "--output"]
    assert sitreg("apply", *flags, tmp_path / "out.nii") == 0
    expected = load(oblique / "result/warped.nii.gz")
    np.testing.assert_allclose(load(tmp_path / "out.nii"), expected, atol=1e-4 * expected.max())
    assert sitreg("apply", *flags, tmp_path / "back.nii", "--inverse") == 1
    assert "does not record the moving image's grid" in capsys.readouterr().err


def test_apply_takes_a_warp_and_an_affine_as_ants_leaves_them(oblique, tmp_path):
    matrix = sitk.AffineTransform(affine((1.1, 1, 0.9), (5, 0, 9))[:3, :3].ravel(), (3, -2, 1), (10, 20, -5))
    sitk.WriteTransform(matrix, tmp_path / "out0GenericAffine.mat")
    warp = shutil.copy(oblique / "result/forward.nii.gz", tmp_path / "out1Warp.nii.gz")
    moving = oblique / "moving.nii.gz"
    assert sitreg("apply", "--transform", tmp_path, "--input", moving, "--output", tmp_path / "o.nii") == 0
    expected = itk_resampled(moving, oblique / "fixed.nii.gz", sitk.CompositeTransform([matrix, itk_transform(warp)]))
    np.testing.assert_allclose(load(tmp_path / "o.nii"), expected, atol=1e-4 * expected.max())


def test_evaluate_scores_fields_as_itk_does(oblique, tmp_path):
    shutil.copytree(oblique / "result", tmp_path / "ours")
    shutil.copytree(oblique / "result", tmp_path / "fields", ignore=shutil.ignore_patterns("*.npz"))
    start = np.random.default_rng(0).uniform(-40, 40, (9, 3))
    goal = Registration.load(oblique / "result").apply_to_points(start, inverse=True) + [0, 3, 4]
    for name, points in (("start", start), ("goal", goal)):
        np.savetxt(tmp_path / f"{name}.csv", points * LPS, delimiter=",")
    files = {f"{s}{p}": str(oblique / f"{s}{p}.nii.gz") for s in ("fixed", "moving") for p in ("", "_label")}
    rows = [
        files | {"id": name, "fixed_points": "start.csv", "moving_points": "goal.csv"} for name in ("ours", "fields")
    ]
    (tmp_path / "pairs.json").write_text(json.dumps(rows))
    assert sitreg("evaluate", "--pairs", tmp_path / "pairs.json", "--results", tmp_path, "--points-space", "lps") == 0

    summary, overlap = json.loads((tmp_path / "summary.json").read_text()), sitk.LabelOverlapMeasuresImageFilter()
    overlap.Execute(sitk.ReadImage(files["fixed_label"]), sitk.ReadImage(oblique / "result/warped_label.nii.gz"))
    assert summary["dice"] == pytest.approx(np.mean([overlap.GetDiceCoefficient(i) for i in range(1, 7)]), abs=1e-4)
    assert summary["tre_mm"] == pytest.approx(5, abs=0.1)
    assert summary["sd"]["inverse_error_mm2"] < 1e-3
