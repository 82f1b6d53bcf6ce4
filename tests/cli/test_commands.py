import csv
import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import FIXTURES, load, run, save, sitreg
from PIL import Image

from sitreg_monai.tools import results

PAIR = ["register", "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--output-dir", "out"]
LIST = ["register", "--pairs", "pairs.csv", "--output-dir", "out"]
FILES = {
    "warped.nii.gz",
    "forward.nii.gz",
    "inverse.nii.gz",
    "transform.npz",
    "affine.mat",
    "recipe.json",
    "metrics.json",
    "report.html",
    "overview.png",
    "error.nii.gz",
}


def write_list(**movings):
    rows = [f"{name},a.nii.gz,{scan}.nii.gz,a_label.nii.gz,{scan}_label.nii.gz\n" for name, scan in movings.items()]
    Path("pairs.csv").write_text("id,fixed,moving,fixed_label,moving_label\n" + "".join(rows))


def written(path="out"):
    return {file: file.stat().st_mtime_ns for file in Path(path).rglob("*.nii.gz")}


@pytest.mark.slow
def test_help_imports_nothing_heavy_and_registering_neither_monai_nor_itk(flat):
    script = "import sys; from sitreg_monai.cli import main\ntry: main(sys.argv[1:])\nfinally: print(*sys.modules)"
    assert not {"torch", "numpy"} & set(run([sys.executable, "-c", script, "--help"]).stdout.split())
    flags = [flat / part if part in ("a.nii.gz", "b.nii.gz", "out") else part for part in PAIR]
    assert not {"monai", "itk", "SimpleITK"} & set(run([sys.executable, "-c", script, *flags]).stdout.split())
    assert {file.name for file in Path("out").iterdir()} == FILES


def singular():
    image = nib.Nifti1Image(load("a.nii.gz"), None)
    image.header.set_sform(np.diag([1, 0, 1, 1]), 1)
    nib.save(image, "x.nii")


@pytest.mark.parametrize(
    ("prepare", "flags", "cause"),
    [
        (None, ["--fixed", "x.nii"], "x.nii: no such file"),
        (lambda: save("x.nii", np.ones((9, 9))), ["--fixed", "x.nii"], "x.nii: is constant"),
        (lambda: save("x.nii", np.ones((9, 9, 9, 2))), ["--moving", "x.nii"], "is a time series"),
        (lambda: save("x.nii", np.ones((9, 9, 9))), ["--moving", "x.nii"], "is 2D, but x.nii is 3D"),
        (lambda: save("x.nii", np.zeros((9, 9))), ["--fixed-mask", "x.nii"], "x.nii: is empty"),
        (singular, ["--fixed", "x.nii"], "x.nii: cannot be read as an image: its affine is singular"),
        (
            lambda: [Path(f"{n}.txt").write_text(f"point\n{n}\n" + "0 0\n" * n) for n in (1, 2)],
            ["--fixed-points", "1.txt", "--moving-points", "2.txt"],
            "1.txt: has 1 points, but 2.txt has 2",
        ),
        (None, ["--model", "a.nii.gz"], "a.nii.gz: cannot be read as a model"),
        (None, ["--preset", "slow"], "--preset: invalid choice"),
        (None, ["--smoothness", "nan"], "smoothness: expected a positive number"),
        (None, ["--spacing", "0.0001"], "pass --spacing"),
        (None, ["--pairs", "pairs.csv"], "--pairs: takes every file"),
        (None, ["--output-dir", "a.nii.gz/out"], "not a writable folder"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(flat, capsys, prepare, flags, cause):
    if prepare:
        prepare()
    given = dict(zip([*PAIR[1::2], *flags[::2]], [*PAIR[2::2], *flags[1::2]], strict=True))
    assert sitreg(PAIR[0], *(part for flag in given.items() for part in flag)) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert cause in line
    assert not Path("out").exists()


def test_one_bad_pair_does_not_stop_the_others(flat, capsys):
    write_list(first="b", bad="missing", same="a")
    assert sitreg(*LIST) == 1
    assert capsys.readouterr().err.endswith("1 of 3 pairs failed:\n  bad: missing.nii.gz: no such file\n")
    assert {path.name for path in Path("out").iterdir()} == {"first", "same", "index.html"}
    index = Path("out/index.html").read_text()
    assert index.index(">bad<") < index.index(">first<") < index.index(">same<")


def test_a_rerun_skips_only_what_has_the_same_inputs_and_options(flat, capsys):
    write_list(one="b", two="c")
    assert sitreg(*LIST) == 0
    before = written()
    assert sitreg(*LIST) == 0
    assert capsys.readouterr().out.count("skipped") == 2
    assert sitreg(*LIST, "--smoothness", "2") == 1
    save("c.nii.gz", load("c.nii.gz")[::-1], nib.load("c.nii.gz").affine)
    assert sitreg(*LIST) == 1
    assert "1 of 2 pairs failed:\n  two: out/two: holds a result from other inputs" in capsys.readouterr().err
    assert written() == before
    assert sitreg(*LIST, "--overwrite") == 0
    assert {file.parent.name for file, _ in written().items() - before.items()} == {"two"}


@pytest.mark.parametrize("exists", [False, True])
def test_an_interrupted_write_leaves_no_result_and_other_files_alone(flat, monkeypatch, exists):
    def interrupt(*_):
        raise KeyboardInterrupt

    if exists:
        Path("out").mkdir()
        Path("out/notes.txt").touch()
    with monkeypatch.context() as patch:
        patch.setattr(results, "write_report", interrupt)
        assert sitreg(*PAIR) == 130
    assert not written()
    assert sitreg(*PAIR) == 0
    assert {file.name for file in Path("out").iterdir()} == FILES | ({"notes.txt"} if exists else set())


def test_files_that_are_not_ours_are_kept(flat):
    Path("out").mkdir()
    for name in ("warped.nii.gz", "index.html", "metrics.csv"):
        Path("out", name).write_text("mine")
    write_list(one="b")
    assert sitreg(*PAIR) == sitreg(*LIST) == sitreg("evaluate", *LIST[1:]) == 1
    assert (
        sitreg(
            "apply",
            "--transform",
            FIXTURES / "transform_v1.npz",
            "--input",
            "b.nii.gz",
            "--output",
            "out/warped.nii.gz",
        )
        == 1
    )
    assert [file.read_text() for file in Path("out").iterdir()] == ["mine"] * 3


def test_an_id_stays_text(flat):
    name = "=1+1 <img src=x onerror=f()> #%"
    write_list(**{name: "b"})
    assert sitreg(*LIST) == sitreg("evaluate", "--pairs", "pairs.csv", "--results", "out") == 0
    for page in (Path("out/index.html"), Path("out", name, "report.html")):
        assert "<img src=x" not in page.read_text()
        assert "&lt;img src=x" in page.read_text()
    assert "%20%23%25/report.html" in Path("out/index.html").read_text()
    assert next(csv.DictReader(Path("out/metrics.csv").read_text().splitlines()))["id"] == f"'{name}"


def test_compare_tests_each_method_against_the_first(flat, capsys):
    write_list(one="b", two="c")
    assert sitreg("evaluate", "--pairs", "pairs.csv", "--output-dir", "supple", "--cycle") == 0
    assert sitreg("evaluate", "--pairs", "pairs.csv", "--output-dir", "stiff", "--smoothness", "1000") == 0
    summary = json.loads(Path("supple/summary.json").read_text())
    assert summary["cycle_error_mm2"] == pytest.approx(summary["inverse_error_mm2"], rel=0.01)
    assert sitreg("compare", "supple", "stiff/metrics.csv", "--output-dir", "both") == 0
    assert f"| supple | {summary['dice']:.3g} ({summary['sd']['dice']:.2g}) |" in capsys.readouterr().out
    supple, stiff = csv.DictReader(Path("both/comparison.csv").read_text().splitlines())
    assert float(stiff["dice"]) < float(supple["dice"])
    assert float(stiff["dice_p"]) == 0.5  # two of the four sign patterns are as extreme
    assert Image.open("both/dice_by_label.png").width > 500
