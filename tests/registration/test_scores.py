import numpy as np
import pytest
import torch
from helpers import smooth

from sitreg_monai.evaluation.scores import round_trip_error
from sitreg_monai.geometry import Deformation, Grid
from sitreg_monai.geometry.fields import DenseMap
from sitreg_monai.ops import correlation


def test_the_inverse_error_is_in_square_millimetres_and_counts_only_its_region():
    grid, field = Grid((10, 10), np.diag([2.0, 2, 1])), torch.zeros(1, 2, 10, 10)
    field[0, 1, :4, 2:7] = 1
    there, back = (
        DenseMap(Deformation.from_fields(field).in_world(grid), grid, grid),
        DenseMap(Deformation(), grid, grid),
    )
    assert round_trip_error(there, back, None) == pytest.approx(0.2 * 4)
    assert round_trip_error(there, back, np.indices(grid.shape)[0] < 4) == pytest.approx(0.5 * 4)


@pytest.mark.parametrize("step", [1, 3])
def test_the_correlation_does_not_depend_on_its_slabs(step, monkeypatch):
    first, other = smooth(2, (70, 13, 11)).split(1, dim=1)
    pair = first, first + other, first > -0.3
    whole = correlation.sampled_correlation(*pair, step)
    monkeypatch.setattr(correlation, "_SLAB", 1)
    assert 0.1 < whole < 0.9
    assert correlation.sampled_correlation(*pair, step) == pytest.approx(whole, rel=1e-4)
