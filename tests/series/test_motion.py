"""`sitreg motion`, and its folder as a transform."""

import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import FIXTURES, ROOT, affine, grid_of, load, save, save_phantom, sitreg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from sitreg_monai import InputError, Registration, apply_transforms, correct_motion
from sitreg_monai.geometry import Grid
from sitreg_monai.geometry.grid import homogeneous, transform_points
from sitreg_monai.io.images import open_image
from sitreg_monai.io.lists.series import open_series
from sitreg_monai.io.points import read_points
from sitreg_monai.metrics.overlap import dice_scores
from sitreg_monai.tools.motion.traces import framewise_displacement, jumps, mismatches, parameters_of
from sitreg_monai.training.phantoms import phantom

MOTION = np.array(
    [[0, 0, 0, 0, 0, 0], [3, -2, 1, 0.03, 0, -0.05], [-1, 4, -2, 0, -0.04, 0.02], [2, 1, 3, -0.02, 0.03, 0]]
)
GRID = grid_of("oblique", (34, 40, 30), (5, 5, 5.5), phantom(1)[0].grid.centre)


def pose_of(parameters, grid):
    rotation = Rotation.from_euler("xyz", parameters[3:]).as_matrix()
    return homogeneous(rotation, grid.centre - rotation @ grid.centre + parameters[:3])


def moved(values, grid, pose):
    return ndimage.affine_transform(values, np.linalg.inv(pose @ grid.affine) @ grid.affine, mode="nearest")


def still(grid=GRID):
    return ndimage.gaussian_filter(phantom(1)[0].resampled(grid).values, 0.6)


def write_series(name="bold.nii.gz", motion=MOTION, grid=GRID, volumes=None):
    volumes = volumes or [still(grid)] * len(motion)
    values = [moved(volume, grid, pose_of(row, grid)) for volume, row in zip(volumes, motion, strict=True)]
    image = nib.Nifti1Image(np.stack(values, axis=-1).astype("f4"), grid.affine)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 720
    image.header["toffset"] = 5
    image.header["slice_code"] = 3
    nib.save(image, name)
    return name


def table(folder="out"):
    return np.genfromtxt(f"{folder}/motion.tsv", names=True, delimiter="\t")


def parameters(folder="out"):
    return np.array(table(folder).tolist())[:, :6]


def poses(folder="out"):
    return [Registration.load(file).deformation.matrix for file in sorted(Path(folder).glob("transforms/*.npz"))]


def mean_error(found, true, points):
    """Of the motion since the first volume."""
    found, true = ([pose @ np.linalg.inv(each[0]) for pose in each[1:]] for each in (found, true))
    misses = [transform_points(a, points) - transform_points(b, points) for a, b in zip(found, true, strict=True)]
    return np.linalg.norm(misses, axis=-1).mean()


@pytest.fixture(scope="module")
def corrected(tmp_path_factory):
    """A folder with `bold.nii.gz`, its diffusion directions, and its correction to the first volume in `out`."""
    folder = tmp_path_factory.mktemp("series")
    write_series(folder / "bold.nii.gz")
    np.savetxt(folder / "bold.bvec", np.array([[0, 0, 0], [1, 0, 0], [0, 0.6, 0.8], [0, 0, 1]]).T)
    np.savetxt(folder / "bold.bval", [[0, 1000, 1000, 1000]], "%d")
    assert sitreg("motion", "--input", folder / "bold.nii.gz", "--reference", 0, "--output-dir", folder / "out") == 0
    return folder


def test_the_table_has_the_known_motion_and_powers_displacement(corrected):
    found = parameters(corrected / "out")
    assert_allclose(found[:, :3], MOTION[:, :3], atol=0.05)
    assert_allclose(found[:, 3:], MOTION[:, 3:], atol=1e-3)
    assert_allclose(table(corrected / "out")["framewise_displacement"], [0, 10, 20, 16.5], atol=0.3)


def test_the_series_stands_still_and_keeps_its_timing(corrected):
    image = nib.load(corrected / "out/corrected.nii.gz")
    inner = (slice(3, -3),) * 3
    before, after = (x.get_fdata()[inner].std(axis=-1).mean() for x in (nib.load(corrected / "bold.nii.gz"), image))
    assert after < before / 20
    assert_allclose(image.affine, GRID.affine, atol=1e-4)
    header = image.header
    assert (header["pixdim"][4], header["toffset"], header["slice_code"]) == (720, 5, 3)
    assert header.get_xyzt_units() == ("mm", "msec")


def test_each_direction_turns_with_its_own_volume(corrected):
    axes = GRID.direction * [-np.sign(np.linalg.det(GRID.affine)), 1, 1]
    given_in_world, turned = (np.loadtxt(corrected / x).T @ axes.T for x in ("bold.bvec", "out/corrected.bvec"))
    assert_allclose(turned, Rotation.from_euler("xyz", MOTION[:, 3:]).inv().apply(given_in_world), atol=1e-3)
    assert (corrected / "out/corrected.bval").read_text() == "0 1000 1000 1000\n"


def test_itk_reads_each_volumes_transform(corrected):
    point = np.array([20.0, -30, 10])
    reached = sitk.ReadTransform(corrected / "out/transforms/0002.mat").TransformPoint(point * [-1, -1, 1])
    assert_allclose(np.multiply(reached, [-1, -1, 1]), transform_points(pose_of(MOTION[2], GRID), point), atol=0.1)


def test_the_folder_is_a_transform_alone_and_anywhere_in_a_chain(corrected, oblique):
    out, bold, result = corrected / "out", corrected / "bold.nii.gz", oblique / "result"
    apply_transforms(out, bold, "again.nii.gz", interpolation="cubic")
    assert_allclose(load("again.nii.gz"), load(out / "corrected.nii.gz"), atol=1e-5)
    assert_allclose(np.loadtxt("again.bvec"), np.loadtxt(out / "corrected.bvec"))
    save("third.nii", load(bold)[..., 2], GRID.affine)
    save("series.nii", load(bold), GRID.affine)
    for step, inverse in ((1, False), (-1, False), (1, True), (-1, True)):
        options = {"inverse": inverse, "overwrite": True, "fill": 0}
        apply_transforms([out, result][::step], "series.nii", "all.nii", **options)
        apply_transforms([out / "transforms/0002.npz", result][::step], "third.nii", "one.nii", **options)
        assert np.mean(np.abs(load("all.nii")[..., 2] - load("one.nii")) > 1e-3 * still().max()) < 1e-4


def test_backwards_one_image_follows_the_motion(corrected):
    apply_transforms(
        corrected / "out", corrected / "out/reference.nii.gz", "moved.nii", inverse=True, interpolation="cubic"
    )
    inner = (slice(3, -3),) * 3
    assert np.abs(load("moved.nii") - load(corrected / "bold.nii.gz"))[inner].max() < 0.02 * still().max()


def test_what_cannot_take_a_transform_for_each_volume_is_refused(corrected, capsys):
    out = corrected / "out"
    save("short.nii", load(corrected / "bold.nii.gz")[..., :3], GRID.affine)
    Path("points.csv").write_text("r,a,s\n1,2,3\n")
    commands = {
        "has 3 volumes, but the motion correction has 4": ("apply", "--input", "short.nii", "--output", "x.nii"),
        "has 1 volume, but": ("apply", "--input", out / "reference.nii.gz", "--output", "x.nii"),
        "name one, such as": ("apply", "--input", "points.csv", "--output", "x.csv"),
        "for each volume of a series": ("convert", "--to", "itk", "--output", "x.mat"),
    }
    for message, command in commands.items():
        assert sitreg(*command, "--transform", out) == 1
        assert message in capsys.readouterr().err
    assert not list(Path().glob("x.*"))


def test_the_average_favours_no_volume_and_jobs_change_nothing():
    correct_motion(write_series(), "out")
    correct_motion(write_series("back.nii", MOTION[::-1]), "back", jobs=2)
    assert_allclose(parameters(), parameters("back")[::-1], atol=1e-4)
    assert_allclose(parameters().mean(axis=0), 0, atol=1e-3)
    assert (
        mean_error(poses(), [pose_of(row, GRID) for row in MOTION], GRID.centre + 40 * np.eye(3)) < 5 / 50
    )  # of a voxel
    inner = (slice(2, -2),) * 3
    assert_allclose(load("out/reference.nii.gz")[inner], load("out/corrected.nii.gz")[inner].mean(axis=-1), atol=1e-4)


def test_volumes_that_are_not_in_the_average_count_in_its_position_too(monkeypatch):
    monkeypatch.setattr("sitreg_monai.tools.motion.reference._MOST_VOLUMES", 2)
    correct_motion(write_series(), "out")
    assert_allclose(parameters().mean(axis=0), 0, atol=1e-3)
    assert_allclose(poses(), [pose_of(row, GRID) for row in parameters()], atol=1e-3)


def test_files_on_unlike_grids_meet_on_a_named_reference_even_from_far_away():
    motion = np.array([MOTION[1], [150, -80, 40, 0.9, 0, 0.5]])
    for name, orientation, row in zip("ab", ("LAS", "LPS"), motion, strict=True):
        grid = grid_of(orientation, (40, 44, 34), (4.4, 4.6, 5), GRID.centre)
        save(f"{name}.nii", still(grid), pose_of(row, GRID) @ grid.affine)
    correct_motion(["a.nii", "b.nii"], "out", reference=save("reference.nii", still(), GRID.affine))
    assert_allclose(parameters()[:, :3], motion[:, :3], atol=0.3)
    assert_allclose(parameters()[:, 3:], motion[:, 3:], atol=5e-3)
    assert load("out/corrected.nii.gz").shape == (*GRID.shape, 2)


def test_a_mask_says_which_part_to_follow():
    values = still()
    is_moved = np.indices(GRID.shape)[1] > 19
    both = np.stack([values, np.where(is_moved, np.roll(values, 1, axis=2), values)], axis=-1)
    save("two.nii", both, GRID.affine)
    for name, region, steps in (("still", ~is_moved, 0), ("moved", is_moved, 1)):
        mask = save(f"{name}.nii", ndimage.binary_erosion(region, iterations=3).astype("u1"), GRID.affine)
        correct_motion("two.nii", name, reference=0, mask=mask)
        assert_allclose(parameters(name)[1, :3], steps * GRID.affine[:3, 2], atol=0.3)


def test_a_2d_series_moves_in_its_own_plane_and_bad_volumes_are_named_as_text():
    frame = phantom(1, 2)[0].values
    frames = [ndimage.shift(frame, (0.1 * n + 2 * (n > 4), 0)) for n in range(8)]
    frames[2] = 0 * frame
    coronal = affine((2, 2, 6), (90, 0, 0))
    record = correct_motion(save("<b>.nii", np.stack(frames, axis=-1)[:, :, None], coronal), "out", reference=0)
    assert_allclose(np.delete(parameters()[:, 0], 2), [0, 0.2, 0.6, 0.8, 5, 5.2, 5.4], atol=0.03)
    assert_allclose(parameters()[:, 1:], 0, atol=0.03)
    assert load("out/corrected.nii.gz").shape == (*frame.shape, 1, 8)
    assert "blank" in record["outliers"]["2"]
    assert "moved by 4.2 mm" in record["outliers"]["5"]
    assert np.flatnonzero(table()["outlier"]).tolist() == [2, 5]
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;.nii" in page
    assert "<b>.nii" not in page
    assert page.count("data:image/webp") == 2


def test_a_shorter_series_leaves_no_transform_of_the_longer_one():
    frames = np.stack([phantom(1, 2)[0].values] * 3, axis=-1)[:, :, None]
    correct_motion(save("series.nii", frames), "out", reference=0)
    correct_motion(save("series.nii", frames[..., :2]), "out", reference=0, overwrite=True)
    assert len(list(Path("out/transforms").iterdir())) == 2 * 2


def test_a_folder_and_lists_give_their_files_in_order():
    Path("frames").mkdir()
    for number in (10, 2, 1):
        Image.fromarray(np.full((5, 6), number, "u1")).save(f"frames/f {number}.png")
    Path("frames/._f 1.png").write_text("litter")
    Path("list.txt").write_text("frames/f 10.png\r\n\r\nframes/f 1.png\r\n")
    Path("list.csv").write_text("image\nframes/f 2.png\nframes/f 1.png\n")
    for source, expected in (("frames", [1, 2, 10]), ("list.txt", [10, 1]), ("list.csv", [2, 1])):
        assert [volume.values.max() for volume in open_series(source)] == expected


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("one.nii", {}, r"one\.nii: is a single image"),
        (["one.nii", "flat.nii"], {}, r"flat\.nii: is 2D, unlike one\.nii"),
        ("blank.nii", {}, r"blank\.nii: its volumes are blank"),
        ("blank.nii", {"reference": 1}, r"blank\.nii, volume 1: is blank"),
        ("blank.nii", {"reference": 2}, "has the volumes 0 to 1, and not 2"),
        ("blank.nii", {"reference": "flat.nii"}, r"flat\.nii: is 2D"),
        ("blank.nii", {"smoothness": 2}, "smoothness: would have no effect"),
        ("blank.nii", {"deformable": True, "axis": "j"}, "can be given for one pair"),
        ("cut.nii", {}, r"cut\.nii: cannot be read"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(source, options, message):
    save("one.nii", still())
    save("flat.nii", still()[..., 9])
    save("blank.nii", np.zeros((9, 9, 9, 2), "u1"))
    Path("cut.nii").write_bytes(Path(write_series("cut.nii", MOTION[:2])).read_bytes()[:-99])
    with pytest.raises(InputError, match=message):
        correct_motion(source, "out", **options)
    assert not Path("out").exists()


@given(st.lists(st.floats(-1.2, 1.2), min_size=6, max_size=6))
def test_the_parameters_give_their_pose_back(row):
    assert_allclose(parameters_of(pose_of(np.array(row), GRID), GRID), row, atol=1e-5)


def test_a_turn_through_half_a_circle_is_no_jump():
    assert framewise_displacement(np.array([[0, 0, 0, 3.14, 0, 0], [0, 0, 0, -3.14, 0, 0]]))[1] < 0.2


def test_a_volume_stands_out_only_among_its_own_kind():
    agreements = np.array([0.7, 0.9, 0.91, 0.9, 0.8, 0.89, 0.9, 0.71])
    assert list(mismatches(agreements, [0, 1, 1, 1, 1, 1, 1, 0])) == [4]
    assert list(jumps(np.array([0, 0.05, 0.4, 0.04, 0.6, 0.05]))) == [4]
    assert jumps(np.array([0, 1, 1.2, 2.5, 0.9])) == {}
    assert list(jumps(np.array([0, 6, 9, 2, 7]))) == [1, 2, 4]


def test_a_version_1_folder_still_moves_each_volume():
    ramp = np.indices((6, 5, 1, 2))[0].astype("f4")
    apply_transforms(FIXTURES / "motion_v1", save("series.nii", ramp), "moved.nii")
    assert_allclose(load("moved.nii")[2, 2, 0], [2, 3.5])
    shutil.copytree(FIXTURES / "motion_v1", "later")
    Path("later/motion.json").write_text(json.dumps({"format": "sitreg-motion", "version": 2}))
    with pytest.raises(InputError, match="later: has format version 2"):
        apply_transforms("later", "series.nii", "never.nii")


@pytest.mark.parametrize(("name", "most_with_contrast"), [("fmri_pitch", 0.2), ("pcasl", 0.3)])
def test_real_volumes_are_found_within_a_twentieth_of_a_millimetre(data, name, most_with_contrast):
    image = nib.load(data / f"series/{name}.nii.gz")
    values = image.get_fdata().reshape(*image.shape[:3], -1)[..., -1]
    values /= np.percentile(values, 99)
    grid = Grid(values.shape, image.affine)
    random = np.random.default_rng(1)
    dark_fluid = values * (1 - 0.85 / (1 + np.exp((0.75 - values) / 0.07)))
    volumes = [x + random.normal(0, 0.01, x.shape) for x in (values, values, values, 0.3 * dark_fluid)]
    correct_motion(write_series("series.nii", MOTION / 2, grid, volumes), "out")
    true, points = [pose_of(row / 2, grid) for row in MOTION], grid.to_world(np.argwhere(values > values.mean()))
    assert mean_error(poses()[:3], true[:3], points) < 0.05
    assert mean_error(poses()[::3], true[::3], points) < most_with_contrast


def test_a_beating_slice_meets_in_its_mean_shape():
    image, labels = phantom(1, 2)
    voxels = np.indices(image.grid.shape)
    arms = voxels - np.reshape(image.grid.shape, (2, 1, 1)) / 2
    beats = [voxels + x * arms * np.exp(-np.square(arms / 14).sum(axis=0)) for x in (0, 0, 0.3)]
    frames, outlines = (
        [ndimage.map_coordinates(x.values, at, order=n) for at in beats] for x, n in ((image, 3), (labels, 0))
    )
    correct_motion(save("cine.nii", np.stack(frames, -1)[:, :, None], image.grid.stored_affine), "out", deformable=True)
    save("labels.nii", np.stack(outlines, -1)[:, :, None], image.grid.stored_affine)
    apply_transforms("out", "labels.nii", "met.nii", labels=True)
    before, after = (np.mean(x[..., 0] != x[..., 2]) for x in (load("labels.nii"), load("met.nii")))
    assert after < before / 2
    points = image.grid.centre + 25 * np.eye(2)
    moves = [
        Registration.load(file).apply_to_points(points, inverse=True) - points
        for file in sorted(Path().glob("out/*/*.npz"))
    ]
    assert np.abs(np.mean(moves, axis=0)).max() < np.abs(moves).max() / 8
    assert table()["deformation"][2] == pytest.approx(2 * table()["deformation"][0], rel=0.2)


@pytest.mark.slow
def test_a_hearts_frames_meet_in_their_mean_shape(data):
    files = [data / f"heart_cine/images/001_{phase}.nii.gz" for phase in ("ed", "es")]
    correct_motion(files, "out", deformable=True, preset="fast", prealign="none", spacing=2.5)
    labels = [data / "heart_cine/labels" / file.name for file in files]
    both = [Registration.load(f"out/transforms/000{n}.npz").apply(labels[n], labels=True)[0].numpy() for n in (0, 1)]
    assert dice_scores(*both, [1, 2, 3]).mean() > 0.8
    full, contracted = (np.count_nonzero(load(file) == 3) for file in labels)
    assert np.count_nonzero(both[0] == 3) == pytest.approx((full + contracted) / 2, rel=0.1)


@pytest.mark.slow
def test_a_livers_landmarks_come_together(data):
    files = [data / f"liver_breathing/18/{name}.nii.gz" for name in ("exhMaster", "cyc_1_10", "cyc_3_10")]
    correct_motion(files, "out", deformable=True)
    before = [read_points(str(x).replace(".nii.gz", "_all.txt"), open_image(x).grid, None).positions for x in files]
    after = np.array([Registration.load(f"out/transforms/000{n}.npz").apply_to_points(x) for n, x in enumerate(before)])
    assert np.linalg.norm(after[1:] - after[0], axis=-1).mean() < 2.2
    assert np.linalg.norm(after.mean(axis=0) - np.mean(before, axis=0), axis=-1).mean() < 0.5


def test_the_commands_of_the_manual():
    for seed, name in enumerate(("template", "t1", "baseline")):
        scan = nib.load(save_phantom(Path(), name, min(seed, 1), spatial_dims=2))
    frames = np.stack([ndimage.shift(scan.get_fdata(), (n, -n / 2)) for n in (-1, 0, 1)], axis=-1)[:, :, None]
    save("bold.nii.gz", frames, scan.affine)
    save("cine.nii.gz", frames[..., ::2], scan.affine)
    save("follow_up.nii.gz", frames[:, :, 0, 0], scan.affine)
    shutil.copyfile("t1_label.nii.gz", "heart.nii.gz")
    Path("pairs.csv").write_text("id,fixed,moving,fixed_label\none,t1.nii.gz,follow_up.nii.gz,t1_label.nii.gz\n")
    for page in ("motion", "fmri", "atrophy"):
        text = (ROOT / f"docs/{page}.md").read_text().replace("\\\n", "")
        for line in re.findall(r"(?m)^sitreg (.*)", text):
            assert sitreg(*line.split()) == 0, line
    on_template = load("bold_on_template.nii.gz")[:, :, 0]
    assert (
        min(np.corrcoef(x.ravel(), load("template.nii.gz").ravel())[0, 1] for x in np.moveaxis(on_template, -1, 0))
        > 0.97
    )
    following = load("heart_in_each_frame.nii.gz")[:, :, 0]
    assert_allclose(
        np.diff([ndimage.center_of_mass(following[..., n] > 0) for n in (0, 1)], axis=0), [[2, -1]], atol=0.7
    )
    volumes = np.genfromtxt("cohort/volumes.csv", names=True, delimiter=",")
    assert_array_equal(np.abs(volumes["change_percent"]) < 2, True)
