"""Each part of the energy against its definition."""

from itertools import product

import numpy as np
import pytest
import torch
from helpers import smooth
from hypothesis import given
from hypothesis import strategies as st

from sitreg_monai.geometry import Grid
from sitreg_monai.registration.objective.agreement import DescribedPair
from sitreg_monai.registration.objective.regulariser import Diffusion
from sitreg_monai.registration.objective.terms import MIND, LocalCorrelation, MutualInformation, linearise
from sitreg_monai.registration.objective.views import Views
from sitreg_monai.registration.pair.scan import View
from sitreg_monai.registration.planner.trials import Support
from sitreg_monai.registration.splines.displacements import _along_lines

SHAPE = (24, 20, 32)
GRID = Grid.of_indices(SHAPE)
SPACING = np.array([1.0, 2.0, 3.0])


def views_of(moving, fixed, weights=None):
    ones = torch.ones(1, 1, *SHAPE)
    return Views([View(moving, ones if weights is None else weights), View(fixed, ones)], GRID)


@pytest.mark.parametrize("term", [LocalCorrelation(2), MIND(3), MutualInformation(1)], ids=lambda term: term.name)
def test_a_newton_step_of_each_term_goes_towards_a_known_shift_and_lowers_its_value(term, each_path):
    image = smooth(1, SHAPE, 0.5) + 0.5
    views = views_of(image.roll(1, -1), image)
    before = term.linearise(views)
    shift = -before.gradient[2].sum() / before.hessian[2].sum()
    assert 0.05 < shift < 0.5  # a quarter of a voxel, since each scan moves by twice this
    control_points = torch.zeros(3, 12, 10, 16)
    control_points[2] = 0.5
    assert term.linearise(views.displaced(control_points)).value < before.value - 0.1 * abs(before.value)


def test_a_channel_is_compared_only_where_it_has_data(each_path):
    moving, fixed = smooth(2, SHAPE, 0.5) + 0.5, smooth(2, SHAPE, 0.5, seed=1) + 0.5
    weights = torch.ones(1, 2, *SHAPE)
    weights[:, 1, 12:] = 0
    terms = LocalCorrelation(1), MIND(4)
    both = linearise(terms, views_of(moving, fixed, weights))
    first, second = (linearise(terms, views_of(moving[:, [i]], fixed[:, [i]], weights[:, [i]])) for i in (0, 1))
    assert float(both.value) == pytest.approx(float(first.value + second.value) / 2, rel=1e-4)
    torch.testing.assert_close(both.derivatives, (first.derivatives + second.derivatives) / 2)
    assert not second.derivatives[:, 6:].any()


@given(st.integers(0, 1000))
def test_the_regularisers_gradient_is_that_of_its_value(seed):
    displacement, direction = (2 * smooth(3, (6, 5, 7), seed=seed + i, dtype=torch.float64)[0] for i in (0, 1))
    regulariser = Diffusion(0.7)
    ahead, behind = (regulariser.value(displacement + h * direction, SPACING) for h in (1e-5, -1e-5))
    assert (regulariser.gradient(displacement, SPACING) * direction).sum() == pytest.approx(
        (ahead - behind) / 2e-5, abs=1e-6
    )


@pytest.mark.parametrize(
    ("component", "hardening"), [(1, 1 + 2 * (0.3**2 + 0.3**4 / 3)), (0, 1 + 2 * 0.3**4 / 3)], ids=["stretch", "shear"]
)
def test_the_local_weight_of_a_uniform_strain_has_its_closed_form(component, hardening):
    displacement = torch.zeros(3, 9, 12, 9)
    displacement[component] = 0.3 * SPACING[1] * torch.arange(12.0)[:, None]
    regulariser = Diffusion(0.7, hardening=2, quiet_factor=8, quiet_strain=0.03)
    expected = 2 * 0.7 * (1 + 8 / (1 + 0.3**2 / 0.03)) * hardening / SPACING[1] ** 2
    assert regulariser.hessian(displacement, SPACING)[1, 4, 4, 4].item() == pytest.approx(expected, rel=1e-4)


@given(st.floats(0, 1), st.floats(0, 1))
def test_the_regularisation_follows_the_evidence_without_a_jump(rigid, deformed):
    less, more = (Support(rigid, deformed + gain).stiffening for gain in (0, 1e-5))
    assert 1 <= more <= less < 1.1 * more


@given(st.integers(0, 1000), st.floats(0.05, 2))
def test_a_line_of_nodes_gets_the_costs_that_trying_every_path_gives(seed, weight):
    costs = np.random.default_rng(seed).random((3, 3, 3, 1)).astype("f4")
    steps = list(product(range(3), repeat=2))
    expected = np.full_like(costs, np.inf)
    for path in product(steps, repeat=3):
        total = sum(costs[(*step, node, 0)] for node, step in enumerate(path))
        total += weight / 2 * np.abs(np.diff(path, axis=0)).sum()
        for node, step in enumerate(path):
            expected[(*step, node, 0)] = min(expected[(*step, node, 0)], total)
    found = _along_lines(costs, 2, weight)
    np.testing.assert_allclose(found - found.min(axis=(0, 1)), expected - expected.min(axis=(0, 1)), atol=1e-5)


def test_a_voxels_influence_is_the_derivative_of_the_agreement_by_its_weight():
    both = [smooth(6, SHAPE, seed=seed, dtype=torch.float64)[0] + 0.3 for seed in range(2)]
    weights = torch.ones(SHAPE, dtype=torch.float64)
    weights[3:9] += 1e-4
    before, after = (DescribedPair(GRID, [x * scale for x in both], []) for scale in (1, weights.sqrt()))
    assert (after.agreement - before.agreement) / 1e-4 == pytest.approx(before.influences()[3:9].sum().item(), rel=1e-3)


def test_the_regularisers_value_is_the_sum_of_squared_derivatives():
    displacement = torch.zeros(3, 4, 5, 6)
    displacement[0] = 0.3 * SPACING[2] * torch.arange(6.0)
    assert Diffusion(0.7).value(displacement, SPACING) == pytest.approx(0.7 * 0.3**2 * 4 * 5 * 5, rel=1e-5)
