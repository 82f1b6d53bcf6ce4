"""The weights in the repository."""

import nibabel as nib
import numpy as np
import pytest
from helpers import ROOT, affine, architecture, dice
from scipy import ndimage

from sitreg_monai import load_model, register
from sitreg_monai.io.lists import read_pairs

BRAIN = ROOT / "bundle/models/brain_t1.pt"


@pytest.mark.parametrize(
    ("recipe", "model"), [("hippocampus", "hippocampus"), ("brain_t1", BRAIN), ("general", "general")]
)
def test_a_model_has_the_architecture_of_its_recipe(recipe, model):
    assert load_model(model).network.architecture == architecture(recipe)


def test_the_general_model_finds_a_known_bend_across_contrasts_and_grids():
    tissues = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(72, 72, 72)), 2.5)

    def scan(shape, matrix, brightness, bend):
        points = nib.affines.apply_affine(matrix, np.moveaxis(np.indices(shape), 0, -1))
        values = ndimage.map_coordinates(tissues, np.moveaxis(bend(points), -1, 0), order=1, mode="mirror")
        return nib.Nifti1Image(np.interp(values / tissues.std(), [-0.9, -0.6, 0.6, 0.9], brightness), matrix)

    def bent(points):
        return points + 3 * np.sin(points[..., [1, 2, 0]] / 8)

    fixed = scan((44, 40, 36), affine((1, 1, 1.2), origin=(14, 15, 14)), [1, 2, 2, 3], bent)
    moving = scan((48, 54, 50), affine((-1.2, 1, 1), (0, 0, 8), (67, 13, 10)), [2, 3, 3, 1], lambda points: points)
    points = np.random.default_rng(1).uniform(22, 48, (200, 3))
    there = register(fixed, moving, model="general", spacing=1, prealign="none")
    back = register(moving, fixed, model="general", spacing=1, prealign="none")
    reached = there.apply_to_points(points, inverse=True)
    assert np.linalg.norm(points - bent(points), axis=1).mean() > 3
    assert np.linalg.norm(reached - bent(points), axis=1).mean() < 0.6
    np.testing.assert_allclose(back.apply_to_points(reached, inverse=True), points, atol=0.02)


@pytest.mark.slow
def test_the_general_model_is_as_good_as_the_optimiser_on_hippocampi(data):
    pairs = read_pairs(data / "hippocampus/val_pairs.csv")[:2]

    def mean_dice(**options):
        results = [(register(x.fixed.image, x.moving.image, **options), x) for x in pairs]
        return np.mean([dice(result, nib.load(x.fixed.label), x.moving.label) for result, x in results])

    assert mean_dice(model="general") > mean_dice() - 0.02


@pytest.mark.slow
def test_the_brain_model_beats_the_optimiser_and_refinement_adds_to_it(data):
    pair = read_pairs(data / "brain/val_pairs.csv")[0]
    optimised, predicted, refined = (
        dice(register(pair.fixed.image, pair.moving.image, **options), nib.load(pair.fixed.label), pair.moving.label)
        for options in ({}, {"model": BRAIN}, {"model": BRAIN, "refine": True})
    )
    assert optimised + 0.005 < predicted < refined - 0.002
