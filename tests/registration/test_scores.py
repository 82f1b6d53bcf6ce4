import numpy as np
import pytest
import torch
from helpers import smooth

from sitreg_monai.geometry import Deformation, Grid, fields
from sitreg_monai.geometry.fields import DenseMap
from sitreg_monai.geometry.grid import homogeneous, transform_points
from sitreg_monai.ops import correlation
from sitreg_monai.tools.scores import regularity, round_trip_error


def test_the_inverse_error_is_in_square_millimetres_and_counts_only_its_region():
    grid, field = Grid((10, 10), np.diag([2.0, 2, 1])), torch.zeros(1, 2, 10, 10)
    field[0, 1, :4, 2:7] = 1
    there, back = (
        DenseMap(Deformation.from_fields(field).in_world(grid), grid, grid),
        DenseMap(Deformation(), grid, grid),
    )
    assert round_trip_error(there, back, None) == pytest.approx(0.2 * 4)
    assert round_trip_error(there, back, np.indices(grid.shape)[0] < 4) == pytest.approx(0.5 * 4)


@pytest.mark.parametrize("shape", [(25, 9, 7), (26, 9)])
def test_the_inverse_error_of_two_matrices_on_unlike_grids(shape, monkeypatch):
    monkeypatch.setattr(fields, "_SLAB", 1)
    n = len(shape)
    rng = np.random.default_rng(0)
    fixed = Grid(shape, homogeneous(np.diag([1.0, -2, 3][:n]), np.zeros(n)))
    moving = Grid((11, 14, 12)[:n], homogeneous(np.diag([-2.0, 1.5, 2][:n])[:, ::-1], np.array([20.0, -14, 1][:n])))
    there, back = (homogeneous(np.eye(n) + rng.normal(0, 0.03, (n, n)), rng.normal(size=n)) for _ in range(2))
    region = rng.random(shape) < 0.7

    starts = fixed.to_world(np.argwhere(region))
    reached = moving.to_voxels(transform_points(there, starts))
    edge = reached.clip(0, np.array(moving.shape) - 1)
    ends = transform_points(back, moving.to_world(edge)) + moving.to_world(reached) - moving.to_world(edge)
    inside = np.abs(reached - edge).max(axis=1) < 0.5
    assert 0.2 < inside.mean() < 0.95

    maps = (
        DenseMap(Deformation.from_matrix(there), fixed, moving),
        DenseMap(Deformation.from_matrix(back), moving, fixed),
    )
    expected = np.square(ends - starts).sum(axis=1)[inside].mean()
    assert round_trip_error(*maps, region) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("planes", [24, 25, 26])
def test_regularity_and_the_change_of_volume_do_not_depend_on_their_slabs(planes, monkeypatch):
    grid = Grid((planes, 9, 7), np.diag([1.0, -2, 3, 1]))
    forward = DenseMap(Deformation.from_fields(2 * smooth(3, grid.shape)).in_world(grid), grid, grid)
    region = np.indices(grid.shape)[0] % 3 > 0
    figures = regularity(forward, forward.displacements, region)
    change = forward.volume_change().values
    monkeypatch.setattr(fields, "_SLAB", 1)
    assert figures["folding_percent"] > 0
    assert regularity(forward, forward.displacements, region) == pytest.approx(figures)
    np.testing.assert_allclose(forward.volume_change().values, change, atol=1e-6)


@pytest.mark.parametrize("step", [1, 3])
def test_the_correlation_does_not_depend_on_its_slabs(step, monkeypatch):
    first, other = smooth(2, (70, 13, 11)).split(1, dim=1)
    pair = first, first + other, first > -0.3
    whole = correlation.sampled_correlation(*pair, step)
    monkeypatch.setattr(correlation, "_SLAB", 1)
    assert 0.1 < whole < 0.9
    assert correlation.sampled_correlation(*pair, step) == pytest.approx(whole, rel=1e-4)
