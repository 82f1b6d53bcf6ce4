import csv
import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import FIXTURES, ORIENTATIONS, TORCHRUN, grid_of, load, run, save, save_phantom, sitreg
from hypothesis import given
from hypothesis import strategies as st

from sitreg_monai import fuse_labels, register
from sitreg_monai.geometry import Deformation, Grid
from sitreg_monai.geometry.fields import DenseMap
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.images import read_image
from sitreg_monai.metrics.overlap import dice_scores
from sitreg_monai.tools.segment.fusion import votes_of
from sitreg_monai.tools.segment.segmentation import volumes_of
from sitreg_monai.tools.votes import Votes, boxes_of

ATLASES = [(f"{name}.nii.gz", f"{name}_label.nii.gz") for name in "bcde"]
COMMAND = "segment", "--image", "a.nii.gz", "--atlases", "atlases.csv", "--output"


@pytest.fixture(autouse=True)
def atlases(flat):
    for seed, name in enumerate("de", start=3):
        save_phantom(flat, name, seed, spatial_dims=2)
    Path("atlases.csv").write_text("image,label\n" + "".join(f"{image},{label}\n" for image, label in ATLASES))


def dice(labels):
    return dice_scores(np.asarray(labels).squeeze(), load("a_label.nii.gz"), range(1, 7)).mean()


@given(st.integers(0, 1000))
def test_votes_in_boxes_are_votes_everywhere(seed):
    random, votes, values = np.random.default_rng(seed), Votes((7, 6)), np.array([0, -3, 5, 70000])
    maps, weights = random.choice(values, (4, 7, 6), p=[0.7, 0.1, 0.1, 0.1]), random.random((4, 7, 6), np.float32)
    for labels, weight in zip(maps, weights, strict=True):
        votes.total += weight
        for label, box in boxes_of(labels):
            votes.add(label, box, (weight * (labels == label))[box])
    dense = np.array([(weights * (maps == label)).sum(axis=0) for label in values])
    winners, shares = votes.winners()
    np.testing.assert_array_equal(winners, values[dense.argmax(axis=0)])
    np.testing.assert_allclose(shares, dense.max(axis=0) / dense.sum(axis=0), atol=1e-5)


@pytest.mark.slow
def test_fusion_beats_its_atlases_and_writes_volumes_confidence_and_a_report():
    assert sitreg(*COMMAND, "out/a.nii.gz") == 0
    labels, confidence = load("out/a.nii.gz"), load("out/a_confidence.nii.gz")
    assert dice(labels) > max(dice(register("a.nii.gz", image).apply(label, labels=True)) for image, label in ATLASES)
    is_right = labels == load("a_label.nii.gz")
    assert confidence[~is_right].mean() + 0.1 < confidence[is_right].mean() <= 1
    area = float(np.prod(nib.load("a.nii.gz").header.get_zooms()))
    volumes = {
        int(row["label"]): float(row["volume_mm3"])
        for row in csv.DictReader(Path("out/a_volumes.csv").read_text().splitlines())
    }
    assert volumes == pytest.approx({label: area * (labels == label).sum() for label in range(1, 7)})
    assert "Labels from 4 atlases" in Path("out/a_report.html").read_text()
    in_memory = fuse_labels(nib.load("a.nii.gz"), [tuple(map(nib.load, atlas)) for atlas in ATLASES[::-1]], jobs=2)
    assert (in_memory.labels[0].numpy() != labels).sum() <= 1
    assert in_memory.volumes == pytest.approx(volumes, abs=area)


def test_the_atlas_that_looks_like_the_scan_outvotes_the_others():
    """The others name each label differently, and would win by their number."""
    renamed = [(image, save(f"x{label}", 10 * load(label), nib.load(label).affine)) for image, label in ATLASES]
    assert dice(fuse_labels("a.nii.gz", [*renamed, ("a.nii.gz", "a_label.nii.gz")]).labels) > 0.99


def test_an_atlas_that_does_not_register_is_left_out(caplog):
    noise = save("noise.nii.gz", np.random.default_rng(0).random(load("b.nii.gz").shape), nib.load("b.nii.gz").affine)
    found = fuse_labels("a.nii.gz", [*ATLASES[:2], (noise, "b_label.nii.gz")])
    assert "left out: noise" in caplog.text
    np.testing.assert_array_equal(found.labels, fuse_labels("a.nii.gz", ATLASES[:2]).labels)


def test_a_list_with_a_model_goes_on_after_a_bad_scan_and_skips_what_is_done(capsys):
    Path("scans.csv").write_text("id,image,label\nbad,gone.nii,\nfine,a.nii.gz,a_label.nii.gz\n")
    command = "segment", "--subjects", "scans.csv", "--atlases", "atlases.csv", "--output-dir", "out"
    assert [sitreg(*command, "--model", FIXTURES / "model_v1.pt") for _ in range(2)] == [1, 1]
    said, record = capsys.readouterr(), json.loads(Path("out/fine_metrics.json").read_text())
    assert (said.out.count("already done"), said.err.count("1 of 2 scans failed")) == (1, 2)
    assert record["options"]["model"]
    assert record["dice"] == pytest.approx(dice(load("out/fine.nii.gz")))
    assert Path("out/volumes.csv").read_text().startswith("id,verdict,1,2,3,4,5,6\nfine,")
    assert sitreg(*command) == 1
    assert "out: holds fine.nii.gz from other inputs or options" in capsys.readouterr().err


@pytest.mark.slow
def test_two_ranks_give_the_labels_of_one():
    said = run([*TORCHRUN, "-m", "sitreg_monai.cli", *COMMAND, "two.nii.gz"], cwd=Path.cwd()).stdout
    assert sorted(re.findall(r"(\d)/4 ", said)) == list("1234")
    assert sitreg(*COMMAND, "one.nii.gz") == 0
    np.testing.assert_allclose(load("two_confidence.nii.gz"), load("one_confidence.nii.gz"), atol=1e-4)


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_volumes_are_positive_on_any_grid(orientation):
    labels = np.zeros((grid := grid_of(orientation, (4, 5, 6), (1, 2, 3))).shape, int)
    labels[:2, :2, :2] = 7
    assert volumes_of(Volume(labels, grid)) == pytest.approx({7: 48})


def test_an_atlas_does_not_vote_outside_its_field_of_view():
    scan, labels = read_image("a.nii.gz"), read_image("a_label.nii.gz")
    half = Grid((20, 48), scan.grid.affine)
    atlas = Volume(scan.values[:20], half), Volume(labels.values[:20], half)
    votes = votes_of(
        scan,
        *atlas,
        Volume(np.ones(half.shape, bool), half),
        DenseMap(Deformation.from_matrix(np.eye(3)), scan.grid, half),
    )
    assert (votes.total[:20] > 0).all()
    assert not votes.total[20:].any()


def test_an_atlas_votes_only_on_the_structures_that_it_has(caplog):
    def only(label, name):
        return save(f"only_{name}", load(name) * (load(name) == label), nib.load(name).affine)

    found = fuse_labels("a.nii.gz", [(image, only(i, label)) for i, (image, label) in enumerate(ATLASES[:3], start=1)])
    assert dice_scores(found.labels[0].numpy(), load("a_label.nii.gz"), [1, 2, 3]).min() > 0.8
    assert "decide on these labels: 1, 2, 3" in caplog.text


@pytest.mark.parametrize("missing", ["cropped", "filled with zeros", "masked"])
def test_a_structure_that_the_atlases_cut_off_is_reported(missing, caplog):
    image, labels = nib.load("a.nii.gz"), nib.load("a_label.nii.gz")
    kept = np.indices(image.shape)[1] < 29
    atlas = {"image": image, "label": labels, "mask": nib.Nifti1Image(kept.astype("u1"), image.affine)}
    if missing != "masked":
        parts = (nib.Nifti1Image(x.get_fdata() * kept, x.affine) for x in (image, labels))
        atlas = tuple(nib.Nifti1Image(x.dataobj[:, :29], x.affine) if missing == "cropped" else x for x in parts)
    found = fuse_labels("a.nii.gz", [atlas])
    assert "may be cut off" in caplog.text
    assert not found.confidence[0, :, 30:].any()
    assert (found.labels[0].numpy() == load("a_label.nii.gz"))[:, :27].mean() > 0.97
