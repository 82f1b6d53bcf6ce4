import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from sitreg_monai.networks.shortcuts import CONVOLUTIONS


@pytest.mark.parametrize("shape", [(1, 3, 1, 4, 5), (1, 3, 6, 5, 4), (1, 3, 7, 4, 1), (2, 3, 5, 4, 6)])
@pytest.mark.parametrize("bias", [True, False])
def test_a_small_volume_is_convolved_as_pytorch_would_but_not_by_its_slow_way(shape, bias):
    torch.manual_seed(0)
    layer = CONVOLUTIONS[3](3, 4, 3, padding=1, bias=bias)
    volume = torch.randn(shape, requires_grad=True)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        found = layer(volume)
    expected = F.conv3d(volume, layer.weight, layer.bias, padding=1)
    pull, leaves = torch.randn_like(expected), [volume, *layer.parameters()]
    assert_close(found, expected)
    assert_close(
        torch.autograd.grad(found, leaves, pull), torch.autograd.grad(expected, leaves, pull), rtol=0, atol=1e-4
    )
    if torch.backends.mkldnn.is_available():
        assert not [event.name for event in profile.events() if "slow_conv" in event.name]
