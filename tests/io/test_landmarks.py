"""Landmarks are paired by name, in every format."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import save, sitreg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sitreg_monai import InputError, InputWarning, register
from sitreg_monai.io.points import Landmarks
from sitreg_monai.io.points.pairing import paired
from sitreg_monai.io.subjects import Subject
from sitreg_monai.registration.pair.landmarks import contradicting
from sitreg_monai.training.keypoints import subject_landmarks

PLACES = {"AC": (0, 30), "PC": (0, -30), "Left eye": (-30, 10), "Right eye": (30, 10), "Chin": (10, 50)}
pytestmark = pytest.mark.usefixtures("flat")


def write(path, names):
    rows = [(name, *next(PLACES[key] for key in PLACES if key.lower() == name.lower())) for name in names]
    if path.endswith(".json"):
        points = [{"label": name, "position": [x, y, 0]} for name, x, y in rows]
        text = json.dumps({"markups": [{"coordinateSystem": "RAS", "controlPoints": points}]})
    elif path.endswith(".fcsv"):
        text = "# CoordinateSystem = RAS\n" + "".join(
            f"{n},{x},{y},0,0,0,0,1,1,1,0,{name}\n" for n, (name, x, y) in enumerate(rows)
        )
    else:
        text = "r;a;structure\n" + "".join(f"{x};{y};{name}\n" for name, x, y in rows)
    Path(path).write_text(text)
    return path


def named(source, names):
    return Landmarks(source, np.arange(2.0 * len(names)).reshape(-1, 2), names)


@pytest.mark.parametrize("suffix", ["csv", "fcsv", "json"])
def test_names_pair_the_points_that_score_and_guide(suffix, capsys):
    fixed = write("fixed.csv", ["Chin", "AC", "PC", "Left eye"])
    moving = write(f"moving.{suffix}", ["left eye", "PC", "Right eye", "AC"])
    Path("pairs.csv").write_text(f"fixed,moving,fixed_points,moving_points\na.nii.gz,a.nii.gz,{fixed},{moving}\n")
    assert sitreg("evaluate", "--pairs", "pairs.csv", "--guide", "points", "--output-dir", "out", "--jobs", 1) == 0
    rows = list(csv.DictReader(Path("out/metrics_by_landmark.csv").read_text().splitlines()))
    assert [(row["landmark"], row["name"]) for row in rows] == [("2", "AC"), ("3", "PC"), ("4", "Left eye")]
    assert max(float(row["error_mm"]) for row in rows) < 0.1
    said = capsys.readouterr().err
    assert "fixed.csv: lacks these landmarks, which are left out: Right eye" in said
    assert f"{moving}: lacks these landmarks, which are left out: Chin" in said
    with pytest.warns(InputWarning, match="lacks"):
        guided = register("a.nii.gz", "a.nii.gz", fixed_points=fixed, moving_points=moving, guide="points")
    assert np.abs(guided.forward.displacements).max() < 0.1


def test_the_subjects_of_a_training_list_get_one_order():
    orders = ["AC", "PC", "Chin"], ["Chin", "AC", "PC"]
    subjects = [Subject(Path("a.nii.gz"), points=Path(write(f"{n}.csv", x))) for n, x in enumerate(orders)]
    assert_array_equal(*subject_landmarks(subjects, None))


@given(st.permutations(["a", "A", "b c", "=d", "5"]))
def test_any_order_gives_the_same_pairs(names):
    fixed = named("fixed", ["a", "A", "b c", "'=d", "5"])
    moving = Landmarks("moving", fixed.positions[[["a", "A", "b c", "=d", "5"].index(x) for x in names]], names)
    assert_array_equal(paired(fixed, moving)[1].positions, fixed.positions)


@pytest.mark.parametrize(
    ("fixed", "moving"),
    [("F-1 F-2 F-3", "M-2 M-1 M-3"), ("0 1 2", "1 2 3"), ("vessel vessel duct", "vessel vessel duct")],
)
def test_names_that_say_nothing_leave_the_rows_as_they_are(fixed, moving):
    first, second = paired(named("fixed", fixed.split()), named("moving", moving.split()))
    assert_array_equal(first.positions, second.positions)


@pytest.mark.parametrize(
    ("moving", "cause"), [("b a a", "moving: has several points named 'a'"), ("x y", "no names in common")]
)
def test_points_that_cannot_be_paired_are_refused(moving, cause):
    with pytest.raises(InputError, match=cause):
        paired(named("fixed", ["a", "b", "c"]), named("moving", moving.split()))


def test_points_that_miss_their_scan_are_refused():
    Path("far.csv").write_text("r,a\n900,900\n")
    with pytest.raises(InputError, match=r"far\.csv: none of its points, read as ras, lies in its image"):
        register("a.nii.gz", "b.nii.gz", fixed_points="far.csv", moving_points="far.csv", guide="points")


def test_a_few_wrong_pairs_are_found_among_thousands():
    random = np.random.default_rng(0)
    fixed = random.uniform(0, 200, (5000, 3))
    moving = fixed + 4 * np.sin(fixed[:, ::-1] / 30) + random.normal(0, 0.2, fixed.shape)
    wrong = [7, 2500, 4999]
    moving[wrong] += 25
    assert sorted(contradicting(fixed, moving, 1.0)) == wrong


def test_scans_that_share_a_file_of_indices_each_get_their_own_positions():
    Path("shared.csv").write_text("1,2,3\n")
    for size in (1, 2):
        save(f"{size}.nii", np.ones((5, 5, 5)), np.diag([size, size, size, 1.0]))
    scans = [Subject(Path(f"{size}.nii"), points=Path("shared.csv")) for size in (1, 2)]
    assert_array_equal(subject_landmarks(scans, "voxel"), [[[1, 2, 3]], [[2, 4, 6]]])
