"""Networks with search_radii, and the generated pairs that they learn from."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import affine, curve, randomise, same, save, sitreg, smooth, train, weights
from scipy import ndimage
from torch.testing import assert_close

from sitreg_monai import InputError, InputWarning, load_model, register, save_model
from sitreg_monai.losses import CorrespondenceLoss
from sitreg_monai.losses.contrastive import contrastive_loss
from sitreg_monai.networks import ExtendedSITReg, SITReg
from sitreg_monai.ops import compose, identity_grid, invert
from sitreg_monai.ops.edges import edge_directions
from sitreg_monai.ops.sampling import sample_nearest
from sitreg_monai.training.generator import Draws
from sitreg_monai.training.generator.acquisition import Scanner
from sitreg_monai.training.generator.anatomy import draw_anatomy
from sitreg_monai.training.generator.motion import _swelling
from sitreg_monai.training.pretrained import load_pretrained
from sitreg_monai.workflows import SyntheticPairs

SMALL = {"channels": (4, 8, 8), "head_channels": (0, 8, 8), "search_radii": (0, 0, 1), "guided": True, "norm_groups": 0}


def test_it_is_symmetric_scripts_and_ignores_what_is_masked():
    network = randomise(SITReg(2, **SMALL, repeats=2), gain=0.7).requires_grad_(False)
    pair, masks = smooth(2, (27, 34), 0.5) + 0.5, (smooth(2, (27, 34), seed=1) > -0.4).float()
    fields = network(pair, masks)
    assert fields.abs().max() > 1
    assert_close(network(pair.flip(1), masks.flip(1)), fields.roll(2, dims=1), rtol=0, atol=1e-3)
    assert_close(network(pair + (1 - masks), masks), fields, rtol=0, atol=1e-3)
    assert_close(torch.jit.script(network)(pair, masks), fields, rtol=0, atol=0.02)
    assert (network(pair, masks, torch.tensor([500.0])) - fields).abs().max() > 0.1
    with pytest.raises(ValueError, match="only a network with search_radii"):
        SITReg(2, guided=True)(pair, masks)


def test_a_generated_pair_repeats_and_its_origins_match_its_organs():
    pairs = SyntheticPairs(size=32, length=5)
    assert_close(pairs[1], pairs[1], rtol=0, atol=0)
    before, after = [], []
    for item in pairs:
        assert 0 <= item["images"].min() < item["images"].max() <= 1
        assert not item["images"][item["masks"] == 0].any()
        to_moving, to_fixed = item["origins"][None].chunk(2, dim=1)
        points = compose(invert(to_moving, max_iterations=50), to_fixed) + identity_grid([32] * 3, to_fixed)
        moving, fixed = item["labels"][:, None, None]
        inside = ((points > 0) & (points < 31)).all(dim=1, keepdim=True)
        before.append((moving != fixed)[inside].float().mean())
        after.append((sample_nearest(moving, points) != fixed)[inside].float().mean())
    assert sum(after) < sum(before) / 2.5


@pytest.mark.parametrize("axis", range(3))
def test_thick_slices_blur_their_own_axis_and_move_nothing(axis):
    draws = Draws([axis], [40, 44, 36], torch.device("cpu"))
    centre = torch.tensor([14.0, 27.0, 20.0]).reshape(3, 1, 1, 1)
    arms = draws.voxels()[0] - centre
    blob = (-arms.square().sum(dim=0) / 32).exp()
    image = Scanner(tuple(1 + 4.0 * (np.arange(3) == axis)), 0.4, 0, 0).acquire(blob[None, None], draws)[0, 0]
    shift, variances = ((image * x).sum(dim=(1, 2, 3)) / image.sum() for x in (arms, arms.square()))
    assert shift.abs().max() < 0.3
    assert variances[axis] > 1.15 * variances[axis - 1]


def test_pairs_can_take_their_organs_from_label_maps(tmp_path):
    labels = np.digitize(np.linalg.norm(np.indices((30, 34, 20)) - 10, axis=0), [5, 9])
    file = save(tmp_path / "labels.nii", np.array([700, 3, 0], "i2")[labels], affine((1, 1, -1.5)))
    assert SyntheticPairs([file], size=32)[0]["labels"].unique().tolist() == [0, 1, 2]
    with pytest.raises(InputError, match=r"empty\.nii: expected a 3D label map that is not empty"):
        SyntheticPairs([save(tmp_path / "empty.nii", 0 * labels.astype("u1"))])


@pytest.mark.parametrize("cell", [1, 2])
def test_the_loss_is_least_where_both_fields_lead_to_one_place(cell):
    def loss(moving, fixed):
        fields = [
            torch.tensor(x).reshape(1, 2, 1, 1).expand(1, 2, 12 // cell, 12 // cell) / cell for x in (moving, fixed)
        ]
        origins = torch.tensor([1.0, 0, -2, 4]).reshape(1, 4, 1, 1).expand(1, 4, 12, 12)
        return CorrespondenceLoss()([fields], origins, torch.zeros(1, 2, 12, 12), torch.ones(1, 2, 12, 12)).item()

    assert loss([0.0, 0], [0.0, 0]) == pytest.approx(np.log1p(5), rel=0.04)
    assert loss([-1.5, 2], [1.5, -2]) < 0.06


@pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
@pytest.mark.slow
def test_the_overlay_trains_without_data_and_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"tiny": False, "spatial_dims": 3, "patch_size": 16, "held_out": 1, "decay_steps": 4, "device": "cpu"}
    options |= {f"network_def#{name}": list(SMALL[name]) for name in ("channels", "head_channels", "search_radii")}
    unbroken, _ = train("general", output_dir="unbroken", **options), train("general", epochs=1, **options)
    assert same(weights(train("general", **options)), weights(unbroken))
    assert np.isfinite(curve(unbroken, "loss")).all()
    assert load_model(unbroken / "model.pt").is_general
    assert not Path("unbroken/phantoms").exists()


@pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
def test_a_general_model_starts_as_the_optimiser_does_and_its_recipe_replays(flat):
    save_model(randomise(SITReg(2, **SMALL), gain=0.3), "general.pt", is_general=True)
    pair = "--fixed", "a.nii.gz", "--moving", "b.nii.gz"
    assert sitreg("register", *pair, "--output-dir", "optimised") == 0
    assert sitreg("register", *pair, "--output-dir", "out", "--model", "general.pt", "--smoothness", 7) == 0
    optimised, recipe = (json.loads(Path(x, "recipe.json").read_text()) for x in ("optimised", "out"))
    assert recipe["stages"][0] == optimised["stages"][0]
    assert recipe["stages"][1]["stiffness"] >= 7
    assert sitreg("register", *pair, "--output-dir", "again", "--model", "general.pt", "--recipe", "out") == 0
    np.testing.assert_array_equal(*(nib.load(f"{x}/forward.nii.gz").get_fdata() for x in ("out", "again")))


def test_edge_directions_ignore_the_sign_of_a_contrast_and_find_the_edges_normal():
    step = (identity_grid([16] * 3, torch.empty(0))[:, :1] > 7.5).float()
    edges = edge_directions(step, torch.ones_like(step), 2)
    assert_close(edge_directions(1 - step, torch.ones_like(step), 2), edges)
    # Four of the six diagonals cross the edge, each with 1.5 times the mean change.
    assert_close(edges[0, :, 3, 4, 4], torch.tensor([0.5] * 4 + [-1, -1, 1]), rtol=0, atol=0.02)
    assert edges[0, :, 0, 4, 4].tolist() == [0] * 6 + [-1]


def test_the_contrastive_loss_is_chance_for_flat_features_and_low_where_they_follow_the_anatomy():
    anatomy = torch.randn(1, 32, 27, 27, generator=torch.Generator().manual_seed(0))
    moving, fixed = anatomy[..., 3:, :24], anatomy[..., :24, 1:25]
    origins = torch.tensor([[3.0, 0], [0, 1]]).reshape(2, 2, 1, 1).expand(2, 2, 24, 24)
    shown = torch.ones(2, 1, 24, 24)
    chance = np.log(13)  # a counterpart and its twelve rivals
    assert contrastive_loss([0 * moving + 1] * 2, origins, shown).item() == pytest.approx(chance, rel=0.01)
    assert contrastive_loss([moving, fixed], origins, shown) < 0.1 * chance
    assert contrastive_loss([moving, fixed], origins.flip(0), shown) > chance


def test_swelling_moves_the_two_scans_opposite_ways_and_only_near_borders():
    draws = Draws([3], [64] * 3, torch.device("cpu"))
    anatomy = draw_anatomy(draws, True, (draws.voxels()[:, :1] > 31.5).long())
    there, back = _swelling(draws, replace(anatomy, thresholds=0 * anatomy.thresholds - 9), True)
    assert_close(there, -back)
    assert there[0, 15:17].abs().mean() > 0.01
    assert there[1:].abs().max() < 1e-5  # along the border
    assert there[:, :4].abs().max() < 1e-5


def test_a_run_folder_with_a_shipped_models_name_is_pointed_out(flat):
    train(epochs=1, output_dir="general")
    with pytest.warns(InputWarning, match="is taken as the run in the folder"):
        assert not load_pretrained("general").is_general
    assert load_model("general").is_general


@pytest.fixture
def seen(flat, monkeypatch):
    """Registers by a general network, and gives what that network was handed."""
    calls, predict = [], ExtendedSITReg.predict

    def watched(network, images, **conditions):
        calls.append({"images": images, **conditions})
        return predict(network, images, **conditions)

    def run(fixed, moving, **options):
        register(fixed, moving, model="general.pt", **options)
        return calls[-1]

    save_model(SITReg(2, **SMALL), "general.pt", prealign="affine", is_general=True)
    monkeypatch.setattr(ExtendedSITReg, "predict", watched)
    return run


def grain(size):
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(size, size)), 2)
    return 5 + values / values.std()


@pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
@pytest.mark.parametrize("bounds", [(100, 10_000), (100, 10**6), (90_000, 10**6)], ids=["many", "enough", "few"])
def test_a_general_network_gets_a_number_of_voxels_that_suits_it(seen, monkeypatch, bounds):
    monkeypatch.setattr("sitreg_monai.registration.stages.network.NETWORK_VOXELS", bounds)
    scan = nib.Nifti1Image(grain(200), np.eye(4))
    voxels = seen(scan, scan, prealign="none")["images"][0, 0].numel()
    assert voxels == pytest.approx(np.clip(200**2, *bounds), rel=0.25)


@pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
def test_a_general_network_is_told_to_be_stiff_where_deforming_gains_nothing(seen):
    noises = np.random.default_rng(1).normal(size=(2, 320, 320))
    twins = [nib.Nifti1Image(grain(320) + noise, np.eye(4)) for noise in noises]
    assert seen(*twins)["stiffness"] > 2  # what test_evidence.py asks of the optimiser
    assert seen("a.nii.gz", "b.nii.gz")["stiffness"].item() == pytest.approx(1, abs=0.01)


@pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
@pytest.mark.parametrize("is_given", [True, False], ids=["a mask", "a blank"])
@pytest.mark.parametrize("channel", [0, 1], ids=["moving", "fixed"])
def test_a_general_network_is_told_which_scan_lacks_data(seen, channel, is_given):
    texture = grain(80)
    disc = np.linalg.norm(np.indices((80, 80)) - 40, axis=0) < 24
    side, other = ("fixed", "moving") if channel else ("moving", "fixed")
    arrays = {side: texture, f"{side}_mask": disc.astype("u1")} if is_given else {side: texture * disc}
    scans = {name: nib.Nifti1Image(values, np.eye(4)) for name, values in (arrays | {other: texture}).items()}
    shares = seen(**scans, spacing=1)["masks"][0].mean(dim=(1, 2))
    assert shares[channel] < 0.7 * shares[1 - channel]
