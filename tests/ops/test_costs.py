import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import smooth
from torch.testing import assert_close

from sitreg_monai.ops import plain_pytorch
from sitreg_monai.ops.costs import cost_volume, expected_displacement


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize("shift", [(1, -2), (-1, 0, 2)])
def test_the_best_displacement_is_the_shift_between_two_maps_and_swapping_negates_it(shift):
    n = len(shift)
    second = F.normalize(torch.randn(2, 16, *(9, 11, 10)[:n], generator=torch.Generator().manual_seed(0)))
    first = second.roll(shift, list(range(2, 2 + n)))
    there, back = (expected_displacement(40 * cost_volume(*maps, 2), 2) for maps in ((first, second), (second, first)))
    inner = there[(..., *[slice(2, -2)] * n)].movedim(1, -1)
    np.testing.assert_allclose(inner, np.broadcast_to(shift, inner.shape), atol=1e-2)
    assert torch.equal(there, -back)


@pytest.mark.parametrize("shape", [(7, 5), (4, 6, 5)])
def test_the_kernel_gives_the_plain_costs_and_gradients(shape):
    def results():
        maps = [smooth(3, shape, batch=2, seed=seed).requires_grad_() for seed in (0, 1)]
        costs = cost_volume(*maps, 1)
        return costs, *torch.autograd.grad((costs * smooth(3 ** len(shape), shape, batch=2, seed=2)).sum(), maps)

    with plain_pytorch():
        expected = results()
    assert_close(results(), expected)
