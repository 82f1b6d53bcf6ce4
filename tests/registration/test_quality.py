"""The error map, the doubtful regions, and the verdicts that follow from them."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import FIXTURES, affine, grid_of, load, save, sitreg
from scipy import ndimage

from sitreg_monai import InputWarning, Registration, register

pytestmark = pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
TEXTURES = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 64, 64, 64)), (0, 1.3, 1.3, 1.3))
PLACE, SHIFT = np.array([20.0, -12, 6]), np.array([40.0, 25, -30])


def scan(grid, shift=0, foreign=0):
    """Within ``foreign`` millimetres of one place, it has a texture of its own."""
    world = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1)) - shift
    own, other = (ndimage.map_coordinates(x, np.moveaxis(world / 2 + 32, -1, 0), order=1) for x in TEXTURES)
    values = np.where(np.linalg.norm(world - PLACE, axis=-1) < foreign, other, own)
    return nib.Nifti1Image((1 + values).astype("f4"), grid.affine)


def at(error, point):
    voxel = np.linalg.solve(error.affine.numpy(), [*point, 1])[:3].round().astype(int)
    return error[(0, *voxel)].item()


@pytest.mark.parametrize(("orientation", "depth"), [("LPS", 36), ("oblique", 44)], ids=["smaller", "larger"])
def test_the_map_is_highest_where_the_scans_differ_in_the_fixed_world_and_is_stored(orientation, depth, tmp_path):
    fixed = scan(grid_of(orientation, (44, 40, depth), (2, 2.1, 2)))
    moving = scan(grid_of("LAS", (44, 40, 40), (2, 2.1, 2), SHIFT), SHIFT, foreign=15)
    registration = register(fixed, moving, preset="fast")
    quality = registration.quality
    assert at(quality.error, PLACE) > 3 * at(quality.error, -PLACE) > 0
    worst = next(region for region in quality.regions if region["reason"] != "no data")
    assert np.linalg.norm(worst["centre_ras"] - PLACE) < 8
    assert 5 < worst["volume_ml"] < 50
    assert [x["error_mm"] for x in quality.regions] == sorted((x["error_mm"] for x in quality.regions), reverse=True)
    registration.save(tmp_path / "exact.npz")
    loaded = Registration.load(tmp_path / "exact.npz").quality
    assert (loaded.verdict, loaded.reasons, loaded.regions) == (quality.verdict, quality.reasons, quality.regions)
    assert at(loaded.error, PLACE) == at(quality.error, PLACE)


def test_what_the_moving_scan_does_not_reach_is_a_region_without_data():
    fixed = scan(grid_of("RAS", (32, 30, 40), (2, 2, 2)))
    quality = register(fixed, fixed.slicer[:, :, :28], prealign="none", linear_only=True).quality
    (region,) = quality.regions
    assert (region["reason"], quality.verdict) == ("no data", "good")
    assert region["centre_ras"][2] > 20
    assert region["volume_ml"] == pytest.approx(32 * 30 * 12 * 8e-3, rel=0.15)


def test_a_transform_from_before_the_map_and_a_chain_have_no_quality():
    stored = Registration.load(FIXTURES / "transform_v1.npz")
    assert stored.quality is stored.verdict is stored.then(stored).quality is None


@pytest.mark.usefixtures("flat")
@pytest.mark.parametrize("flags", [(), ("--linear-only",), ("--model", FIXTURES / "model_v1.pt")], ids=str)
def test_every_result_has_a_map_and_each_structure_its_mean(flags):
    pair = "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--fixed-label", "a_label.nii.gz"
    assert sitreg("register", *pair, "--output-dir", "out", *flags) == 0
    record, error = json.loads(Path("out/metrics.json").read_text()), load("out/error.nii.gz")
    np.testing.assert_array_equal(Registration.load("out").quality.error[0].squeeze(), error.squeeze())
    labels = load("a_label.nii.gz").squeeze()
    voxels = np.insert(np.argwhere(labels == labels.max()), 2, 0, axis=1)
    cells = nib.affines.apply_affine(
        np.linalg.solve(nib.load("out/error.nii.gz").affine, nib.load("a.nii.gz").affine), voxels
    )
    expected = error.squeeze()[tuple(cells.round().astype(int).T[:2])].mean()
    assert record["expected_error_by_label"][str(labels.max())] == pytest.approx(expected, rel=0.1)


@pytest.mark.usefixtures("flat")
def test_an_exported_field_that_folds_is_pointed_out(capsys):
    for name, place in (("p", 0), ("q", 60)):
        Path(f"{name}.csv").write_text(f"r,a\n{place},0\n20,8\n20,-8\n")
    guide = "--fixed-points", "p.csv", "--moving-points", "q.csv", "--guide", "points", "--spacing", 1.5
    assert sitreg("register", "--fixed", "a.nii.gz", "--moving", "a.nii.gz", "--output-dir", "out", *guide) == 0
    assert "forward.nii.gz: folds at" in capsys.readouterr().err


def slice_of(values):
    return nib.Nifti1Image(values.astype("f4"), affine((2, 2, 1)))


def test_the_map_is_in_millimetres():
    pair = 1 + TEXTURES[0, 9, :60], 1 + TEXTURES[0, 10, 3:63]
    small, large = (register(*pair, spacing=size, prealign="none", preset="fast").quality.error for size in (1, 4))
    assert (large.median() / small.median()).item() == pytest.approx(4, rel=0.1)


def test_a_poor_start_that_the_deformation_has_mended_is_not_taken_for_a_mirror_image():
    world = np.moveaxis(np.indices((64, 64)), 0, -1)
    blobs = [(20, 24, 9), (30, 42, 6), (38, 26, 4)]
    fixed, moving = (
        sum(np.exp(-np.square(world - [x + shift, y]).sum(axis=-1) / size**2) for x, y, size in blobs)
        for shift in (0, 9)
    )
    assert register(fixed, moving, prealign="none").evidence["mirror_gain"] < -0.5


def test_a_mirrored_scan_a_tiny_mask_and_periodic_structure_each_get_their_reason():
    values = 1 + TEXTURES[0, 9]
    with pytest.warns(InputWarning, match="a mirrored pose fits clearly better"):
        register(slice_of(values), slice_of(values[:, ::-1]), prealign="none")
    with pytest.warns(InputWarning, match="8 voxels a side, is too small to judge by"):
        register(slice_of(values), slice_of(values), fixed_mask=slice_of(np.pad(np.ones((8, 8)), 28)))
    tiles = np.tile(values[:, :16], 7)
    with pytest.warns(InputWarning, match="another pose"):
        register(slice_of(tiles), slice_of(tiles[:, :64]))
    assert register(slice_of(values), slice_of(values[:, :40])).verdict == "good"


def test_a_stroke_cavity_is_pointed_out_if_it_is_crushed_and_keeps_its_size_if_it_is_excluded(data, tmp_path):
    scans = [nib.load(data / f"brain/images/{number}.nii.gz") for number in (1001, 1009)]
    fixed, brain = (ndimage.gaussian_filter(x.get_fdata(dtype="f4"), 1)[::3, ::3, ::3] for x in scans)
    matrices = [x.affine @ np.diag([3, 3, 3, 1]) for x in scans]
    inside = brain > 0.2 * np.percentile(brain, 99)
    offsets = np.moveaxis(np.indices(brain.shape), 0, -1) - ndimage.center_of_mass(inside) - [-13, 3, 5]
    cavity = inside & (np.linalg.norm(offsets / [10, 14, 9], axis=-1) < 1)
    brain[cavity] = np.percentile(brain[inside], 3)
    pair = nib.Nifti1Image(fixed, matrices[0]), nib.Nifti1Image(brain, matrices[1])
    lesion = save(tmp_path / "lesion.nii", cavity.astype("u1"), matrices[1])
    with pytest.warns(InputWarning, match="for a lesion try --fixed-exclude or --moving-exclude"):
        crushed = register(*pair)
    assert "implausible compression" in [region["reason"] for region in crushed.quality.regions]
    excluded = register(*pair, moving_exclude=lesion)
    sizes = [x.apply(lesion, labels=True).sum().item() / cavity.sum() for x in (crushed, excluded)]
    assert sizes[0] < 0.6 < 0.8 < sizes[1]
    assert excluded.verdict == "good"
