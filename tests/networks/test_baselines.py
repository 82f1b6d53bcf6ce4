"""What each of the paper's baselines promises, and what it does not."""

import numpy as np
import pytest
import torch
from helpers import randomise, smooth
from scipy.linalg import expm
from torch.testing import assert_close

from sitreg_monai.losses import RegistrationLoss
from sitreg_monai.metrics.regularity import round_trip_error
from sitreg_monai.networks import CLapIRNBaseline, ICONBaseline, SYMNetBaseline
from sitreg_monai.ops import compose, warp

SMALL = {SYMNetBaseline: {"channels": (6, 8)}, CLapIRNBaseline: {"width": 6}, ICONBaseline: {"channels": (6, 8)}}
each_kind = pytest.mark.parametrize("kind", SMALL)
each_shape = pytest.mark.parametrize("shape", [(33, 26), (18, 21, 16)])
SQUARE = (25, 25)
TURN, STRETCH = np.array([[0, -0.5], [0.5, 0]]), np.array([[0.4, 0], [0, -0.3]])  # which do not commute


def network(kind, shape, gain=1.0, **options):
    net = randomise(kind(len(shape), **SMALL[kind], **options), gain).requires_grad_(False)
    for step in getattr(net, "affine_steps", ()):
        step.output.weight *= 0.3
    return net


def inside(field):
    return field[(..., *[slice(5, -5)] * (field.dim() - 2))]


def linear_field(matrix):
    """``matrix`` times each voxel's offset from the centre."""
    return torch.tensor(np.einsum("ij,j...", matrix, np.indices(SQUARE) - 12)).movedim(-1, 0)[None].float()


def assert_is_map(field, matrix):
    middle = np.s_[..., 7:-7, 7:-7]  # whose points stay on the grid
    assert_close(field[middle], linear_field(matrix - np.eye(2))[middle], rtol=0, atol=0.03)


def missed(there, back):
    """The share of a field's squared length that the way back leaves."""
    return inside(compose(back, there)).square().mean() / inside(there).square().mean()


@each_kind
@pytest.mark.parametrize("shape", [(3, 2), (20, 17), (9, 20, 5)])
def test_any_size_is_taken_and_training_starts_at_the_identity(kind, shape):
    fields = kind(len(shape), 2, **SMALL[kind])(smooth(4, shape, batch=3))
    assert fields.shape == (3, 2 * len(shape), *shape)
    assert fields.abs().max() < 0.01


@each_kind
@each_shape
def test_the_chain_the_fields_and_torchscript_agree(kind, shape):
    net, pairs = network(kind, shape, gain=0.7), smooth(2, shape, batch=2)
    prediction, fields = net.predict(pairs), net(pairs)
    assert torch.equal(fields, torch.cat([prediction.forward, prediction.inverse], dim=1))
    assert_close(net(pairs[1:]), fields[1:], rtol=0, atol=1e-3)
    assert_close(torch.jit.script(net)(pairs), fields, rtol=0, atol=1e-3)
    for field, chain in (
        (prediction.forward, prediction.chain(1)),
        (prediction.inverse, prediction.chain(1).inverse()),
    ):
        assert inside(field[1:] - chain.field(shape)).abs().mean() < 0.05 * inside(field[1:]).abs().mean()


@each_kind
def test_every_weight_learns_and_checkpointing_changes_no_gradient(kind):
    def gradients(**options):
        net, pair = network(kind, (20, 18), gain=0.7, **options).requires_grad_(), smooth(2, (20, 18))
        fields = net(pair, 2.0) if kind is CLapIRNBaseline else net(pair)
        return torch.autograd.grad(RegistrationLoss()(fields, pair), list(net.parameters()))

    assert all(gradient.any() for gradient in gradients())
    assert_close(gradients(checkpointing=True), gradients())


@each_shape
def test_symnet_inverts_its_result_but_is_not_symmetric(shape):
    net, pair = network(SYMNetBaseline, shape, gain=0.8), smooth(2, shape)
    prediction, swapped = net.predict(pair), net.predict(pair.flip(1))
    assert inside(prediction.forward).abs().max() > 0.4
    assert missed(prediction.forward, prediction.inverse) < 0.03
    assert missed(prediction.forward, swapped.forward) > 0.5


def test_symnet_integrates_each_velocity_for_half_the_time():
    net = SYMNetBaseline(2, channels=(4, 4))
    net.unet.register_forward_hook(lambda *_: torch.cat([linear_field(TURN), linear_field(STRETCH)], dim=1))
    prediction = net.predict(smooth(2, SQUARE))
    to_moving, to_fixed = prediction.half_way(0)
    assert_is_map(to_moving, expm(TURN / 2))
    assert_is_map(to_fixed, expm(STRETCH / 2))
    assert_is_map(prediction.forward, expm(TURN / 2) @ expm(-STRETCH / 2))
    assert_is_map(prediction.inverse, expm(STRETCH / 2) @ expm(-TURN / 2))


@each_shape
@pytest.mark.parametrize("mixed", [False, True])
def test_icon_is_symmetric_and_inverse_consistent(shape, mixed):
    net, pair = network(ICONBaseline, shape, gain=0.8), smooth(2, shape)
    with torch.autocast("cpu", torch.bfloat16, enabled=mixed):
        fields, swapped, same = net(pair), net(pair.flip(1)), net(pair[:, [0, 0]])
    assert inside(fields).abs().max() > 0.4
    assert_close(swapped, fields.roll(len(shape), dims=1), rtol=0, atol=1e-4)
    assert missed(*fields.chunk(2, dim=1)) < 0.03
    assert same.abs().max() < 1e-4


def test_icon_puts_each_step_between_the_roots_of_the_last():
    net = network(ICONBaseline, SQUARE)
    for step in net.affine_steps:
        step.output.weight.zero_()
    for step, matrix in zip(net.velocity_steps, (TURN, STRETCH), strict=True):
        velocities = torch.cat([linear_field(matrix), linear_field(0 * matrix)])
        step.register_forward_hook(lambda *_, velocities=velocities: velocities)
    assert_is_map(net(smooth(2, SQUARE))[:, :2], expm(TURN / 2) @ expm(STRETCH) @ expm(TURN / 2))


def test_icons_affine_steps_act_about_the_centre():
    net = ICONBaseline(2, channels=(4, 4)).requires_grad_(False)
    rows = torch.tensor(np.pad([TURN, 0 * TURN], [(0, 0), (0, 0), (0, 1)])).flatten(1).float()
    net.affine_steps[0].output.register_forward_hook(lambda *_: rows)
    assert_is_map(net(smooth(2, SQUARE))[:, :2], expm(TURN))


def test_icons_later_steps_see_both_images_half_way():
    net, pair, seen = network(ICONBaseline, (33, 26), gain=0.8), smooth(2, (33, 26)), []
    for weight in net.velocity_steps[-1].parameters():
        weight.zero_()
    net.velocity_steps[-1].register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][:1]))
    half_way = net.predict(pair).half_way(0)
    assert min(inside(field).abs().max() for field in half_way) > 0.3
    assert_close(seen[0], torch.cat([warp(*x) for x in zip(pair.chunk(2, 1), half_way, strict=True)], dim=1))


def test_icons_affine_steps_are_not_regularised():
    net = network(ICONBaseline, (33, 26))
    for weight in net.velocity_steps.parameters():
        weight.zero_()
    prediction = net.predict(smooth(2, (33, 26)))
    assert prediction.forward.diff(dim=2).abs().max() > 0.01
    assert round_trip_error(prediction.forward, prediction.inverse, torch.ones(1)) < 1e-3
    assert not any(field.any() for field in prediction.deformable)


def test_clapirn_depends_on_its_weight_and_gives_the_swapped_pairs_field_as_the_inverse():
    net, pair = network(CLapIRNBaseline, SQUARE, gain=0.7), smooth(2, SQUARE)
    assert (net(pair, 0.1) - net(pair, 10.0)).abs().max() > 0.01
    assert_close(net(pair)[:, 2:], net(pair.flip(1))[:, :2], rtol=0, atol=1e-4)


def test_each_level_of_clapirn_sees_the_work_of_the_last_and_adds_to_it():
    net, pair, seen = CLapIRNBaseline(2, width=2).requires_grad_(False), smooth(2, (16, 16)), []
    for level in net.levels:
        level.output[-1].bias.copy_(torch.tensor([0.5, 0]))  # in the level's cells, of 4, 2 and 1 voxels
    net.levels[-1].entry.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    np.testing.assert_allclose(net(pair)[0, :2, 8, 8], [3.5, 0], atol=0.01)
    assert_close(seen[0][0, 0, :-3], pair[0, 0, 3:], rtol=0, atol=0.01)


def test_clapirn_draws_its_weight_evenly_in_training_alone():
    net, pair = CLapIRNBaseline(2, width=2), smooth(2, (8, 8))
    exponents = np.log10([net.predict(pair).stiffness for _ in range(20)])
    assert np.histogram(exponents, 4, (-1, 1))[0].min() >= 4
    assert net.eval().predict(pair).stiffness == 1
    with pytest.raises(ValueError, match=r"from 0\.1 to 10"):
        net(pair, 11.0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(SYMNetBaseline, {"channels": [4]}), (ICONBaseline, {"spatial_dims": 1}), (CLapIRNBaseline, {"width": 0})],
)
def test_bad_arguments_are_refused(kind, options):
    with pytest.raises(ValueError, match="Expected"):
        kind(**options)
