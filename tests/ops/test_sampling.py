import numpy as np
import pytest
import torch
from helpers import smooth
from hypothesis import given
from hypothesis import strategies as st
from monai.networks.blocks import Warp
from scipy import ndimage
from torch.testing import assert_close

from sitreg_monai.ops import compose, identity_grid, warp
from sitreg_monai.ops.sampling import sample_nearest

pytestmark = pytest.mark.usefixtures("each_path")


@given(shape=st.lists(st.integers(1, 9), min_size=2, max_size=3), seed=st.integers(0, 99))
def test_warp_equals_scipy(shape, seed):
    image, field = smooth(1, shape, seed=seed), smooth(len(shape), shape, 5, seed=seed + 1)
    expected = ndimage.map_coordinates(image[0, 0], np.indices(shape) + field[0].numpy(), order=1, mode="nearest")
    np.testing.assert_allclose(warp(image, field)[0, 0], expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(9, 14), (7, 8, 11)])
def test_monai_warp_takes_our_fields(shape):
    image, field = smooth(2, shape, batch=2), smooth(len(shape), shape, 3, batch=2, seed=1)
    assert_close(warp(image, field), Warp(padding_mode="border")(image, field), rtol=0, atol=1e-5)


def test_many_channels_warp_like_one():
    image, field = smooth(67, (6, 5, 7)), smooth(3, (6, 5, 7), 2, seed=1)
    assert_close(warp(image, field), torch.cat([warp(channel, field) for channel in image.split(1, dim=1)], dim=1))


def test_composition_applies_the_inner_field_first():
    x = identity_grid([9, 9], torch.empty(0))
    halve, shift = -x / 2, torch.ones_like(x)
    assert_close(compose(halve, shift)[..., :8, :8], ((x + 1) / 2 - x)[..., :8, :8])


def test_half_precision_fields_keep_large_coordinates():
    image = torch.arange(600.0).expand(1, 1, 2, 600)
    assert warp(image, torch.full((1, 2, 2, 600), 0.25).bfloat16())[0, 0, 0, 555].item() == pytest.approx(555.25)


def test_a_channels_last_field_is_refused():
    with pytest.raises(ValueError, match=r"got \[1, 8, 8, 2\]"):
        warp(torch.zeros(1, 1, 8, 8), torch.zeros(1, 8, 8, 2))


def test_the_nearest_voxel_is_taken_and_halves_round_up():
    points = torch.tensor([[0.0] * 5, [-3, 0.49, 0.5, 1.7, 9]]).reshape(1, 2, 1, 5)
    assert sample_nearest(torch.tensor([[[[10, 11, 12]]]]), points).flatten().tolist() == [10, 10, 11, 12, 12]
