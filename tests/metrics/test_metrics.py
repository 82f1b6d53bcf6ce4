from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import smooth
from ignite.engine import Engine
from monai.handlers import IgniteMetricHandler
from monai.metrics import compute_dice, compute_hausdorff_distance
from torch.testing import assert_close

from sitreg_monai import metrics, ops
from sitreg_monai.geometry import Deformation
from sitreg_monai.metrics.overlap import surface_distances
from sitreg_monai.metrics.regularity import sampled_determinants
from sitreg_monai.networks.updates import random_deformation, symmetric_update
from sitreg_monai.ops import identity_grid

X = identity_grid([8, 9, 10], torch.empty(0))
WARPED, TARGET = (smooth(4, (16, 14, 12), batch=2, seed=seed).argmax(1, keepdim=True) for seed in (0, 1))
ONE_HOT = [F.one_hot(labels[:, 0]).movedim(-1, 1) for labels in (WARPED, TARGET)]


def test_dice_equals_monai_on_one_hot_maps():
    expected = compute_dice(*ONE_HOT, include_background=False)
    assert_close(metrics.LabelDiceMetric(labels=[3, 1, 2])(WARPED, TARGET), expected[:, [2, 0, 1]])
    assert_close(metrics.LabelDiceMetric()(WARPED * 2**24, TARGET * 2**24), expected.mean(1, keepdim=True))


def test_hd95_equals_monai_in_millimetres():
    expected = compute_hausdorff_distance(*ONE_HOT, percentile=95, spacing=(1.0, 2.0, 3.5))
    assert_close(metrics.LabelHausdorffMetric(spacing=(1.0, 2.0, 3.5), labels=[1, 2, 3])(WARPED, TARGET), expected)


def test_an_absent_label_is_left_out_of_the_mean():
    metric = metrics.LabelDiceMetric(labels=[1, 99])
    assert metric(TARGET, TARGET)[:, 1].isnan().all()
    assert metric.aggregate().item() == 1


HALF_MIRRORED = torch.cat([-2 * X[:, :1].clamp(max=3), 0 * X[:, 1:]], dim=1)  # determinant −1 in 3 planes of 7
CLOSED_FORMS = [
    (metrics.FoldingMetric, {}, HALF_MIRRORED, X, 300 / 7),
    (metrics.JacobianStdMetric, {}, HALF_MIRRORED, X, (1 - 1 / 49) ** 0.5),
    (metrics.NonDiffeomorphicVolumeMetric, {}, -2 * X, X, 100),
    (metrics.ConsistencyMetric, {"spacing": (1, 2, 3)}, 0 * X + 1, 0 * X - 0.5, 14 / 4),
    (metrics.LandmarkErrorMetric, {"spacing": (3, 2)}, torch.tensor([[[1.0, 2], [0, 0]]]), torch.zeros(1, 2, 2), 2.5),
    (metrics.LabelDiceMetric, {}, TARGET, TARGET, 1),
    (
        metrics.LabelHausdorffMetric,
        {"spacing": (1, 2.5)},
        torch.eye(1, 4)[None, None],
        torch.eye(4)[None, None, 2:3],
        5,
    ),
]


@pytest.mark.parametrize(("kind", "options", "first", "second", "expected"), CLOSED_FORMS)
def test_closed_forms_through_an_ignite_handler(kind, options, first, second, expected):
    engine = Engine(lambda *_: (list(first), list(second)))
    IgniteMetricHandler(kind(**options)).attach(engine, "value")
    assert engine.run([0, 1]).metrics["value"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("shape", [(14, 12), (9, 10, 11)])
def test_non_diffeomorphic_volume_equals_its_authors_package(shape):
    field = smooth(len(shape), shape, 5)
    points = (field + identity_grid(list(shape), field))[0].numpy()
    reference = pytest.importorskip("digital_diffeomorphism")
    by_voxel = (reference.nda if len(shape) == 2 else reference.ndv)(np.moveaxis(points, 0, -1))[2]
    expected = 100 * by_voxel[(slice(1, -1),) * len(shape)].mean()
    assert expected > 0.1
    assert metrics.NonDiffeomorphicVolumeMetric()(field).item() == pytest.approx(expected, rel=1e-4)


def test_a_field_that_flattens_the_image_folds_everywhere():
    flattening = -torch.from_numpy(np.indices((5, 6))).float()[None] * torch.tensor([1.0, 0]).reshape(2, 1, 1)
    assert metrics.FoldingMetric()(flattening).item() == 100


@pytest.mark.parametrize("shape", [(20, 27), (14, 11, 17)])
def test_the_kernels_determinants_equal_those_of_perturbed_points(shape):
    n, random = len(shape), np.random.default_rng(0)
    splines = random_deformation(shape, 2, 0.9, random)
    first = splines.steps[0]
    folding = Deformation.from_fields(6 * smooth(n, shape))
    skew = Deformation.from_matrix(
        np.eye(n + 1) + np.triu(np.full((n + 1, n + 1), 0.1)) * (np.arange(n + 1) < n)[:, None]
    )
    chain = (
        skew.then(splines.inverse()).then(symmetric_update(first, replace(first, sign=-1))).then(splines).then(folding)
    )
    points = random.uniform(-2, np.array(shape) + 1, (3000, n))
    with ops.plain_pytorch():
        right = sampled_determinants(chain, points)
    found = sampled_determinants(chain, points)
    assert (right < 0).any()
    # The few others lie within the inversion's tolerance of a cell's face, where the derivative jumps.
    assert np.isclose(found, right, atol=0.01, rtol=0.01).mean() > 0.97


def test_losing_a_label_is_worse_than_misplacing_it():
    target = np.zeros((30, 40), int)
    target[:3, :3] = 1
    misplaced, lost = (surface_distances(target, x, [1, 2], np.diag([1, 2])) for x in (target[::-1, ::-1], 0 * target))
    np.testing.assert_allclose(lost[:, 0], np.hypot(30, 80))
    assert (lost[:, 0] > misplaced[:, 0]).all()
    assert np.isnan(lost[:, 1]).all()
