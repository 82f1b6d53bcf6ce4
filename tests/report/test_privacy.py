"""What a page that is passed on holds of its patient, and what a doubted result passes on of its doubt."""

import base64
import gzip
import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import load, save, sitreg

from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.images import read_image
from sitreg_monai.report.motion_page import Glimpses

pytestmark = pytest.mark.usefixtures("flat")
PAIR = "register", "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--output-dir", "out", "--preset", "fast"


def left_half():
    values = load("a.nii.gz")
    return save("mask.nii", (np.indices(values.shape)[0] < len(values) // 2).astype("u1"), nib.load("a.nii.gz").affine)


def test_a_report_names_no_folder_that_was_not_typed(flat):
    assert sitreg(*PAIR, "--fixed-label", "a_label.nii.gz") == 0
    for name in ("report.html", "metrics.json"):
        assert flat.name not in Path("out", name).read_text()
    assert "This file contains both scans whole" in Path("out/report.html").read_text()


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_one_mask_keeps_the_rest_of_both_scans_off_the_page(side):
    assert sitreg(*PAIR, f"--{side}-mask", left_half(), "--prealign", "none") == 0
    page = Path("out/report.html").read_text()
    layers = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])["layers"]
    for name in ("fixed", "warped"):
        layer = layers[name]
        values = np.frombuffer(gzip.decompress(base64.b64decode(layer["data"])), "u1").reshape(layer["shape"])
        assert np.ptp(values[: len(values) // 2]) > 100
        assert np.ptp(values[2 * len(values) // 3 :]) == 0
    assert np.ptp(load("out/warped.nii.gz")[2 * len(values) // 3 :]) > 0.5 * load("b.nii.gz").max()


def test_a_motion_page_shows_only_what_is_near_its_mask():
    scan = read_image("a.nii.gz")
    mask = Volume(read_image(left_half()).values > 0, scan.grid)
    ((before, after),) = Glimpses(scan, 2, mask).of(scan, scan)
    for picture in (before, after):  # the patient's right is on the left
        assert not picture[:, : picture.shape[1] // 3].any()
        assert picture[:, picture.shape[1] // 2 :].max() > 200


@pytest.mark.parametrize("transform", ["out", "out/transform.npz", "out/forward.nii.gz", "out/affine.mat"])
def test_each_command_repeats_a_results_doubt(transform, capsys):
    save("b.nii.gz", np.random.default_rng(0).random(load("a.nii.gz").shape), nib.load("a.nii.gz").affine)
    assert sitreg(*PAIR) == 0
    doubt = json.loads(Path("out/metrics.json").read_text())["doubts"][0]
    measure = "measure --labels a_label.nii.gz --output-dir volumes"
    for command in (
        "apply --input b.nii.gz --reference a.nii.gz --output x.nii",
        "convert --to itk --output y.h5",
        measure,
        measure,
    ):
        capsys.readouterr()
        assert sitreg(*command.split(), "--transform", transform) == 0
        assert f"warning: {transform}: its verdict is 'check': {doubt}" in capsys.readouterr().err
    assert Path("volumes/volumes.csv").read_text().splitlines()[1].endswith(",check")
