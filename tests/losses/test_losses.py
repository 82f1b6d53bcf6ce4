from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import smooth
from monai.losses import DiceCELoss, DiceLoss, GlobalMutualInformationLoss, LocalNormalizedCrossCorrelationLoss
from torch.testing import assert_close

from sitreg_monai import losses
from sitreg_monai.losses.overlap import segmentation_loss
from sitreg_monai.ops import identity_grid, invert, warp


def noise(*shape, seed=0):
    return torch.rand(1, 1, *shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.usefixtures("each_path")
class TestLocalCorrelation:
    def test_equals_numpy_over_the_valid_voxels_of_each_window(self):
        a, b, mask = noise(9, 8), noise(9, 8, seed=1) + noise(9, 8), noise(9, 8, seed=2) > 0.2
        squares = []
        for x, y in mask[0, 0].nonzero().tolist():
            window = (0, 0, slice(max(x - 3, 0), x + 4), slice(max(y - 3, 0), y + 4))
            squares.append(np.corrcoef(a[window][mask[window]], b[window][mask[window]])[0, 1] ** 2)
        assert losses.LocalCorrelationLoss()(a, b, mask).item() == pytest.approx(-np.mean(squares), abs=1e-3)

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
    @pytest.mark.parametrize("level", [0, 1000.3, 6e4])
    def test_flat_regions_stay_finite_and_in_range(self, level, dtype):
        image = torch.full((1, 1, 30, 12, 12), float(level))
        image[:, :, :8] = 0
        image = image.to(dtype).requires_grad_()
        with torch.autocast("cpu", torch.bfloat16):
            loss = losses.LocalCorrelationLoss()(image, image.detach())
        loss.backward()
        assert -0.25 <= loss.item() <= 0
        assert image.grad.isfinite().all()

    def test_an_offset_changes_nothing_and_an_empty_mask_gives_zero(self):
        loss, a = losses.LocalCorrelationLoss(), noise(12, 12)
        assert loss(a + 1000, a).item() == pytest.approx(-1, abs=1e-3)
        assert loss(a, a, torch.zeros_like(a)).item() == 0


@pytest.mark.usefixtures("each_path")
def test_gradient_penalty_has_its_closed_form_and_sees_a_zigzag():
    x = identity_grid([6, 7, 8], torch.empty(0))
    assert losses.GradientPenaltyLoss()(0.3 * x).item() == pytest.approx(0.09 / 3)
    assert losses.GradientPenaltyLoss()(2 * (x % 2)).item() == pytest.approx(4 / 3)


@pytest.mark.parametrize("shape", [(14, 12), (9, 8, 10)])
@pytest.mark.parametrize("scale", [1, 2**24 + 1])
def test_dice_equals_monai_on_warped_one_hot_maps(shape, scale):
    moving, fixed = (smooth(4, shape, seed=seed).argmax(1, keepdim=True) for seed in (0, 1))
    field = smooth(len(shape), shape, 2, seed=2).requires_grad_()
    one_hot = [F.one_hot(x[:, 0]).movedim(-1, 1).float() for x in (moving, fixed)]
    expected = DiceLoss(include_background=False, smooth_nr=0, smooth_dr=0)(warp(one_hot[0], field), one_hot[1])
    ours = losses.WarpedDiceLoss()(field, scale * moving, scale * fixed)
    assert_close(ours, expected)
    assert_close(*(torch.autograd.grad(loss, field)[0] for loss in (ours, expected)))


def test_the_segmentation_loss_equals_monais_on_the_masked_voxels_and_the_named_labels():
    logits, classes = smooth(3, (14, 12), 3), smooth(4, (14, 12), seed=1).argmax(1, keepdim=True)
    mask = (identity_grid([14, 12], logits)[:, :1] < 9).float()
    reference = DiceCELoss(include_background=False, to_onehot_y=True, softmax=True, smooth_nr=1, smooth_dr=1)
    expected = reference(logits[:, :, :9], classes[:, :, :9] % 3)
    assert_close(segmentation_loss(logits, torch.tensor([0, 53, 17, 4])[classes], [53, 17], mask), expected)


def test_mutual_information_has_its_closed_form_at_any_range_and_within_a_mask():
    rows, columns = (identity_grid([20, 20], torch.empty(0)) >= 10).float().chunk(2, dim=1)
    loss = losses.MutualInformationLoss()
    assert loss(rows, 500 - 900 * rows).item() == pytest.approx(-np.log(2), abs=1e-3)
    assert loss(rows, columns).item() == pytest.approx(0, abs=1e-3)
    assert loss(rows, columns, rows == columns).item() == pytest.approx(-np.log(2), abs=1e-3)


def test_group_consistency_is_zero_only_for_a_closed_trip():
    first, second = smooth(2, (20, 20), 0.8), torch.full((1, 2, 20, 20), 0.5)
    closed = [invert(first, 1e-5), second, -second, first]
    inner = F.pad(torch.ones(1, 1, 14, 14), [3] * 4)
    assert losses.GroupConsistencyLoss()(closed, inner) < 1e-3
    assert losses.GroupConsistencyLoss()([second] * 3).item() == pytest.approx(2 * 1.5**2)


def test_descending_the_folding_loss_unfolds():
    field = smooth(3, (10, 10, 10), 4).requires_grad_()
    optimiser, loss = torch.optim.Adam([field], 0.05), losses.NonDiffeomorphicVolumeLoss()
    before = loss(field).item()
    for _ in range(30):
        optimiser.zero_grad()
        loss(field).backward()
        optimiser.step()
    assert loss(field) < 0.1 * before


def test_the_registration_loss_is_the_papers_sum():
    pair, fields = smooth(2, (16, 16)), smooth(4, (16, 16), seed=1)
    (moving, fixed), (forward, inverse) = pair.chunk(2, 1), fields.chunk(2, 1)
    ncc, grad = losses.LocalCorrelationLoss(), losses.GradientPenaltyLoss()
    similarity = ncc(warp(moving, forward), fixed) + ncc(moving, warp(fixed, inverse))
    loss = losses.RegistrationLoss(smoothness=1.5, dice_weight=2)
    assert_close(loss(fields, pair), similarity + 1.5 * (grad(forward) + grad(inverse)))
    assert_close(loss(fields, pair, regularised=(0 * forward, 0 * inverse)), similarity)
    labels = (pair > 0).long()
    dice = losses.WarpedDiceLoss()(forward, *labels.chunk(2, 1)) + losses.WarpedDiceLoss()(
        inverse, *labels.flip(1).chunk(2, 1)
    )
    assert_close(loss(fields, pair, labels=labels), loss(fields, pair) + 2 * dice)


def test_each_direction_is_scored_inside_the_mask_of_its_target():
    pair, fields, masks = smooth(2, (16, 16)), smooth(4, (16, 16), seed=1), (smooth(2, (16, 16), seed=2) > 0).float()
    labels = (pair > 0).long()
    (moving, fixed), (forward, inverse), (moving_mask, fixed_mask) = (x.chunk(2, 1) for x in (pair, fields, masks))
    ncc, dice = losses.LocalCorrelationLoss(), losses.WarpedDiceLoss()
    expected = ncc(warp(moving, forward), fixed, fixed_mask) + ncc(warp(fixed, inverse), moving, moving_mask)
    expected += dice(forward, *labels.chunk(2, 1), fixed_mask) + dice(inverse, *labels.flip(1).chunk(2, 1), moving_mask)
    assert_close(losses.RegistrationLoss(smoothness=0, dice_weight=1)(fields, pair, masks, labels), expected)


def test_the_optimisers_similarity_is_a_correlation_plus_weighted_descriptors():
    images = *smooth(2, (16, 16)).chunk(2, 1), F.pad(torch.ones(1, 1, 10, 10), [3] * 4)
    expected = losses.LocalCorrelationLoss(window=3, epsilon=0.1)(*images) + 2 * losses.MINDLoss()(*images)
    assert_close(losses.CorrelationMINDLoss(window=3, epsilon=0.1, mind_weight=2)(*images), expected)


def test_a_coarse_scale_sees_the_anatomy_under_the_speckle():
    """The two images differ by an offset, and by a chessboard that any halving removes."""
    anatomy, fields = smooth(1, (64, 64)), torch.zeros(1, 4, 64, 64)
    chessboard = (-1) ** identity_grid([64, 64], anatomy).sum(1, keepdim=True)
    pair = torch.cat([anatomy, anatomy + chessboard + 0.5], 1)
    seen = []

    def squared_error(warped, target):
        seen.append(warped.shape[-1])
        return (warped - target)[..., 2:-2, 2:-2].square()

    def loss(*scales):
        return losses.RegistrationLoss(similarity=squared_error, scales=scales)(fields, pair).item() / 2

    assert loss(1) == pytest.approx(1.25)
    assert loss(4) == pytest.approx(0.25, abs=0.005)
    assert loss(4, 1) == pytest.approx(0.75, abs=0.005)
    assert seen == [64, 64, 16, 16, 64, 16, 64, 16]
    with pytest.raises(ValueError, match="powers of two"):
        loss(3)


def test_the_folding_weight_counts_the_folds_of_both_fields():
    pair, fields = smooth(2, (16, 16)), smooth(4, (16, 16), 6, seed=1)
    folded = sum(map(losses.NonDiffeomorphicVolumeLoss(), fields.chunk(2, 1)))
    assert folded > 0.01
    assert_close(
        losses.RegistrationLoss(folding_weight=7)(fields, pair), losses.RegistrationLoss()(fields, pair) + 7 * folded
    )


@pytest.mark.parametrize("first_channel", [0, 1], ids=["with background", "without"])
def test_one_hot_labels_give_the_loss_of_label_maps(first_channel):
    maps = [
        (smooth(3, (20, 18), seed=seed).argmax(1, keepdim=True) + 1) * (smooth(1, (20, 18)) > 0.15) for seed in (0, 1)
    ]
    one_hot = [F.one_hot(x[:, 0], 4).movedim(-1, 1)[:, first_channel:].float() for x in maps]
    fields, pair, loss = smooth(4, (20, 18), seed=2), smooth(2, (20, 18)), losses.RegistrationLoss(dice_weight=1)
    masks = (smooth(2, (20, 18), seed=3) > -0.4).float()
    assert_close(loss(fields, pair, masks, torch.cat(one_hot, 1)), loss(fields, pair, masks, torch.cat(maps, 1)))
    disjoint = torch.cat([one_hot[0][:, :-3], one_hot[0][:, -3:].roll(1, 1)], 1)
    assert losses.WarpedDiceLoss()(0 * fields[:, :2], one_hot[0], disjoint) == 1


@pytest.mark.parametrize(
    "similarity", [LocalNormalizedCrossCorrelationLoss(2), GlobalMutualInformationLoss(), torch.nn.MSELoss()]
)
def test_a_similarity_that_takes_no_mask_is_used_and_sees_nothing_outside_one(similarity):
    pair, fields = smooth(2, (16, 16)).abs(), torch.zeros(1, 4, 16, 16)
    loss, masks = losses.RegistrationLoss(similarity=similarity), F.pad(torch.ones(1, 2, 10, 10), [3] * 4)
    assert_close(loss(fields, pair), similarity(*pair.chunk(2, 1)) + similarity(*pair.flip(1).chunk(2, 1)))
    assert_close(loss(fields, pair, masks), loss(fields, torch.where(masks > 0, pair, 1 - pair), masks))


def test_mutual_information_ignores_what_is_outside_its_mask():
    first = 0.8 + 0.2 * smooth(1, (20, 20, 20)).abs()
    images = first, first + 0.03 * smooth(1, (20, 20, 20), seed=1), torch.ones_like(first)
    padded = [torch.nn.functional.pad(x, [4] * 6, value=value) for x, value in zip(images, (0, 50, 0), strict=True)]
    assert losses.MutualInformationLoss()(*padded).item() == pytest.approx(
        losses.MutualInformationLoss()(*images).item(), abs=1e-4
    )


@pytest.mark.parametrize("shape", [(30, 34), (18, 20, 16)])
def test_mind_is_least_where_unlike_contrasts_align_and_only_counts_its_mask(shape):
    image, loss = smooth(2, shape, batch=2).requires_grad_(), losses.MINDLoss()
    other = torch.cos(image.detach() + 1.5)
    assert loss(image, other) < 0.2 * loss(image, other.roll(2, -1))
    assert torch.autograd.grad(loss(image, other), image)[0].abs().sum() > 0
    mask, spoilt = torch.zeros(2, 1, *shape), other.clone()
    mask[:, :, :8], spoilt[:, :, 10:] = 1, 0
    assert loss(image, spoilt, mask).item() == pytest.approx(loss(image, other, mask).item())


@pytest.mark.parametrize("shape", [(9, 7), (6, 7, 5)])
def test_the_bending_penalty_has_its_closed_form_and_sees_a_zigzag(shape):
    points, n, loss = identity_grid(list(shape), torch.empty(0)), len(shape), losses.BendingPenaltyLoss()
    assert loss(3 * points.roll(1, dims=1) - points + 2) == 0
    assert loss((points[:, :1] ** 2).expand_as(points)).item() == pytest.approx(2**2 / n**2)
    assert loss((points[:, :1] * points[:, 1:2]).expand_as(points)).item() == pytest.approx(2 / n**2)
    assert loss((points[:, :1] % 2).expand_as(points)).item() == pytest.approx(2**2 / n**2)


def test_bending_and_stiffness_weigh_the_regularised_fields():
    pair, fields, regularised = (
        smooth(2, (16, 16)),
        smooth(4, (16, 16), seed=1),
        smooth(4, (16, 16), 2, seed=2).chunk(2, 1),
    )
    plain = losses.RegistrationLoss(smoothness=6)(fields, pair, regularised=regularised)
    loss = losses.RegistrationLoss(smoothness=2, bending_weight=5)(fields, pair, regularised=regularised, stiffness=3)
    assert_close(loss, plain + 5 * sum(map(losses.BendingPenaltyLoss(), regularised)))


def test_the_half_way_terms_compare_both_warped_images_and_the_lengths_of_their_fields():
    pair, fields, masks = smooth(2, (16, 16)), smooth(4, (16, 16), seed=1), F.pad(torch.ones(1, 2, 10, 10), [3] * 4)
    half_way = torch.full((1, 2, 16, 16), 1.0), torch.full((1, 2, 16, 16), -2.0)
    met = pair[:, :1].roll((-1, -1), (2, 3)), pair[:, 1:].roll((2, 2), (2, 3))
    in_both = F.pad(torch.ones(1, 1, 7, 7), [5, 4, 5, 4])
    expected = losses.RegistrationLoss()(fields, pair, masks) + 3 * losses.LocalCorrelationLoss()(*met, in_both)
    loss = losses.RegistrationLoss(half_way_weight=3, balance_weight=0.5)
    assert_close(loss(fields, pair, masks, half_way=half_way), expected + 0.5 * (2**2 - 1))
    with pytest.raises(ValueError, match="Expected half_way"):
        loss(fields, pair)


@pytest.mark.parametrize("scale", [1, -5000])
def test_on_a_patch_each_label_counts_by_the_share_of_it_that_is_there(scale):
    fixed = torch.tensor([1, 1, 1, 1, 1, 1, 0, 2, 9, 0]).expand(1, 1, 10, 10)
    moving = torch.tensor([1, 1, 1, 1, 1, 1, 2, 0, 0, 0]).expand(1, 1, 10, 10)
    loss = partial(losses.WarpedDiceLoss(), label_volumes={scale: 100, 2 * scale: 300})
    # The patch is a quarter of two labels. It holds 60% of one, matched, and a thirtieth of the other, missed.
    assert loss(torch.zeros(1, 2, 10, 10), scale * moving, scale * fixed).item() == pytest.approx((1 / 30) / (2 / 4))
    assert loss(torch.zeros(1, 2, 10, 10), 0 * moving, 0 * fixed) == 0


def test_with_the_true_volumes_of_a_whole_scan_the_dice_loss_is_the_usual_one():
    moving = F.pad(smooth(3, (14, 12)).argmax(1, keepdim=True) + 1, [3] * 4)
    fixed, field = moving.roll((1, -2), (2, 3)), torch.full((1, 2, 20, 18), 0.3)
    volumes = {label: (moving == label).sum() for label in (1, 2, 3)}
    assert_close(*(losses.WarpedDiceLoss()(field, moving, fixed, label_volumes=x) for x in (volumes, None)))
