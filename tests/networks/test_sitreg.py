"""The paper's three properties, with large random weights."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from helpers import randomise, slow, smooth
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from sitreg_monai.losses import RegistrationLoss
from sitreg_monai.metrics.regularity import round_trip_error, sampled_determinants
from sitreg_monai.networks import SITReg, VoxelMorphBaseline, slabs
from sitreg_monai.ops import compose, plain_pytorch

SMALL = {"channels": (4, 8, 8), "head_channels": (8, 8, 8)}
VARIANTS = {
    "paper": {},
    "affine": {"affine_channels": 8},
    "no finest head": {"head_channels": (0, 8, 8), "affine_channels": 8},
    "no middle head": {"head_channels": (8, 0, 8)},
    "velocity": {"update": "velocity"},
    "decoder": {"segmented_labels": [1, 2]},
    "coarse decoder": {"segmented_labels": range(1, 20), "head_channels": (0, 8, 8), "affine_channels": 8},
    "guided": {"guided": True, "repeats": 2, "segmented_labels": [1]},
    "coarse guided": {"guided": True, "repeats": 2, "head_channels": (0, 8, 8), "affine_channels": 8},
}
each_variant = pytest.mark.parametrize("variant", VARIANTS)
each_shape = pytest.mark.parametrize("shape", [(33, 26), (18, 21, 16)])


def network(shape, variant="paper", gain=1.0, **options):
    return randomise(SITReg(len(shape), **(SMALL | VARIANTS[variant] | options)), gain).requires_grad_(False)


def test_the_default_is_the_papers_model():
    assert round(sum(weight.numel() for weight in SITReg().parameters()) / 1e6, 1) == 1.2


@settings(max_examples=8)
@given(shape=st.lists(st.integers(2, 19), min_size=2, max_size=3), channels=st.integers(1, 3), batch=st.integers(1, 3))
def test_any_size_is_taken(shape, channels, batch):
    fields = network(shape, in_channels=channels)(smooth(2 * channels, shape, batch=batch))
    assert fields.shape == (batch, 2 * len(shape), *shape)
    assert fields.isfinite().all()


@each_shape
@each_variant
@pytest.mark.parametrize("mixed", [False, True])
def test_swapping_the_images_swaps_the_fields(shape, variant, mixed):
    net, pair = network(shape, variant, gain=2), smooth(2, shape)
    with torch.autocast("cpu", torch.bfloat16, enabled=mixed):
        fields, swapped = net(pair), net(pair.flip(1))
    assert fields.dtype == torch.float32
    assert fields.abs().max() > 1
    assert_close(swapped, fields.roll(len(shape), dims=1), rtol=0, atol=1e-5)


@each_shape
@each_variant
def test_an_image_against_itself_gives_the_identity(shape, variant):
    image = smooth(1, shape)
    assert network(shape, variant)(torch.cat([image, image], dim=1)).abs().max() < 0.01


@each_shape
def test_forward_after_inverse_is_the_identity_within_the_papers_error(shape):
    prediction = network(shape, gain=0.8).predict(smooth(2, shape))
    assert prediction.forward.abs().max() > 0.8
    assert round_trip_error(prediction.forward, prediction.inverse, torch.ones(1)) < 5.5e-3


@each_shape
@pytest.mark.parametrize("variant", ["paper", "no finest head", "guided", "coarse guided"])
def test_the_complete_variant_never_folds_and_inverts_exactly(shape, variant):
    chain = network(shape, variant, gain=1 if variant != "paper" else 5).predict(smooth(2, shape)).chain()
    points = np.random.default_rng(0).uniform(-2, np.add(shape, 1), (20_000, len(shape)))
    assert sampled_determinants(chain, points).min() > 0
    np.testing.assert_allclose(chain.inverse().map_points(chain.map_points(points)), points, atol=1e-7)


@each_shape
@each_variant
def test_the_standard_variant_samples_the_complete_one(shape, variant):
    net, pair = network(shape, variant, gain=0.8), smooth(2, shape, batch=2)
    prediction, inner = net.predict(pair), (..., *[slice(4, -4)] * len(shape))
    assert torch.equal(net(pair), torch.cat([prediction.forward, prediction.inverse], dim=1))
    for sampled, exact in (
        (prediction.forward, prediction.chain(1)),
        (prediction.inverse, prediction.chain(1).inverse()),
    ):
        assert (sampled[1:] - exact.field(shape))[inner].abs().mean() < 0.15 * sampled[1].abs().mean()


def test_both_directions_meet_half_way():
    prediction = network((33, 26)).predict(smooth(2, (33, 26)))
    to_moving, to_fixed = prediction.half_way(0)
    assert (compose(prediction.forward, to_fixed) - to_moving).abs().mean() < 0.1 * to_moving.abs().mean()
    assert not torch.equal(prediction.half_way(2)[0], to_moving)


@each_shape
def test_a_pair_does_not_depend_on_its_batch(shape):
    """In float64, since a convolution's rounding depends on the batch, and can move an inversion's last step."""
    net, pairs = network(shape, "affine").double(), smooth(2, shape, batch=3).double()
    assert_close(net(pairs)[1:2], net(pairs[1:2]), rtol=0, atol=1e-6)


@each_shape
@pytest.mark.parametrize(("variant", "classes"), [("decoder", 3), ("coarse decoder", 20)])
def test_a_decoder_segments_each_image_on_its_own(shape, variant, classes):
    net, images = network(shape, variant), smooth(3, shape)
    moving, fixed = net.predict(images[:, :2]).logits()
    assert moving.shape == fixed.shape == (1, classes, *shape)
    assert torch.equal(net.predict(images[:, 1:]).logits()[0], fixed)
    assert not torch.equal(moving, fixed)


def test_the_non_symmetric_ablation_is_not_inverse_consistent():
    prediction = network((33, 26), update="non_symmetric").predict(smooth(2, (33, 26)))
    assert round_trip_error(prediction.forward, prediction.inverse, torch.ones(1)) > 0.1


def gradients(net, pair):
    weights = [weight.requires_grad_() for weight in net.parameters()]
    return torch.autograd.grad(RegistrationLoss()(net(pair), pair), weights)


@pytest.mark.parametrize("variant", ["affine", "decoder", "coarse guided"])
def test_checkpointing_and_the_plain_path_give_the_same_gradients(variant):
    shape = (14, 12, 13)
    pair = smooth(2, shape)
    expected = gradients(network(shape, variant), pair)
    assert all(gradient.any() for gradient in expected)
    assert_close(gradients(network(shape, variant, checkpointing=True), pair), expected)
    with plain_pytorch():
        assert_close(gradients(network(shape, variant), pair), expected, rtol=0.02, atol=2e-3)


def test_a_decoder_has_no_idle_weights_where_a_level_has_no_head():
    net = network((14, 12), "decoder", head_channels=(8, 0, 8))
    assert all(gradient.any() for gradient in gradients(net, smooth(2, (14, 12))))


def test_the_shortcuts_of_inference_change_nothing():
    net, pair = network((0, 0, 0)), smooth(2, (9, 64, 64), batch=2)
    expected = net(pair)
    with torch.no_grad():
        fields = net(pair)
        assert torch.equal(net(pair.flip(1)), fields.roll(3, dims=1))
    assert not torch.equal(fields, expected)
    assert_close(fields, expected, rtol=0, atol=5e-3)


@pytest.mark.parametrize("variant", [x if x in ("velocity", "coarse guided") else slow(x) for x in VARIANTS])
def test_torchscript_equals_eager(variant):
    net = network((0, 0), variant)
    scripted = torch.jit.script(net)
    for shape in [(16, 24), (31, 19)]:
        assert_close(scripted(smooth(2, shape)), net(smooth(2, shape)), rtol=0, atol=3e-3)


@pytest.mark.parametrize("shape", [(20, 17), (9, 20, 12)])
def test_voxelmorph_has_the_same_interface(shape):
    net, pair = randomise(VoxelMorphBaseline(len(shape))), smooth(2, shape)
    prediction = net.predict(pair)
    assert prediction.forward.shape == (1, len(shape), *shape)
    assert_close(prediction.chain().field(shape), prediction.forward)
    assert_close(prediction.inverse, net.predict(pair.flip(1)).forward)
    assert_close(torch.jit.script(net)(pair), net(pair))


@pytest.mark.parametrize(
    "options",
    [
        {"spatial_dims": 4},
        {"update": "svf"},
        {"repeats": 0},
        {"guided": "no"},
        {"channels": (8, 8)},
        {"head_channels": (8, 8, 8, 0)},
        {"segmented_labels": [0, 1]},
        {"segmented_labels": [1, 1]},
        {"segmented_labels": 1},
    ],
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(ValueError, match="Expected"):
        SITReg(**options)


def test_a_wrong_input_shape_is_named():
    with pytest.raises(ValueError, match=r"got \[1, 3, 8, 8\]"):
        SITReg(2)(torch.zeros(1, 3, 8, 8))


@each_shape
def test_torchscript_gives_the_eager_gradient(shape):
    net, pair = network(shape, "affine"), smooth(2, shape)
    expected, scripted = (
        torch.cat([x.flatten() for x in gradients(m, pair)]) for m in (net, torch.jit.script(net.requires_grad_()))
    )
    assert (scripted - expected).norm() < 0.01 * expected.norm()


def test_the_affine_stage_is_not_regularised():
    net, pair = network((33, 26), "affine"), smooth(2, (33, 26))
    for head in net.heads:
        head.comparison.output.weight.zero_()
    prediction = net.predict(pair)
    assert prediction.forward.diff(dim=2).abs().max() > 0.02
    assert not any(field.any() for field in prediction.deformable)


@pytest.mark.parametrize("planes", [slow(16), 19])
def test_slabs_in_bfloat16_change_nothing_but_the_rounding(planes, monkeypatch):
    net, pair = network((0, 0, 0)), smooth(2, (planes, 64, 64))
    monkeypatch.setattr(slabs, "_slabs_of", slabs_of := Mock(wraps=slabs._slabs_of))
    exact = net(pair)
    with torch.autocast("cpu", torch.bfloat16):
        whole = net(pair)
        with torch.no_grad():
            fields = net(pair)
            assert torch.equal(net(pair.flip(1)), fields.roll(3, dims=1))
    assert slabs_of.called
    assert ((fields - exact).abs().mean((0, 1, 3, 4)) < 2 * (whole - exact).abs().mean((0, 1, 3, 4))).all()
