"""The weights in the repository."""

import nibabel as nib
import pytest
from helpers import ROOT, architecture, dice

from sitreg_monai import load_model, register
from sitreg_monai.io.lists import read_pairs

BRAIN = ROOT / "bundle/models/brain_t1.pt"


@pytest.mark.parametrize(
    ("recipe", "model"), [("hippocampus", "hippocampus"), ("brain_t1", BRAIN), ("general", "general")]
)
def test_a_model_has_the_architecture_of_its_recipe(recipe, model):
    assert load_model(model).network.architecture == architecture(recipe)


@pytest.mark.slow
def test_the_brain_model_beats_the_optimiser_and_refinement_adds_to_it(data):
    pair = read_pairs(data / "brain/val_pairs.csv")[0]
    optimised, predicted, refined = (
        dice(register(pair.fixed.image, pair.moving.image, **options), nib.load(pair.fixed.label), pair.moving.label)
        for options in ({}, {"model": BRAIN}, {"model": BRAIN, "refine": True})
    )
    assert optimised + 0.005 < predicted < refined - 0.002
