import numpy as np
import pytest
import torch

from sitreg_monai import InputError
from sitreg_monai.workflows import Augmentation

each_shape = pytest.mark.parametrize("shape", [(40, 31), (20, 33, 17)])


def draws(augmentation, shape):
    return torch.stack([augmentation.contrast(torch.ones(shape), np.random.default_rng(seed)) for seed in range(40)])


@each_shape
def test_the_default_changes_nothing(shape):
    assert (draws(Augmentation(), shape) == 1).all()
    assert Augmentation().displacement(shape, np.random.default_rng(0)).field(shape).abs().max() < 1e-5


@each_shape
def test_shading_is_slow_and_within_its_amount(shape):
    logarithms = draws(Augmentation(shading=0.3), shape).log()
    assert 0.15 < logarithms.abs().max() <= 0.3
    assert 0 < logarithms.diff(dim=2).abs().max() < 0.6 * 3 / max(shape)


@each_shape
def test_noise_reaches_from_none_to_its_amount(shape):
    deviations = draws(Augmentation(noise=0.1), shape).flatten(1).std(dim=1)
    assert deviations.min() < 0.01
    assert deviations.max() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [{"noise": -1}, {"shading": -1}, {"deformation": 2}, {"flip_axes": [3]}, {"flip_axes": 0}, {"shift": 1.5}],
)
def test_bad_amounts_are_refused(options):
    with pytest.raises(InputError, match="augmentation"):
        Augmentation(**options)
