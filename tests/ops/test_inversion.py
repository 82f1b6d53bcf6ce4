import pytest
import torch
from helpers import smooth
from torch.testing import assert_close

from sitreg_monai.networks import InvertDeformation
from sitreg_monai.ops import compose, identity_grid, invert, plain_pytorch, warp

pytestmark = [pytest.mark.usefixtures("each_path"), pytest.mark.parametrize("solver", ["voxel", "anderson"])]


@pytest.mark.parametrize("shape", [(12, 9), (8, 7, 6)])
def test_value_and_gradient_equal_unrolled_autograd(shape, solver):
    field = smooth(len(shape), shape, 0.6, batch=2, dtype=torch.float64).requires_grad_()
    weights = smooth(len(shape), shape, batch=2, seed=1, dtype=torch.float64)
    with plain_pytorch():
        unrolled = torch.zeros_like(field)
        for _ in range(80):
            unrolled = -warp(field, unrolled)
    inverse = invert(field, tolerance=1e-13, solver=solver)
    assert_close(inverse, unrolled, rtol=0, atol=1e-11)
    assert_close(*(torch.autograd.grad((x * weights).sum(), field)[0] for x in (inverse, unrolled)), rtol=0, atol=1e-10)


def test_the_inverse_of_a_scaling_is_its_reciprocal(solver):
    offsets = identity_grid([11, 11, 11], torch.empty(0)) - 5
    assert_close(invert(0.25 * offsets, 1e-5, solver=solver), -0.2 * offsets, rtol=0, atol=1e-4)


def test_the_tolerance_is_met(solver):
    field = smooth(3, (12, 12, 12), 1.0)
    assert compose(field, invert(field, tolerance=0.01, solver=solver)).abs().max() <= 0.01


def test_nothing_but_the_field_and_its_inverse_is_kept(solver):
    field, kept = smooth(2, (9, 9)).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.data_ptr()) or x, lambda x: x):
        inverse = InvertDeformation(solver=solver)(field)
    assert kept == [field.data_ptr(), inverse.data_ptr()]


@pytest.mark.parametrize("amplitude", [30, float("nan")])
def test_failure_to_converge_is_reported(amplitude, solver):
    with pytest.warns(UserWarning, match="did not converge"):
        invert(smooth(2, (20, 20), amplitude), max_iterations=30, solver=solver)
