import pytest
import torch
from helpers import smooth
from scipy.ndimage import gaussian_filter
from torch.testing import assert_close

from sitreg_monai.ops import identity_grid
from sitreg_monai.ops.demons import demons_force, local_contrast

pytestmark = pytest.mark.usefixtures("each_path")


@pytest.mark.parametrize("shape", [(12, 14), (12, 12, 14)])
@pytest.mark.parametrize("cell", [1, 2])
def test_a_shifted_ramp_pulls_by_its_closed_form(shape, cell):
    ramp, shift = 3 * identity_grid(list(shape), torch.empty(0))[:, -1:], 0.2
    found = demons_force(ramp, ramp + 3 * shift, 1.0, cell)[(0, slice(None), *[3] * len(shape))]
    assert found.tolist() == pytest.approx([0] * (len(shape) - 1) + [9 * shift / (9 + 9 * shift**2 + 1)], abs=1e-5)


def test_swapping_the_images_negates_the_pull():
    first, second = smooth(10, (7, 9, 8)).chunk(2, dim=1)
    assert torch.equal(demons_force(first, second, 0.1), -demons_force(second, first, 0.1))


def test_local_contrast_forgets_brightness_and_gain_and_leaves_flat_regions_flat():
    noise = torch.randn(1, 1, 60, 60, generator=torch.Generator().manual_seed(0))
    image = noise + 20 * torch.from_numpy(gaussian_filter(noise.numpy(), 8))
    assert_close(local_contrast(3 * image + 2), local_contrast(image), rtol=0, atol=0.01)
    assert local_contrast(image).std().item() == pytest.approx(1, abs=0.1)
    assert local_contrast(torch.full_like(image, 0.7)).abs().max() < 1e-4
