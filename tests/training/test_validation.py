"""Validation reports the regularity that users get."""

import json
from pathlib import Path

import nibabel as nib
import pytest
from helpers import curve, randomise, sitreg, train

from sitreg_monai import save_model
from sitreg_monai.networks import SITReg, VoxelMorphBaseline

FIGURES = ("folding_percent", "inverse_error_mm2")


@pytest.fixture(autouse=True)
def rough_model(flat):
    """With a fixed scan that is mirrored, and coarser than the working grid."""
    save_model(randomise(SITReg(2, channels=(6, 8, 8), head_channels=(8, 8, 8)), gain=6), "rough.pt", spacing=2)
    for name in ("c", "c_label"):
        nib.save(nib.load(f"{name}.nii.gz").slicer[::-2, ::2], f"{name}.nii.gz")


def validated(outline, **overrides):
    columns = {"fixed": "c", "moving": "a"}
    columns |= {f"fixed_{outline}": "c_label", f"moving_{outline}": "a_label"} if outline else {}
    Path("pairs.csv").write_text(f"{','.join(columns)}\n{','.join(f'{x}.nii.gz' for x in columns.values())}\n")
    options = {"val_datalist": "pairs.csv", "pretrained": "rough.pt", "precision": "float32", "epochs": 1}
    folder = train(tiny=False, **options, **overrides)
    return [curve(folder, f"val_{figure}")[0] for figure in FIGURES]


@pytest.mark.parametrize(("outline", "folds"), [("label", False), ("mask", False), (None, False), ("label", True)])
def test_the_figures_are_those_of_the_exported_fields(outline, folds):
    if folds:
        save_model(randomise(VoxelMorphBaseline(2), gain=2), "rough.pt", spacing=2, overwrite=True)
    reported = validated(outline)
    flags = ["--pairs", "pairs.csv", "--model", "rough.pt", "--precision", "float32"]
    assert sitreg("register", *flags, "--output-dir", "results") == 0
    exported = json.loads(Path("results/c_a/metrics.json").read_text())
    assert reported[0 if folds else 1] > 0
    assert reported == pytest.approx([exported[figure] for figure in FIGURES], rel=0.01)


@pytest.mark.parametrize("outline", ["label", "mask"])
def test_a_cache_of_the_first_release_gives_nearly_the_same(outline):
    expected = validated(outline, cache_dir="cache")
    for file in Path("cache").glob("*/scored*.npy"):
        file.unlink()
    assert validated(outline, cache_dir="cache", output_dir="again")[1] == pytest.approx(expected[1], rel=0.01)


def test_a_pair_that_random_transforms_changed_is_scored_on_its_working_grid():
    noise = {"_target_": "RandGaussianNoised", "keys": "images", "std": 1e-6}
    on_files, on_working_grid = (
        validated("label"),
        validated("label", output_dir="b", **{"validate#dataset#transform": noise}),
    )
    assert 0 < on_working_grid[1] < on_files[1]
