import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import TORCHRUN, affine, load, run, save, save_phantom, sitreg

from sitreg_monai import Registration, build_template, measure_volumes
from sitreg_monai.io.images import read_image
from sitreg_monai.metrics.overlap import dice_scores
from sitreg_monai.registration.quality.cohort import outliers, robust_deviation
from sitreg_monai.runs import memory
from sitreg_monai.tools.template import rounds as template
from sitreg_monai.tools.template.members import left_out

pytestmark = pytest.mark.slow

NAMES = [f"s{seed}" for seed in range(6)]


def write_list(names, path="subjects.csv"):
    Path(path).write_text("image,label\n" + "".join(f"{name}.nii.gz,{name}_label.nii.gz\n" for name in names))
    return path


def command(folder, subjects="subjects.csv"):
    return "template", "--subjects", subjects, "--output-dir", folder, "--rounds", 3


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("cohort"))
        for seed, name in enumerate(NAMES):
            save_phantom(folder, name, seed, spatial_dims=2)
        assert sitreg(*command("out", write_list(NAMES))) == 0
    return folder


@pytest.fixture(autouse=True)
def inside(built, monkeypatch):
    monkeypatch.chdir(built)


def test_the_mean_displacement_is_about_zero_and_the_labels_agree():
    majority = load("out/template_label.nii.gz")
    fields = np.array([Registration.load(f"out/{name}").forward.displacements[majority > 0] for name in NAMES])
    assert np.linalg.norm(fields.mean(axis=0), axis=1).mean() < 0.1 * np.linalg.norm(fields, axis=2).mean()
    warped = np.array([load(f"out/{name}/warped_label.nii.gz") for name in NAMES])
    assert np.mean([dice_scores(x, majority, range(1, 7)) for x in warped]) > 0.88
    np.testing.assert_allclose(load("out/label_probabilities/3.nii.gz"), (warped == 3).mean(axis=0), atol=1e-6)
    rounds = json.loads(Path("out/template.json").read_text())["rounds"]
    assert rounds[-1]["agreement"] > rounds[1]["agreement"]
    assert all(
        text in Path("out/index.html").read_text() for text in ("No scan stands out", "Round 5", "s3/report.html")
    )


def test_two_sizes_and_places_meet_half_way_and_a_turn_does_not_shrink():
    scan = nib.load("s0.nii.gz")
    motions = affine((0.8, 0.8, 1), (0, 0, 35), (-50, 0, 0)), affine((1.2, 1.2, 1), (0, 0, -35), (90, 20, 0))
    found = build_template([nib.Nifti1Image(scan.dataobj, motion @ scan.affine) for motion in motions], rounds=1)

    def centre_and_spread(values, matrix):
        points = nib.affines.apply_affine(matrix, np.argwhere(np.atleast_3d(values > 0.3 * values.max())))
        return np.array([*points.mean(axis=0), *points.std(axis=0)])

    expected = centre_and_spread(scan.get_fdata(), scan.affine)
    expected[:3] = nib.affines.apply_affine(np.mean(motions, axis=0), expected[:3])
    np.testing.assert_allclose(centre_and_spread(found[0].numpy(), found.affine.numpy()), expected, atol=1)


def test_max_memory_holds_in_every_round(monkeypatch):
    monkeypatch.setattr(memory, "process_limit", lambda: memory.Limit(1e6, "this machine"))
    assert build_template(["s0.nii.gz", "s1.nii.gz"], rounds=1, max_memory=8).max() > 0.5


def test_neither_the_lists_order_nor_the_jobs_matter():
    assert sitreg(*command("reversed", write_list(NAMES[::-1], "reversed.csv")), "--jobs", 2) == 0
    np.testing.assert_array_equal(load("reversed/template.nii.gz"), load("out/template.nii.gz"))


def test_a_killed_run_goes_on_where_it_was(monkeypatch):
    calls, contribution = [], template.contribution

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 22:
            raise KeyboardInterrupt
        return contribution(*arguments)

    monkeypatch.setattr(template, "contribution", counted)
    monkeypatch.setattr(template, "_SECONDS_BETWEEN_SAVES", 0)
    assert [sitreg(*command("killed"), "--jobs", 1) for _ in range(3)] == [130, 0, 0]
    left_out = [json.loads(Path(f"killed/rounds/{number}.json").read_text())["outliers"] for number in range(1, 6)]
    assert len(calls) == 6 * 6 + sum(map(len, left_out)) + 1  # an outlier's part is found again, to take it away
    np.testing.assert_array_equal(load("killed/template.nii.gz"), load("out/template.nii.gz"))


def test_another_template_is_replaced_only_when_asked(capsys):
    assert sitreg("template", "--subjects", write_list(NAMES[:2], "two.csv"), "--output-dir", "two", "--rounds", 1) == 0
    before = load("two/template.nii.gz")
    other = "template", "--subjects", write_list(NAMES[1:3], "two.csv"), "--output-dir", "two", "--rounds", 1
    assert sitreg(*other) == 1
    assert "holds a template from other inputs" in capsys.readouterr().err
    np.testing.assert_array_equal(load("two/template.nii.gz"), before)
    assert sitreg(*other, "--overwrite") == 0
    assert not np.array_equal(load("two/template.nii.gz"), before)


def test_an_outlier_is_named_first_and_as_text_and_does_not_drag_the_others():
    scan = nib.load("s0.nii.gz")
    save("noise.nii.gz", np.random.default_rng(0).random(scan.shape), scan.affine)
    usual = [name for name in NAMES if name != "s2"]  # it is so deformed that rounding decides whether it stands out
    build_template([*(f"{name}.nii.gz" for name in usual), {"image": "noise.nii.gz", "id": "<i>"}], "odd", rounds=1)
    assert list(json.loads(Path("odd/template.json").read_text())["outliers"]) == ["<i>"]
    for name in usual:
        assert json.loads(Path(f"odd/{name}/metrics.json").read_text())["evidence"]["agreement_after"] > 0.8
    page = Path("odd/index.html").read_text()
    assert "<i>" not in page
    assert page.index("&lt;i&gt;") < page.index("<img")


@pytest.mark.parametrize(("largest", "expected"), [(0.19, ["failed"]), (0.3, ["failed", 4])])
def test_a_failed_scan_comes_first_and_is_no_measure_for_the_others(largest, expected):
    def record(name, deviation, doubts=()):
        return {"id": name, "doubts": doubts, "sd_log_jacobian": deviation, "evidence": {"agreement_after": 0.9}}

    records = [record(*x) for x in enumerate([0.09, 0.095, 0.115, 0.135, largest])]
    assert list(outliers([*records, record("failed", 0.1, ["they agree poorly"])])) == expected


@pytest.mark.parametrize("scans", [5, 6, 12, 50])
def test_the_spread_of_a_small_cohort_is_not_underestimated(scans):
    cohorts = np.random.default_rng(0).normal(3, 2, (4000, scans))
    assert np.mean([robust_deviation(list(values)) for values in cohorts]) == pytest.approx(2, rel=0.05)


def test_two_ranks_build_the_same_template():
    said = run([*TORCHRUN, "-m", "sitreg_monai.cli", *command("ranks")], cwd=Path.cwd()).stdout
    assert sorted(line[:3] for line in said.splitlines() if line[1:3] == "/6") == [f"{i}/6" for i in range(1, 7)]
    assert np.abs(load("ranks/template.nii.gz") - load("out/template.nii.gz")).mean() < 2e-3


@pytest.mark.parametrize(("odd", "expected"), [(0.5, [5]), (0.99, [])])
def test_a_scan_stands_out_by_agreeing_less_and_not_by_agreeing_more(odd, expected):
    agreements = enumerate([0.8, 0.81, 0.79, 0.8, 0.82, odd])
    records = [
        {"id": i, "doubts": [], "sd_log_jacobian": 0.1, "evidence": {"agreement_after": x}} for i, x in agreements
    ]
    assert list(outliers(records)) == expected


def test_a_template_covers_what_only_one_subject_covers():
    def cropped(name):
        return nib.Nifti1Image(load(name)[:, 18:], nib.load(name).affine @ affine(origin=(0, 18, 0)))

    subjects = [(cropped(f"{name}.nii.gz"), cropped(f"{name}_label.nii.gz")) for name in NAMES[1:3]]
    build_template([{"id": "whole", "image": "s0.nii.gz", "label": "s0_label.nii.gz"}, *subjects], "cut", rounds=1)
    warped = nib.load("cut/whole/warped_label.nii.gz")
    area = (warped.get_fdata() == 6).sum() * np.prod(warped.header.get_zooms())
    assert area == pytest.approx(16 * (load("s0_label.nii.gz") == 6).sum(), rel=0.3)
    assert load("cut/label_probabilities/6.nii.gz").max() == 1


def test_one_recipe_serves_the_cohort():
    recipes = [json.loads(Path("out", name, "recipe.json").read_text()) for name in (*NAMES, ".")]
    levels = [[stage for stage in recipe["stages"] if stage["name"] == "bspline"] for recipe in recipes]
    assert all(each == levels[-1] != [] for each in levels)


@pytest.mark.parametrize("count", [2, 3])
def test_a_scan_of_other_anatomy_leaves_no_trace_even_in_a_small_cohort(count, caplog):
    scan = nib.load("s0.nii.gz")
    x, y = np.indices(scan.shape)
    stripes = (2 + np.sin(x / 1.5 + y / 4)) * (np.hypot(x - 15, y - 30) > 8)
    save("other.nii.gz", stripes.astype("f4"), affine(origin=(300, -200, 0)) @ scan.affine)
    save("other_label.nii.gz", np.full(scan.shape, 9, "u1"), nib.load("other.nii.gz").affine)
    usual = ["s0", "s1", "s3"][:count]  # s2 is so deformed that one round leaves its place to rounding
    clean = build_template(write_list(usual, "clean.csv"), rounds=1)
    build_template(write_list([*usual, "other"], "mixed.csv"), f"mixed{count}", rounds=1)
    found = read_image(f"mixed{count}/template.nii.gz").resampled(read_image(clean).grid)
    assert np.abs(found.values - clean[0].numpy().squeeze()).mean() < 0.01
    assert list(json.loads(Path(f"mixed{count}/template.json").read_text())["outliers"]) == ["other"]
    assert f"A template of {count} scans" in Path(f"mixed{count}/index.html").read_text()
    assert not Path(f"mixed{count}/label_probabilities/9.nii.gz").exists()
    rows = measure_volumes(f"mixed{count}", f"volumes{count}")
    assert "other" in {row["id"] for row in rows if row.get("verdict") == "check"}
    assert "other: is an outlier, and is left out" in caplog.text


def test_only_a_minority_is_left_out():
    def record(name, agreement, doubts=()):
        return {"id": name, "evidence": {"agreement_at_start": agreement}, "correlation": 0.9, "doubts": doubts}

    usual = [record("a", 0.6), record("b", 0.62), record("c", 0.58, ["poor"]), record("d", 0.6)]
    assert list(left_out([*usual, record("e", 0.2)], is_deformable=False)) == ["c", "e"]
    assert list(left_out([*usual[1:], record("e", 0.2)], is_deformable=False)) == ["c", "e"]
    assert list(left_out([*usual[2:], record("e", 0.2)], is_deformable=False)) == ["e"]
    assert left_out([usual[0], record("e", 0.2)], is_deformable=False) == {}
