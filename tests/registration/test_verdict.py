import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import affine, load, save, save_phantom, sitreg

from sitreg_monai import InputWarning, Registration, register, save_result
from sitreg_monai.registration.quality.verdict import Evidence

pytestmark = pytest.mark.usefixtures("flat")


def noise():
    return save("noise.nii.gz", np.random.default_rng(0).random(load("b.nii.gz").shape), nib.load("b.nii.gz").affine)


@pytest.mark.filterwarnings("error::sitreg_monai.InputWarning")
def test_a_good_result_says_so_and_what_it_compared():
    registration = register("a.nii.gz", "b.nii.gz")
    save_result(registration, "out")
    record = json.loads(Path("out/metrics.json").read_text())
    assert (registration.verdict, record["verdict"], record["warnings"]) == ("good", "good", [])
    assert record["evidence"]["agreement_after"] > record["evidence"]["agreement_at_start"] > 0.3
    assert "correlation" in record["compared_by"][0]
    assert Registration.load("out").verdict == "good"


def test_scans_with_nothing_in_common_are_flagged():
    with pytest.warns(InputWarning, match="a.nii.gz and noise.nii.gz: the scans agree poorly"):
        assert register("a.nii.gz", noise()).verdict == "check"


def test_scans_that_hardly_overlap_are_flagged_with_the_option_to_try():
    b = nib.load("b.nii.gz")
    shifted = nib.Nifti1Image(b.dataobj, affine(origin=(105, 0, 0)) @ b.affine)
    with pytest.warns(InputWarning) as caught:
        assert register("a.nii.gz", shifted, prealign="none").verdict == "check"
    assert any("overlap" in str(w.message) and "--prealign affine" in str(w.message) for w in caught)


def test_a_wild_deformation_is_flagged():
    b = nib.load("b.nii.gz")
    small = nib.Nifti1Image(b.dataobj, affine((0.45, 0.45, 1)) @ b.affine)
    with pytest.warns(InputWarning) as caught:
        register("a.nii.gz", small, prealign="centre", smoothness=0.05)
    assert any("volume" in str(w.message) for w in caught)


def test_the_verdict_is_on_the_console_on_top_of_the_report_and_first_in_the_index(capsys):
    Path("pairs.csv").write_text(f"id,fixed,moving\nfine,a.nii.gz,b.nii.gz\nodd,a.nii.gz,{noise()}\n")
    assert sitreg("register", "--pairs", "pairs.csv", "--output-dir", "out") == 0
    said, record = capsys.readouterr(), json.loads(Path("out/odd/metrics.json").read_text())
    assert all(text in said.out for text in ("fine: good", "odd: check"))
    assert record["doubts"][0] in said.err
    assert record["doubts"][0] in record["warnings"][0]
    report, index = Path("out/odd/report.html").read_text(), Path("out/index.html").read_text()
    assert report.index("Check this result") < report.index("<img")
    assert report.count("agree poorly") == 1
    assert index.index("<b>check</b>") < index.index(">odd<") < index.index("<b>good</b>") < index.index(">fine<")


@pytest.mark.filterwarnings("error::sitreg_monai.InputWarning")
def test_a_network_may_start_from_scans_that_agree_little_but_not_from_mirrored_ones(data):
    fixed, moving = (nib.load(data / f"hippocampus/imagesTr/hippocampus_{number}.nii.gz") for number in (321, 383))
    save_result(register(fixed, moving, model="hippocampus"), "out")
    record = json.loads(Path("out/metrics.json").read_text())
    assert record["verdict"] == "good"
    assert record["evidence"]["agreement_at_start"] < 0.3
    with pytest.warns(InputWarning) as caught:
        register(fixed, nib.Nifti1Image(moving.get_fdata()[::-1], moving.affine), model="hippocampus")
    assert all(any(words in str(x.message) for x in caught) for words in ("agree poorly", "mirrored pose"))


@pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
@pytest.mark.parametrize(("detail", "strain", "verdict"), [(0.3, 0, "good"), (0.3, 0.3, "check"), (0.5, 0.6, "good")])
def test_agreement_that_a_strong_deformation_has_forced_counts_for_less(flat, monkeypatch, detail, strain, verdict):
    scan = save_phantom(flat, "small", 0, (16, 16, 16), affine((10, 10, 10)))
    evidence = Evidence(1, 0.1, 0.1, 0.5, rival_start=0, stretch=1, distorted=0, detail=detail, strain=strain)
    monkeypatch.setattr("sitreg_monai.registration.quality.assessment.gather_evidence", lambda *_: evidence)
    assert register(scan, scan, prealign="none", linear_only=True).verdict == verdict
    guides = {"guide": "points", "fixed_points": [[0, 0, 0]], "moving_points": [[0, 0, 0]]}
    assert register(scan, scan, prealign="rigid", linear_only=True, **guides).verdict == "good"


def test_the_stretch_is_the_ratio_of_the_largest_scale_to_the_smallest():
    b = nib.load("b.nii.gz")
    squashed = nib.Nifti1Image(b.dataobj, affine((1.5, 0.6, 1)) @ b.affine)
    with pytest.warns(InputWarning, match=r"stretches one direction 2\.5 times"):
        register(b, squashed, initial=np.diag([1.5, 0.6, 1]), prealign="none", linear_only=True)


@pytest.mark.parametrize(("before", "at_start", "advice"), [(0.8, 0.4, "--prealign none"), (0.4, 0.8, "--smoothness")])
def test_agreeing_less_than_at_either_earlier_point_is_flagged(monkeypatch, before, at_start, advice):
    evidence = Evidence(1, before, at_start, agreement_after=0.6, rival_start=0, stretch=1, distorted=0)
    monkeypatch.setattr("sitreg_monai.registration.quality.assessment.gather_evidence", lambda *_: evidence)
    with pytest.warns(InputWarning, match=f"agree less than they did before; try {advice}"):
        register("a.nii.gz", "b.nii.gz", linear_only=True)
