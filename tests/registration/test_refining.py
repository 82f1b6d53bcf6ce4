"""With ``refine``, a network's result is kept where it helps, and never ends far below the optimiser alone."""

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import ROOT, dice, randomise, save
from scipy import ndimage

from sitreg_monai import register, save_model
from sitreg_monai.geometry import Deformation
from sitreg_monai.geometry.grid import homogeneous
from sitreg_monai.networks import SITReg
from sitreg_monai.registration.pair.halves import Halves

pytestmark = [pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning"), pytest.mark.usefixtures("flat")]
each_kind_of_model = pytest.mark.parametrize("is_general", [False, True], ids=["trained", "general"])


def has_a_network(registration):
    return "network" in [stage.name for stage in registration.recipe]


def untrained(**options):
    torch.manual_seed(0)
    save_model(SITReg(2), "model.pt", **options)
    return "model.pt"


@each_kind_of_model
def test_a_model_that_misleads_gives_the_optimisers_result(is_general):
    save_model(randomise(SITReg(2), gain=6), "wild.pt", is_general=is_general)
    optimised, alone, refined = (
        register("a.nii.gz", "b.nii.gz", **options).forward.displacements
        for options in ({}, {"model": "wild.pt"}, {"model": "wild.pt", "refine": True})
    )
    assert np.abs(alone - optimised).max() > 10
    np.testing.assert_array_equal(refined, optimised)


@each_kind_of_model
def test_a_prediction_that_the_optimiser_cannot_find_is_kept(monkeypatch, is_general):
    """The texture has moved by many times its grain, and correlation alone does not search."""
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 1.2, mode="wrap")
    save("a.nii.gz", texture, np.eye(4))
    save("b.nii.gz", np.roll(texture, 14, axis=0), np.eye(4))
    shift = Deformation.from_matrix(homogeneous(np.eye(2), [7.0, 0.0]))

    def predicted(network, pair, *_):
        return Halves(shift.inverse(), shift) if pair.is_swapped else Halves(shift, shift.inverse())

    monkeypatch.setattr("sitreg_monai.registration.stages.network._predicted", predicted)
    options = {"prealign": "none", "similarity": "correlation"}
    optimised = register("a.nii.gz", "b.nii.gz", **options)
    refined = register("a.nii.gz", "b.nii.gz", model=untrained(is_general=is_general), refine=True, **options)
    errors = [np.abs(x.forward.displacements[30:60, 30:60] - [14, 0]).mean() for x in (optimised, refined)]
    assert errors[1] < 0.5
    assert errors[0] > 3


@pytest.mark.parametrize(
    ("folder", "fixed", "moving"),
    [("chest_xray_2d", "0051", "0052"), ("echo_2d", "0051_ED", "0051_ES")],
    ids=["a pose that it misses", "a contraction that the finest level hides"],
)
@pytest.mark.slow
def test_a_weak_model_does_not_drag_a_real_pair_down(data, folder, fixed, moving):
    scans, labels = (
        [nib.load(data / folder / kind / f"{x}.nii.gz") for x in (fixed, moving)] for kind in ("images", "labels")
    )
    alone = dice(register(*scans), *labels)
    assert dice(register(*scans, model=untrained(), refine=True), *labels) > alone - 0.01


def test_a_model_that_misses_fine_motion_is_dropped_though_the_shapes_agree():
    """Only the middle levels can follow a wave that is too short for the coarse scale and too high for the finest."""
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 1.5)
    voxels = np.indices(texture.shape).astype(float)
    shapes = 0.3 * np.sin(voxels / 20).prod(axis=0)
    wave = voxels + 3 * np.sin(voxels[::-1] / 9)
    save("a.nii.gz", shapes + texture)
    save("b.nii.gz", shapes + ndimage.map_coordinates(texture, wave, mode="reflect"))
    assert not has_a_network(register("a.nii.gz", "b.nii.gz", model=untrained(), refine=True))


@pytest.mark.slow
def test_a_model_that_knows_the_anatomy_is_kept_though_it_agrees_a_little_less(data):
    files = [
        [data / f"hippocampus/{kind}Tr/hippocampus_{x}.nii.gz" for x in (327, 376)] for kind in ("images", "labels")
    ]
    alone = register(*files[0])
    refined = register(*files[0], model="hippocampus", refine=True)
    labels = [nib.load(file) for file in files[1]]
    assert has_a_network(refined)
    assert dice(refined, *labels) > dice(alone, *labels) + 0.08


@pytest.mark.slow
def test_a_model_is_kept_where_both_results_agree_almost_fully_in_shape(data):
    scans = [data / f"brain/images/{x}.nii.gz" for x in (1101, 1113)]
    assert has_a_network(register(*scans, model=ROOT / "bundle/models/brain_t1.pt", refine=True))
