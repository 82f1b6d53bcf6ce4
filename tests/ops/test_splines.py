import numpy as np
import pytest
import torch
from scipy import ndimage

from sitreg_monai.ops import box_filter, control_point_bound, spline_upsample
from sitreg_monai.ops.fused.cubic import cubic_spline_at
from sitreg_monai.ops.jacobian import jacobian_determinant
from sitreg_monai.ops.separable import field_on_cells, field_on_voxels

PAPER_K = [
    (2.222222222, 2.777777778),
    (2.031168620, 2.594390728),
    (2.084187826, 2.512366240),
    (2.063570023, 2.495476474),
    (2.057074951, 2.489089713),
    (2.052177394, 2.484247818),
    (2.049330491, 2.481890143),
    (2.047871477, 2.480726430),
    (2.047136380, 2.480102049),
]


@pytest.mark.parametrize("level", range(9))
def test_bound_reproduces_the_papers_table(level):
    assert [1 / control_point_bound(n, level) for n in (2, 3)] == pytest.approx(PAPER_K[level], abs=1e-9)


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize("factor", [1, 2, 3, 8])
@pytest.mark.parametrize("cells", [(5, 4), (3, 1, 4)])
def test_upsampling_equals_scipy(cells, factor):
    points = np.random.default_rng(0).normal(size=cells)
    where = (np.indices([factor * size for size in cells]) + 0.5) / factor - 0.5
    expected = ndimage.map_coordinates(np.pad(points, 3, "edge"), where + 3, order=3, prefilter=False)
    np.testing.assert_allclose(spline_upsample(torch.tensor(points)[None, None], factor)[0, 0], expected, atol=1e-12)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_saturated_control_points_fold_only_above_the_bound(level):
    signs = torch.randint(2, (64, 2, 12, 12), generator=torch.Generator().manual_seed(0)) * 2.0 - 1
    field = spline_upsample(signs * control_point_bound(2, level) * 2**level, 2**level)
    assert jacobian_determinant(0.99 * field).min() > 0
    assert jacobian_determinant(1.5 * field).min() < 0


@pytest.mark.usefixtures("each_path")
def test_box_filter_equals_scipy():
    values = np.random.default_rng(0).normal(size=(6, 9, 2))
    expected = ndimage.uniform_filter(values, 5, mode="constant") * 125
    np.testing.assert_allclose(box_filter(torch.tensor(values)[None, None], 5)[0, 0], expected, atol=1e-12)


def test_a_linear_field_keeps_its_slope_between_voxels_and_cells():
    field = 0.1 * torch.from_numpy(np.indices((16, 16))).float()[None]
    cells = field_on_cells(field, 4)
    np.testing.assert_allclose(cells[0, 0, :, 0], 0.1 * np.array([1.5, 5.5, 9.5, 13.5]) / 4, rtol=1e-6)
    np.testing.assert_allclose(field_on_voxels(cells, 4, [16, 16])[..., 2:14, 2:14], field[..., 2:14, 2:14], rtol=1e-6)


@pytest.mark.parametrize("shape", [(7, 9, 5), (2, 3, 12)])
def test_the_cubic_kernel_gives_what_scipy_gives_up_to_the_edges(shape):
    random = np.random.default_rng(0)
    coefficients = random.normal(size=shape)
    points = random.uniform(-0.5, np.reshape(shape, (3, 1)) - 0.5, (3, 500))
    expected = ndimage.map_coordinates(coefficients, points, mode="mirror", prefilter=False)
    np.testing.assert_allclose(cubic_spline_at(coefficients, points), expected, atol=1e-5)
