import pytest
import torch
from helpers import smooth

from sitreg_monai import ops
from sitreg_monai.registration.penalty import Penalty


def test_a_prediction_is_free_to_stretch_but_not_to_bend():
    x = ops.identity_grid([8, 9], torch.empty(0))
    stretched, bent, nothing = 0.3 * x, 0.05 * x**2, torch.zeros_like(x)
    assert Penalty(stretched, None, 1, 1)(nothing) > 0.01
    assert Penalty(stretched, stretched, 1, 1)(nothing) < 1e-10
    assert Penalty(stretched, stretched, 1, 1)(-stretched / 2) > 0.01
    assert Penalty(bent, bent, 1, 2)(nothing) == pytest.approx(2 * Penalty(bent, bent, 1, 1)(nothing).item())
    assert Penalty(bent, bent, 1, 1)(nothing) > 1e-3


@pytest.mark.parametrize("shape", [(16, 16), (8, 8, 8)])
@pytest.mark.parametrize("refining", [False, True])
@pytest.mark.parametrize("level", [1, 2])
def test_the_curvature_is_that_along_a_zigzag(shape, refining, level):
    so_far = smooth(len(shape), shape)
    penalty = Penalty(so_far, so_far / 2 if refining else None, level, 1.5)
    zigzag = (-1) ** ops.identity_grid(list(shape), so_far).sum(dim=1, keepdim=True).expand_as(so_far)
    second_derivative = (penalty(zigzag) - 2 * penalty(0 * zigzag) + penalty(-zigzag)) / zigzag.numel()
    assert second_derivative.item() == pytest.approx(penalty.curvature, rel=1e-3)


def test_a_single_control_point_along_an_axis_is_taken():
    so_far = smooth(3, (1, 2, 5))
    assert Penalty(so_far, so_far, 2, 1)(so_far) > 0
