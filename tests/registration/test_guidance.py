"""Points and labels steer, lesions are left out, and a result can be continued."""

import json
import re
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import FIXTURES, ORIENTATIONS, affine, grid_of, load, save, sitreg, smooth, workflow
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sitreg_monai import InputError, InputWarning, Registration, register, save_result
from sitreg_monai.geometry.grid import rigid_pose, transform_points
from sitreg_monai.io.subjects import Pair, Subject
from sitreg_monai.registration.objective.guides import Centres, Labels, Points
from sitreg_monai.registration.objective.views import Views
from sitreg_monai.registration.opening import open_settings
from sitreg_monai.registration.pair.halves import Halves
from sitreg_monai.registration.pair.landmarks import contradicting
from sitreg_monai.registration.reading import read_pair
from sitreg_monai.registration.settings import Settings
from sitreg_monai.tools.rerun import guided_command
from sitreg_monai.transforms import Registerd

pytestmark = pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
HERE, THERE, ASIDE = np.array([[-22.0, 10], [26, 14], [0, -28]])
RIM = np.array([[-52.0, 0], [52, 0], [0, 42], [0, -42], [36, 30], [-36, -30]])


def body(organ, ndim=2, orientation="RAS", lesion=None):
    """An image and its labels. A decoy lies at whichever of two places the organ does not."""
    grid = grid_of(orientation, (64, 56, 30), (2, 2, 2)) if ndim == 3 else None
    matrix = grid.affine if grid else affine((1.3, 1.2, 1), origin=(-62, -54, 0))
    shape = grid.shape if grid else (96, 90, 1)
    world = transform_points(matrix, np.moveaxis(np.indices(shape), 0, -1))

    def ball(centre, radius):
        return np.linalg.norm(world - [*centre, 0], axis=-1) < radius

    inside = np.linalg.norm(world / [54, 44, 26], axis=-1) < 1
    values = 0.3 * inside + 0.4 * (ball(HERE, 9) | ball(THERE, 9)) + 0.7 * ball(ASIDE, 7)
    values = values if lesion is None else np.where(ball(*lesion), 1.5, values)
    labels = 3 * ball(organ, 9) + 7 * ball(ASIDE, 7) + (0 if lesion is None else 9 * ball(*lesion))
    parts = ndimage.gaussian_filter(values, 0.7).astype("f4"), labels.astype("u1")
    return [nib.Nifti1Image(x if grid else x[..., 0], matrix) for x in parts]


def overlap(registration, fixed, moving, label):
    true, found = np.asarray(fixed.dataobj) == label, registration.apply(moving, labels=True)[0].numpy() == label
    return 2 * (true & found.reshape(true.shape)).sum() / (true.sum() + found.sum())


def reached(registration, points):
    return registration.apply_to_points(points, inverse=True)


@pytest.mark.parametrize("term", [Points(2), Centres(3), Labels(4)], ids=lambda term: term.name)
@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_the_gradient_of_a_guides_term_is_that_of_its_value(term, orientation):
    points = np.array([[-20.0, 9, 2], [5, -20, -6]])
    fixed, moving = body(HERE, 3, "LAS"), body(HERE + np.array([6, 3]), 3, orientation)
    subjects = (
        Subject(fixed[0], label=fixed[1], points=points),
        Subject(moving[0], label=moving[1], points=points + [[6], [1]]),
    )
    pair = read_pair(*subjects, open_settings(guide="points,labels")).pair
    affines = Halves.of_pose(np.eye(4), np.zeros(3))
    region = pair.region(affines, 8)
    views = Views.of(pair, region.matching_grid(np.array([3.0, 2.5, 2.5])), affines)
    gradient = term.linearise(views).gradient.clone()
    direction = (smooth(3, (2, 2, 2))[0, :, :1, :1, :1] + 1).expand_as(gradient).contiguous()
    ahead, behind = (float(term.linearise(views.displaced(2 * h * direction)).value) for h in (0.02, -0.02))
    assert (gradient * direction).sum().item() == pytest.approx((ahead - behind) / 0.04, rel=0.12)
    assert gradient.any()


@pytest.mark.parametrize(("ndim", "orientation"), [(2, "RAS"), (3, "oblique")])
def test_one_structure_is_drawn_past_a_decoy_and_one_that_only_one_map_has_is_ignored(ndim, orientation):
    (fixed, fixed_label), (moving, moving_label) = body(HERE, ndim), body(THERE, ndim, orientation)
    only = nib.Nifti1Image(np.where(moving_label.get_fdata() == 7, 5, moving_label.dataobj), moving_label.affine)
    guided = register(fixed, moving, guide="labels", fixed_label=fixed_label, moving_label=only, prealign="none")
    assert overlap(guided, fixed_label, moving_label, 3) > 0.8
    assert overlap(guided, fixed_label, moving_label, 7) > 0.8
    assert guided.forward.volume_change().values.min() > 0


def test_many_labels_guide_by_their_codes():
    image = body(HERE)[0]
    tiles = np.indices(image.shape)
    fixed, moving = (1 + (tiles[0] + x) // 16 * 8 + tiles[1] // 16 for x in (0, 3))
    fixed, moving = (nib.Nifti1Image(x.astype("i2"), image.affine) for x in (fixed, moving))
    guided = register(image, image, guide="labels", fixed_label=fixed, moving_label=moving)
    assert (guided.apply(moving, labels=True)[0].numpy().squeeze() == fixed.dataobj)[5:-5].mean() > 0.95


def test_landmarks_are_met_and_swapping_gives_the_exact_inverse():
    scans = body(HERE)[0], nib.Nifti1Image(body(HERE)[0].dataobj, affine((1.05, 1, 1)) @ body(HERE)[0].affine)
    start, goal = np.array([HERE, ASIDE, RIM[1]]), np.array([HERE + 12, ASIDE, RIM[1] * 1.05])
    there = register(*scans, guide="points", fixed_points=start, moving_points=goal)
    back = register(*scans[::-1], guide="points", fixed_points=goal, moving_points=start)
    assert np.linalg.norm(reached(there, start) - goal, axis=1).max() < 0.5
    np.testing.assert_array_equal(there.forward.displacements, back.inverse.displacements)
    assert there.forward.volume_change().values.min() > 0


@pytest.mark.parametrize("linear_only", [False, True])
def test_three_landmarks_choose_between_poses_that_the_images_cannot_tell_apart(linear_only):
    values = body(HERE)[0].get_fdata()
    scan = nib.Nifti1Image(values + values[::-1, ::-1], body(HERE)[0].affine)
    centre = transform_points(scan.affine, [47.5, 44.5, 0])[:2]
    start = RIM[:3] * 0.7
    found = register(
        scan, scan, guide="points", fixed_points=start, moving_points=2 * centre - start, linear_only=linear_only
    )
    assert np.abs(reached(found, [HERE, ASIDE]) - (2 * centre - [HERE, ASIDE])).max() < 1


@given(st.integers(0, 10**6), st.integers(8, 60))
def test_only_the_landmark_that_contradicts_a_smooth_map_is_found(seed, count):
    random = np.random.default_rng(seed)
    fixed = random.uniform(-60, 60, (count, 3))
    pose = affine((1.1, 0.95, 1), random.uniform(-180, 180, 3), random.uniform(-99, 99, 3))
    moving = transform_points(pose, fixed + 3 * np.sin(fixed[:, ::-1] / 40)) + random.normal(0, 0.3, fixed.shape)
    assert not contradicting(fixed, moving, 1.0)
    wrong = int(np.linalg.norm(fixed - fixed.mean(axis=0), axis=1).argmin())
    moving[wrong] += [0, 80, 30]
    assert list(contradicting(fixed, moving, 1.0)) == [wrong]


@pytest.mark.parametrize("count", [1, 2, 3, 9])
def test_the_rigid_pose_of_points_is_a_rotation_that_fits_them(count):
    fixed = np.random.default_rng(count).uniform(-50, 50, (count, 3))
    moving = transform_points(affine(degrees=(100, -40, 20), origin=(5, 6, 7)), fixed)
    pose = rigid_pose(fixed, moving)
    np.testing.assert_allclose(transform_points(pose, fixed), moving, atol=1e-3)
    assert np.linalg.det(pose) == pytest.approx(1)


def test_a_contradicting_landmark_is_named_by_its_place_in_the_file_and_tears_nothing():
    scan = body(HERE)[0]
    start = np.array([[np.nan] * 2, *RIM, HERE, ASIDE])
    goal = start.copy()
    goal[7] = THERE
    with pytest.warns(InputWarning, match="landmark pair 8 contradicts the others by 48"):
        found = register(scan, scan, guide="points", fixed_points=start, moving_points=goal)
    assert np.abs(found.forward.displacements).max() < 0.5


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_an_excluded_lesion_moves_nothing_by_a_voxel(side):
    healthy, (ill, labels) = body(HERE)[0], body(HERE, lesion=(THERE + np.array([7, -6]), 11))
    lesion = nib.Nifti1Image(ndimage.binary_dilation(labels.get_fdata() >= 9, iterations=2).astype("u1"), ill.affine)
    scans = (ill, healthy) if side == "fixed" else (healthy, ill)
    plain, excluding = (register(*scans, **given) for given in ({}, {f"{side}_exclude": lesion}))
    assert np.abs(excluding.forward.displacements).max() < 1.2 < 3 < np.abs(plain.forward.displacements).max()


@pytest.mark.usefixtures("flat")
class TestFiles:
    PAIR = ("--fixed", "a.nii.gz", "--moving", "b.nii.gz")
    LABELS = ("--fixed-label", "a_label.nii.gz", "--moving-label", "b_label.nii.gz")

    def test_a_result_is_continued_from_its_deformation_in_either_direction(self):
        start = np.array([[0.0, 0], [30, 20], [-30, 20]])
        goal = start + np.array([[25, 0], [0, 0], [0, 0]])
        first = register("a.nii.gz", "b.nii.gz", guide="points", fixed_points=start, moving_points=goal)
        save_result(first, "first")
        Registration(first.inverse.deformation, first.inverse.source, first.forward.source).save("back.npz")
        there = register("a.nii.gz", "b.nii.gz", initial="first", smoothness=1000)
        back = register("b.nii.gz", "a.nii.gz", initial="back.npz", smoothness=1000)
        assert np.linalg.norm(reached(there, start) - goal, axis=1).max() < 3
        np.testing.assert_allclose(there.forward.displacements, back.inverse.displacements, atol=1e-3)
        np.testing.assert_allclose(there.apply_to_points(reached(there, start)), start, atol=0.01)
        looser = register("a.nii.gz", "b.nii.gz", initial="first")
        assert np.linalg.norm(reached(looser, start) - goal, axis=1).max() > 6

    def test_figures_that_steered_are_marked_wherever_they_are_shown(self, capsys):
        Path("pairs.csv").write_text(
            "id,fixed,moving,fixed_label,moving_label\n" + "ab,a.nii.gz,b.nii.gz,a_label.nii.gz,b_label.nii.gz"
        )
        for folder, flags in (("plain", ()), ("guided", ("--guide", "labels"))):
            assert sitreg("register", "--pairs", "pairs.csv", "--output-dir", folder, *flags) == 0
            assert sitreg("evaluate", "--pairs", "pairs.csv", "--results", folder) == 0
            assert (
                capsys.readouterr().out.count("(steered)") >= 2 if flags else "steered" not in capsys.readouterr().out
            )
            for name in ("index.html", "ab/report.html", "metrics.csv", "summary.json"):
                is_marked = re.search(r'[>,"]steered[<\s"]', Path(folder, name).read_text())
                assert bool(is_marked) == bool(flags), name
        plain, guided = (json.loads(Path(x, "ab/metrics.json").read_text())["dice"] for x in ("plain", "guided"))
        assert guided > plain
        assert sitreg("compare", "plain", "guided") == 0
        assert capsys.readouterr().out.count("steered") == 3  # Dice and both surface distances

    def test_the_workflow_takes_guides_and_a_lists_exclusions(self):
        values = load("b_label.nii.gz")
        save("lesion.nii.gz", (values == values.max()).astype("u1"), nib.load("b.nii.gz").affine)
        save("none.nii.gz", np.zeros_like(values), nib.load("b.nii.gz").affine)
        Path("p.csv").write_text("r,a\n0,0\n30,20\n")
        Path("q.csv").write_text("r,a\n12,0\n30,20\n")
        rows = [f"{x},a.nii.gz,b.nii.gz,p.csv,q.csv,{x}.nii.gz" for x in ("lesion", "none")]
        Path("pairs.csv").write_text("\n".join(["id,fixed,moving,fixed_points,moving_points,moving_exclude", *rows]))
        workflow(
            "inference", datalist="pairs.csv", output_dir="out", checkpoint="None", guide=["points"], points_space="ras"
        )
        assert json.loads(Path("out/lesion/metrics.json").read_text())["tre_mm"] < 1
        assert np.abs(load("out/lesion/forward.nii.gz") - load("out/none/forward.nii.gz")).max() > 0.1

    def test_a_guided_recipe_is_replayed_only_with_its_guides(self, capsys):
        flags = (*self.PAIR, *self.LABELS, "--guide", "labels")
        assert sitreg("register", *flags, "--output-dir", "first") == 0
        assert sitreg("register", *flags, "--recipe", "first", "--output-dir", "again") == 0
        np.testing.assert_array_equal(load("again/forward.nii.gz"), load("first/forward.nii.gz"))
        assert sitreg("register", *self.PAIR, "--recipe", "first", "--output-dir", "other") == 1
        assert "was made with --guide labels" in capsys.readouterr().err

    def test_registerd_and_the_cycle_of_an_evaluation_take_guides(self):
        Path("p.csv").write_text("r,a\n0,0\n30,20\n")
        Path("q.csv").write_text("r,a\n18,0\n30,20\n")
        item = {"fixed": "a.nii.gz", "moving": "b.nii.gz", "fixed_points": "p.csv", "moving_points": "q.csv"}
        guided = Registerd(guide="points", point_keys="place", preset="fast")(item | {"place": [[18, 0]]})
        assert np.abs(guided["place"]).max() < 1
        Path("pairs.csv").write_text(f"{','.join(item)}\n{','.join(item.values())}")
        flags = "--guide", "points", "--cycle", "--preset", "fast"
        assert sitreg("evaluate", "--pairs", "pairs.csv", "--output-dir", "out", *flags) == 0
        summary = json.loads(Path("out/summary.json").read_text())
        assert summary["cycle_error_mm2"] == pytest.approx(summary["inverse_error_mm2"], rel=0.01)

    def test_the_reports_command_runs_after_a_result_that_nothing_could_have_steered(self):
        pair = Pair("", Subject(Path("a.nii.gz")), Subject(Path("b.nii.gz")))
        for side in ("fixed", "moving"):
            Path(f"{side}_points.fcsv").write_text("# CoordinateSystem = RAS\n1,0,0,0,0,0,0,1,1,1,0,a")
        command = guided_command(pair, Path("out"), Settings(linear_only=True, prealign="none"))
        assert sitreg(*shlex.split(command)[1:]) == 0

    def test_guides_move_a_networks_result_far(self):
        start, goal = np.array([[[0.0, 0], [40, 30]], [[25, 0], [40, 30]]])
        settings = {"guide": "points", "fixed_points": start, "moving_points": goal}
        found = register("a.nii.gz", "b.nii.gz", model=FIXTURES / "model_v1.pt", refine=True, **settings)
        assert np.linalg.norm(reached(found, start) - goal, axis=1).max() < 2

    @pytest.mark.parametrize(
        ("options", "cause"),
        [
            ({"guide": "labels", "fixed_label": "a_label.nii.gz"}, "b.nii.gz: has no label map"),
            ({"guide": "points"}, "a.nii.gz: has no landmarks"),
            ({"guide": "edges"}, "guide: expected one of"),
            ({"fixed_label": "a_label.nii.gz"}, "no effect without guide='labels'"),
            ({"guide": "points", "fixed_points": [[0, 0]], "moving_points": [[0, 0], [1, 1]]}, "has 1 points, but"),
            ({"guide": "points", "fixed_points": [[0, 0, 0]], "moving_points": [[0, 0]]}, r"expected shape \(N, 2\)"),
            ({"guide": "labels", "model": FIXTURES / "model_v1.pt"}, "only on --refine"),
            ({"initial": FIXTURES / "transform_v1.npz", "prealign": "rigid"}, "is not a linear transform"),
        ],
    )
    def test_what_could_not_take_effect_is_refused(self, options, cause):
        with pytest.raises(InputError, match=cause):
            register("a.nii.gz", "b.nii.gz", **options)
