"""What other computers and programs leave in a user's files and consoles."""

import io
import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import load, save, sitreg
from PIL import Image

from sitreg_monai.io.files import content_digest

PAIR = "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--output-dir", "out"
pytestmark = pytest.mark.usefixtures("flat")


def test_finders_files_do_not_change_a_folder():
    before = content_digest(".")
    Path(".DS_Store").write_bytes(b"Bud1")
    Path("._a.nii.gz").write_bytes(b"\0\5")
    assert content_digest(".") == before


def test_an_id_outside_the_consoles_code_page_does_not_end_a_batch(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    Path("pairs.csv").write_text("id,fixed,moving\nŁódź,a.nii.gz,b.nii.gz\nlast,a.nii.gz,c.nii.gz\n", "utf-8")
    assert sitreg("register", "--pairs", "pairs.csv", "--output-dir", "out") == 0
    assert b"1/2 \\u0141\xf3d\\u017a" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize("flags", [("--fixed", "c.nii.gz"), ("--spacing", 4, "--spacing=5"), ("--quiet", "--quiet")])
def test_a_flag_given_twice_is_an_error(capsys, flags):
    assert sitreg("register", *PAIR, *flags) == 2
    assert f"{flags[0]} is given twice" in capsys.readouterr().err


def test_a_flat_sform_works_and_its_space_code_is_kept(capsys):
    header = nib.Nifti1Header()
    header.set_sform(np.diag([1, 1, 0, 1]), "mni")
    for name in ("a.nii.gz", "b.nii.gz"):
        nib.save(nib.Nifti1Image(load(name)[..., None], None, header), name)
    assert sitreg("register", *PAIR) == 0
    assert sitreg("apply", "--transform", "out", "--input", "b.nii.gz", "--output", "out/again.nii.gz") == 0
    assert [nib.load(f"out/{name}.nii.gz").header["sform_code"] for name in ("warped", "forward", "again")] == [4] * 3
    assert capsys.readouterr().err == ""


def test_our_2d_fields_suit_itk_and_pictures():
    for name in "ab":
        Image.fromarray((load(f"{name}.nii.gz") / load(f"{name}.nii.gz").max() * 255).clip(0).astype("u1")).save(
            f"{name}.png"
        )
    assert (
        sitreg(
            "register",
            "--fixed",
            "a.png",
            "--moving",
            "b.png",
            "--output-dir",
            "out",
            "--export",
            "ras",
            "--export",
            "learn2reg",
        )
        == 0
    )
    plain, ras = (sitk.GetArrayFromImage(sitk.ReadImage(f"out/forward{kind}.nii.gz")) for kind in ("", "_ras"))
    np.testing.assert_array_equal(ras, np.pad(plain, [(0, 0), (0, 0), (0, 1)]))
    assert sitreg("apply", "--transform", "out/forward.nii.gz", "--input", "b.png", "--output", "w.png") == 0
    np.testing.assert_allclose(np.array(Image.open("w.png")).T, load("out/warped.nii.gz"), atol=0.7)


def test_nan_does_not_spread(capsys):
    sitk.WriteTransform(sitk.TranslationTransform(2, (0.25, 0.25)), "shift.tfm")
    values = np.full((9, 9), 7.5)
    values[4, 4] = np.nan
    flags = (
        "--transform",
        "shift.tfm",
        "--input",
        "in.nii",
        "--reference",
        "in.nii",
        "--output",
        "out.nii",
        "--overwrite",
    )
    save("in.nii", values)
    assert sitreg("apply", *flags) == 0
    np.testing.assert_allclose(load("out.nii"), values, rtol=1e-6)
    assert capsys.readouterr().err == ""


def test_a_landmark_that_one_scan_lacks_is_left_out_of_both():
    Path("a.csv").write_text("name,r,a\none,0,0\ntwo,,\nthree,10,10\n")
    Path("b.csv").write_text("name,r,a\none,3,4\ntwo,50,50\nthree,10,10\n")
    points = "--fixed-points", "a.csv", "--moving-points", "b.csv"
    assert sitreg("register", "--fixed", "a.nii.gz", "--moving", "a.nii.gz", "--output-dir", "out", *points) == 0
    assert json.loads(Path("out/metrics.json").read_text())["tre_mm"] == pytest.approx(2.5, abs=1e-3)
