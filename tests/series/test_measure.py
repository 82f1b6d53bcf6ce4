"""`sitreg measure`, and the half-way space."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from dicoms import circles, write_scan, write_structures
from helpers import FIXTURES, ORIENTATIONS, affine, grid_of, load, save, sitreg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

from sitreg_monai import InputError, Registration, measure_volumes, register, save_result
from sitreg_monai.geometry import Deformation
from sitreg_monai.io.images import read_image
from sitreg_monai.io.transforms.fields import write_field
from sitreg_monai.io.transforms.itk import write_itk_affine
from sitreg_monai.training.phantoms import phantom

GRID = grid_of("oblique", (14, 16, 12), (2, 2.5, 3), (10, -20, 5))
OTHER = grid_of("LAS", (9, 9, 9), (16, 16, 16), GRID.centre)


def two_labels(grid=GRID, name="labels.nii"):
    """7 lies to the left of the grid's middle, and 300 to its right."""
    offsets = grid.positions() - GRID.centre
    values = np.where(offsets[..., 0] < 0, 7, 300) * (np.linalg.norm(offsets, axis=-1) < 10)
    return save(name, values.astype("i2"), grid.affine)


def scaling(factor, name="transform.npz"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Registration(Deformation.from_matrix(np.diag([factor, 1, 1, 1])), GRID, OTHER).save(name, overwrite=True)
    return name


def changes(rows):
    return [row["change_percent"] for row in rows]


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_another_tools_field_gives_the_closed_form_on_any_grid_of_labels(orientation):
    x = GRID.positions()[..., 0] - GRID.centre[0]
    write_field(Path("field.nii"), np.stack([0.1 * x + 0.005 * x**2, 0 * x, 0 * x], axis=-1), GRID)
    grid = grid_of(orientation, (20, 22, 18), (1.2, 1, 1.4), GRID.centre)
    labels = load(two_labels(grid))
    assert sitreg("measure", "--transform", "field.nii", "--labels", "labels.nii", "--output-dir", "out") == 0
    assert_allclose(load("out/log_jacobian.nii.gz"), np.log(1.1 + 0.01 * x), atol=1e-4)
    rows = list(csv.DictReader(Path("out/volumes.csv").read_text().splitlines()))
    assert list(rows[0]) == ["label", "fixed_ml", "moving_ml", "change_percent", "log_change"]
    for row, label in zip(rows, (7, 300), strict=True):
        ratio = 1.1 + 0.01 * (grid.positions()[labels == label][:, 0].mean() - GRID.centre[0])
        volume = np.count_nonzero(labels == label) * 1.2 * 1.4 / 1000
        expected = label, volume, volume * ratio, 100 * (ratio - 1), np.log(ratio)
        assert_allclose([float(cell) for cell in row.values()], expected, rtol=1e-3)
    without = measure_volumes("field.nii", "local", labels="labels.nii", without_affine=True)
    assert_allclose(
        [row["log_change"] for row in without], [float(x["log_change"]) - np.log(1.1) for x in rows], atol=2e-3
    )


def test_the_log_jacobian_is_itks(oblique):
    grid = grid_of("LPS", (20, 24, 18), (6, 6, 6))
    displacements = Registration.load(oblique / "result").deformation.map_points(grid.positions().reshape(-1, 3))
    write_field(Path("field.nii"), displacements.reshape(*grid.shape, 3) - grid.positions(), grid)
    measure_volumes("field.nii", "out")
    theirs = sitk.GetArrayFromImage(sitk.DisplacementFieldJacobianDeterminant(sitk.ReadImage("field.nii"))).T
    assert_allclose(np.exp(load("out/log_jacobian.nii.gz"))[1:-1, 1:-1, 1:-1], theirs[1:-1, 1:-1, 1:-1], atol=1e-3)
    assert not Path("out/volumes.csv").exists()


@given(st.floats(0.5, 2), st.floats(0.5, 2), st.booleans())
def test_a_chain_multiplies_and_the_way_back_divides_even_through_a_mirror(first, second, is_mirrored):
    write_itk_affine(Path("a.mat"), np.diag([first * (-1) ** is_mirrored, 1, 1, 1]))
    write_itk_affine(Path("b.mat"), affine((1, second, 1), (10, 20, 30)))
    for options, ratio in (
        ({}, first * second),
        ({"inverse": True}, 1 / first / second),
        ({"without_affine": True}, 1),
    ):
        rows = measure_volumes(["a.mat", "b.mat"], "out", labels=two_labels(), overwrite=True, **options)
        assert_allclose([row["log_change"] for row in rows], np.log(ratio), atol=1e-4)


def test_a_shrinkage_of_2_percent_is_found_and_swapping_gives_the_opposite():
    image = phantom(1)[0]
    voxels = np.indices(image.grid.shape)
    arms = voxels - np.reshape(image.grid.shape, (3, 1, 1, 1)) // 2
    radius = np.linalg.norm(arms, axis=0)
    fading = np.exp(-np.square(np.maximum(radius - 11, 0) / 6))
    values = ndimage.gaussian_filter(image.values, 0.7)
    later = ndimage.map_coordinates(values, voxels + (0.98 ** (-1 / 3) - 1) * fading * arms, mode="nearest")
    scans = [save(f"{n}.nii", x, image.grid.affine) for n, x in enumerate((values, later))]
    labels = save("labels.nii", (radius < 10).astype("u1"), image.grid.affine)
    register(*scans).save("there.npz")
    register(*scans[::-1]).save("back.npz")
    (there,), (back,) = (measure_volumes(f"{x}.npz", x, labels=labels) for x in ("there", "back"))
    assert there["change_percent"] == pytest.approx(-2, abs=0.3)
    assert there["log_change"] == pytest.approx(-back["log_change"], abs=3e-4)


def test_a_folder_of_results_gives_a_row_for_each_label_of_each():
    for name, factor in (("=a", 1.5), ("b", 0.8)):
        scaling(factor, f"results/{name}/transform.npz")
    rows = measure_volumes("results", "out", labels=two_labels(), jobs=2)
    assert [row["id"] for row in rows] == ["=a", "=a", "b", "b"]
    assert_allclose(changes(rows), [50, 50, -20, -20], atol=0.01)
    assert Path("out/volumes.csv").read_text().splitlines()[1].startswith("'=a,7,")
    assert_allclose(load("out/b/log_jacobian.nii.gz"), np.log(0.8), atol=1e-4)

    save("own.nii", np.pad(np.full((1, 1, 1), 4, "u1"), 4), OTHER.affine)
    Path("pairs.csv").write_text("id,fixed,moving,fixed_label,moving_label\nb,f.nii,m.nii,labels.nii,own.nii\n")
    with pytest.raises(InputError, match="holds measures from other inputs"):
        measure_volumes("results", "out", pairs="pairs.csv")
    (row,) = measure_volumes("results", "out", pairs="pairs.csv", inverse=True, overwrite=True)
    assert (row["label"], row["change_percent"]) == (4, pytest.approx(25, abs=0.01))
    assert not Path("out/=a").exists()


def test_a_released_templates_subjects_are_measured_with_its_labels():
    shutil.copytree(FIXTURES / "template_v1", "template")
    image = read_image("template/template.nii.gz")
    save("template/template_label.nii.gz", (image.values > 0.3).astype("u1"), image.grid.stored_affine)
    rows = measure_volumes("template", "out")
    assert [(row["id"], row["label"]) for row in rows] == [("x", 1), ("y", 1)]
    (alone,) = measure_volumes("template/y", "alone", labels="template/template_label.nii.gz")
    assert rows[1] == alone | {"id": "y"}


def test_structures_are_measured_whole_and_by_name():
    grid = grid_of("LPS", (30, 30, 8), (2, 2, 3))
    frame = write_scan("ct", grid, np.zeros(grid.shape))["FrameOfReferenceUID"]
    rings = {
        (1, "Body"): circles(grid, (15, 15), 20, range(2, 6)),
        (2, "Core"): circles(grid, (15, 15), 15, range(2, 6)),
    }
    write_structures("RS.dcm", rings, frame)
    Registration(Deformation.from_matrix(np.diag([1, 1, 1.1, 1])), grid, OTHER).save("transform.npz")
    rows = measure_volumes("transform.npz", "out", labels="RS.dcm")
    assert {row["name"]: row["moving_ml"] for row in rows} == pytest.approx({"Body": 16.6, "Core": 9.33}, rel=0.05)


def test_labels_beyond_the_fixed_scan_and_folds_are_warned_of(caplog):
    scaling(1.2, "result/transform.npz")
    wide = grid_of("RAS", (30, 8, 8), (2, 2, 2), GRID.centre)
    save("wide.nii", np.where(np.abs(np.indices(wide.shape)[0] - 15) < 3, 1, 2).astype("u1"), wide.affine)
    assert_allclose(changes(measure_volumes("result", "out", labels="wide.nii")), [20, np.nan], atol=0.01)
    write_field(Path("folded.nii"), 6 * np.sin(GRID.positions() / 3) * [1, 0, 0], GRID)
    measure_volumes("folded.nii", "folded")
    assert 0.1 < np.isnan(load("folded/log_jacobian.nii.gz")).mean() < 0.5
    for text in ("their change is left empty: 2", "folded.nii: folds at"):
        assert text in caplog.text


@pytest.mark.parametrize(
    ("transform", "options", "message"),
    [
        (
            "transform.npz",
            {"labels": "moving.nii"},
            r"moving\.nii: lies on the grid of the moving image; pass --inverse",
        ),
        ("transform.npz", {"labels": "labels.nii", "inverse": True}, "grid of the fixed image; drop --inverse"),
        ("transform.npz", {"labels": "far.nii"}, r"far\.nii: lies outside the fixed image"),
        ("transform.npz", {"labels": "flat.nii"}, r"flat\.nii: is 2D"),
        ("transform.npz", {"labels": "empty.nii"}, r"empty\.nii: is empty"),
        ("transform.npz", {"pairs": "pairs.csv"}, "has no result in b"),
        ("a.mat", {}, r"a\.mat: does not record its images' grids"),
        ("missing", {}, "missing: no such file"),
    ],
)
def test_bad_input_is_refused(transform, options, message):
    scaling(1.1)
    two_labels()
    ones = np.ones(OTHER.shape, "u1")
    save("moving.nii", ones, OTHER.affine)
    save("far.nii", ones, affine(origin=(500, 0, 0)))
    save("flat.nii", ones[0])
    save("empty.nii", 0 * ones)
    write_itk_affine(Path("a.mat"), np.eye(4))
    Path("pairs.csv").write_text("id,fixed,moving\nb,f.nii,m.nii\n")
    with pytest.raises(InputError, match=message):
        measure_volumes(transform, "out", **options)
    assert not list(Path().glob("out/*"))


def test_measures_are_made_once_and_replace_no_input():
    rows = measure_volumes(scaling(1.1), "out", labels=two_labels())
    written = Path("out/volumes.csv").stat().st_mtime_ns
    assert measure_volumes("transform.npz", "out", labels="labels.nii") == rows
    assert Path("out/volumes.csv").stat().st_mtime_ns == written
    with pytest.raises(InputError, match="--overwrite"):
        measure_volumes(scaling(1.2), "out", labels="labels.nii")
    shutil.copyfile(two_labels(name="labels.nii.gz"), "out/log_jacobian.nii.gz")
    with pytest.raises(InputError, match="is an input of this run"):
        measure_volumes("transform.npz", "out", labels="out/log_jacobian.nii.gz", overwrite=True)


def test_the_half_way_space_splits_the_pose_and_is_the_same_for_the_swapped_pair():
    image = phantom(1, 2)[0]
    half = affine(degrees=(0, 0, 10), origin=(7, -4, 0))
    scans = [
        save(f"{n}.nii", image.values, np.linalg.matrix_power(half, n) @ image.grid.stored_affine) for n in (-1, 1)
    ]
    for folder, pair in (("out", scans), ("swapped", scans[::-1])):
        save_result(register(*pair, linear_only=True, prealign="rigid"), folder, export=["halfway"])
    fixed, moving, swapped = map(
        read_image, ("out/fixed_halfway.nii.gz", "out/moving_halfway.nii.gz", "swapped/fixed_halfway.nii.gz")
    )
    assert swapped.grid.matches(moving.grid)
    assert_allclose(swapped.values, moving.values, atol=1e-4)
    for found in (fixed, moving):
        misses = np.abs(found.values - image.resampled(found.grid).values)[1:-1, 1:-1]
        assert misses.max() < 0.01 * image.values.max()


def test_both_scans_deform_half_of_the_way(capsys):
    image = phantom(1, 2)[0]
    voxels = np.indices(image.grid.shape)
    for name, sign in (("a", 1), ("b", -1)):
        bent = ndimage.map_coordinates(image.values, voxels + sign * np.sin(voxels[::-1] / 6))
        save(f"{name}.nii", bent, image.grid.stored_affine)
    pair = "register", "--fixed", "a.nii", "--moving", "b.nii", "--export", "halfway", "--output-dir"
    assert sitreg(*pair, "out", "--prealign", "none") == 0
    for side, name in (("fixed", "a.nii"), ("moving", "b.nii")):
        found = read_image(f"out/{side}_halfway.nii.gz")
        before, after = (
            np.abs(x.resampled(image.grid).values - image.values).mean() for x in (read_image(name), found)
        )
        assert after < before / 2
    assert sitreg(*pair, "further", "--initial", "out") == 1
    assert "there is no half-way space" in capsys.readouterr().err


def test_a_label_beyond_the_moving_scan_has_its_volume_and_no_change():
    right = grid_of("RAS", (10, 20, 20), (4, 4, 4), GRID.centre + [19, 0, 0])
    Registration(Deformation.from_matrix(np.diag([1, 1, 1.1, 1])), GRID, right).save("cut.npz")
    left_of, right_of = measure_volumes("cut.npz", "out", labels=two_labels())
    assert_allclose(changes([left_of, right_of]), [np.nan, 10], atol=0.01)
    assert left_of["fixed_ml"] == pytest.approx(np.count_nonzero(load("labels.nii") == 7) * 0.015)
    assert np.isnan(load("out/log_jacobian.nii.gz")[GRID.positions()[..., 0] < GRID.centre[0] - 1.01]).all()
    assert Path("out/volumes.csv").read_text().splitlines()[1].endswith(",,,")
    again = measure_volumes("cut.npz", "out", labels="labels.nii")
    assert_allclose(changes(again), [np.nan, 10], atol=0.01)


def test_a_structure_that_the_grid_cuts_or_misses_keeps_its_whole_volume():
    grid = grid_of("LPS", (30, 30, 8), (2, 2, 3))
    drawn = {"Cut": range(4, 12), "Inside": range(2, 6), "Beyond": range(10, 14)}
    write_structures("RS.dcm", {(n, x): circles(grid, (15, 15), 10, drawn[x]) for n, x in enumerate(drawn, 1)})
    Registration(Deformation.from_matrix(np.diag([1.1, 1, 1, 1])), grid, OTHER).save("transform.npz")
    rows = measure_volumes("transform.npz", "out", labels="RS.dcm")
    assert_allclose([row["fixed_ml"] for row in rows], np.pi * 0.3 * np.array([8, 4, 4]), rtol=0.01)
    assert_allclose(changes(rows), [np.nan, 10, np.nan], atol=0.01)


@pytest.mark.parametrize("how", [{"moving_mask": "half.nii"}, {"fixed_exclude": "other_half.nii"}])
def test_what_was_masked_gets_no_change(how):
    image = phantom(1, 2)[0]
    matrix = image.grid.stored_affine
    is_kept = np.indices(image.grid.shape)[0] < image.grid.shape[0] // 2
    for name, values in (("half", is_kept), ("other_half", ~is_kept)):
        save(f"{name}.nii", values.astype("u1"), matrix)
    labels = np.zeros(image.grid.shape, "u1")
    labels[10:14, 20:26], labels[-14:-10, 20:26] = 1, 2
    scan = save("scan.nii", image.values, matrix)
    register(scan, scan, prealign="none", **how).save("result.npz")
    rows = measure_volumes("result.npz", "out", labels=save("labels.nii", labels, matrix))
    assert_allclose(changes(rows), [0, np.nan], atol=0.1)


@pytest.mark.parametrize("start", ["none", "rigid", "affine"])
def test_without_affine_leaves_out_a_change_of_size_whichever_start_was_kept(start):
    image, labels = phantom(1)
    centred = affine(origin=image.grid.centre)
    larger = centred @ affine((1.03, 1.03, 1.03)) @ np.linalg.inv(centred)
    scans = [save(f"{n}.nii", image.values, x @ image.grid.affine) for n, x in enumerate((np.eye(4), larger))]
    save_result(register(*scans, prealign=start), "result")
    body = save("body.nii", (labels.values > 0).astype("u1"), image.grid.affine)
    assert changes(measure_volumes("result", "whole", labels=body)) == [pytest.approx(9.3, abs=1.5)]
    for transform in ("result", "result/forward.nii.gz"):
        rows = measure_volumes(transform, "local", labels=body, without_affine=True, overwrite=True)
        assert changes(rows) == [pytest.approx(0, abs=0.7)]


def test_without_affine_refuses_a_result_that_knows_neither_a_scale_nor_its_anatomy():
    found = register(*(FIXTURES / f"scans/phantom_{n}.nii.gz" for n in (0, 1)), prealign="rigid")
    Registration(found.deformation, found.forward.source, found.forward.target).save("bare.npz")
    with pytest.raises(InputError, match=r"bare\.npz: has no change of size .* register the pair again"):
        measure_volumes("bare.npz", "out", without_affine=True)
