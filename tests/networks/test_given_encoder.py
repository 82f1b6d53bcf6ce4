"""SITReg around an encoder of MONAI's, or of the user's."""

import pytest
import torch
from helpers import FIXTURES, randomise, smooth
from monai.networks.nets import ResNetFeatures
from monai.networks.nets.segresnet_ds import SegResEncoder
from torch import nn
from torch.testing import assert_close

from sitreg_monai import InputError, load_model, save_model
from sitreg_monai.networks import SITReg
from sitreg_monai.ops import compose, identity_grid
from sitreg_monai.ops.jacobian import jacobian_determinant


class Strided(nn.Module):
    """Its first map has half the image's size."""

    def __init__(self, activation=nn.functional.gelu):
        super().__init__()
        self.layers = nn.ModuleList([nn.Conv2d(1, 4, 2, 2), nn.Conv2d(4, 6, 2, 2)])
        self.activation = activation

    def forward(self, image):
        first = self.activation(self.layers[0](image))
        return [first, self.layers[1](first)]


def segresnet(n=2, norm="instance"):
    return SegResEncoder(n, 4, 1, norm=norm, blocks_down=(1, 1, 1))


NETWORKS = {
    "SegResNet": lambda: SITReg(2, encoder=segresnet()),
    "3D, batch norm, no finest head": lambda: SITReg(3, encoder=segresnet(3, "batch"), head_channels=(0, 8, 8)),
    "guided": lambda: SITReg(2, encoder=segresnet(), guided=True, segmented_labels=[1], checkpointing=True),
    "strided": lambda: SITReg(2, encoder=Strided()),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_it_keeps_the_three_properties_learns_and_opens_again(tmp_path, name):
    network = randomise(NETWORKS[name](), gain=1.2)
    pair = smooth(2, (21, 27, 14)[: network.spatial_dims], 0.5) + 0.5
    forward, inverse = network(pair).chunk(2, dim=1)
    assert forward.abs().max() > 0.3
    assert_close(network(pair.flip(1)), torch.cat([inverse, forward], dim=1), rtol=0, atol=1e-3)
    assert compose(forward, inverse).abs().median() < 0.1 * forward.abs().median()
    assert jacobian_determinant(forward).min() > 0
    forward.square().sum().backward()
    assert all(weight.grad is not None for weight in network.encoder.parameters())
    save_model(network, tmp_path / "model.pt")
    assert_close(load_model(tmp_path / "model.pt").network(pair), network(pair), rtol=0, atol=0)


def test_monais_resnet_is_saved_too(tmp_path):
    network = SITReg(2, encoder=ResNetFeatures("resnet10", False, 2), head_channels=[4] * 5).eval()
    save_model(network, tmp_path / "model.pt")
    pair = smooth(2, (40, 35))
    assert_close(load_model(tmp_path / "model.pt").network(pair), network(pair), rtol=0, atol=0)


def test_a_version_3_model_gives_what_it_gave():
    fields = load_model(FIXTURES / "model_v3.pt").network((identity_grid([20, 24], torch.empty(0)) / 3).sin())
    assert_close(fields, torch.load(FIXTURES / "expected_v3.pt"), rtol=0, atol=3e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"encoder": nn.Conv2d(1, 2, 1)}, "a list of feature maps"),
        ({"encoder": segresnet(), "channels": (1, 2, 3)}, "no channels beside an encoder"),
        ({"encoder": segresnet(), "head_channels": (8, 8)}, "a head width for each of 3 levels"),
        ({"encoder": segresnet(), "guided": True, "search_radii": (0, 0, 1)}, "or an encoder"),
    ],
)
def test_what_does_not_fit_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        SITReg(2, **arguments)


def test_a_network_that_would_not_open_again_is_not_saved(tmp_path):
    exchanged = SITReg(2, channels=(4, 8, 16), head_channels=(8, 8, 8))
    exchanged.encoder = segresnet()
    with pytest.raises(InputError, match=r"SITReg\(encoder="):
        save_model(exchanged, tmp_path / "model.pt")
    with pytest.raises(InputError, match=r"cannot describe Strided\.activation"):
        save_model(SITReg(2, encoder=Strided(lambda x: x)), tmp_path / "model.pt")
    assert not (tmp_path / "model.pt").exists()
