import numpy as np
import pytest
import SimpleITK as sitk
from helpers import affine, affines
from hypothesis import given

from sitreg_monai.geometry import Deformation, Grid
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.networks.updates import random_deformation

POINTS = np.random.default_rng(0).uniform(0, 5, (300, 3))


@given(affines())
def test_lps_geometry_agrees_with_itk(matrix):
    image, spacing = sitk.Image(5, 6, 7, sitk.sitkUInt8), np.linalg.norm(matrix[:3, :3], axis=0)
    image.SetOrigin(matrix[:3, 3])
    image.SetSpacing(spacing)
    image.SetDirection((matrix[:3, :3] / spacing).ravel())
    grid = Grid.from_lps((5, 6, 7), matrix[:3, 3], matrix[:3, :3])
    lps = np.array(image.TransformContinuousIndexToPhysicalPoint([1.5, 2, 4]))
    np.testing.assert_allclose(grid.to_world([1.5, 2, 4]), lps * [-1, -1, 1], atol=1e-9)
    np.testing.assert_allclose(grid.to_voxels(grid.to_world(POINTS)), POINTS, atol=1e-9)


@given(affines())
def test_canonical_axes_leave_each_voxel_where_it_is(matrix):
    volume = Volume(np.arange(210).reshape(5, 6, 7), Grid((5, 6, 7), matrix))
    canonical = volume.canonical()
    assert (np.diag(canonical.grid.direction) > 0).all()
    np.testing.assert_array_equal(canonical.resampled(volume.grid, nearest=True).values, volume.values)


@given(affines())
def test_a_slice_keeps_its_place_in_space(matrix):
    grid, in_space = Grid.from_3d((5, 1, 7), matrix), matrix[:3] @ [2, 0, 3, 1]
    assert (grid.shape, grid.stored_shape) == ((5, 7), (5, 1, 7))
    np.testing.assert_allclose(grid.out_of_plane(grid.to_world([2, 3])), in_space, atol=1e-9)
    np.testing.assert_allclose(grid.to_voxels(grid.into_plane(in_space)), [2, 3], atol=1e-9)


def test_cells_are_centred_on_their_voxels():
    grid = Grid((9, 8, 8), affine((1, 2, 3), (10, 20, 30)))
    assert grid.coarsened(4).shape == (3, 2, 2)
    np.testing.assert_allclose(grid.coarsened(4).to_world([1, 0, 0]), grid.to_world([5.5, 1.5, 1.5]))


@pytest.mark.parametrize("matrix", [np.diag([1, 0, 1, 1]), np.ones((4, 4)), np.full((4, 4), np.nan)])
def test_a_singular_affine_is_refused(matrix):
    with pytest.raises(ValueError, match=r"singular|not finite"):
        Grid((4, 4, 4), matrix)


@given(affines())
def test_a_chain_composes_in_order_and_inverts(matrix):
    bend = random_deformation((8, 8, 8), 1, 1.0, np.random.default_rng(0))
    chain = bend.then(Deformation.from_matrix(matrix))
    expected = bend.map_points(POINTS) @ matrix[:3, :3].T + matrix[:3, 3]
    np.testing.assert_allclose(chain.map_points(POINTS), expected, atol=1e-9)
    np.testing.assert_allclose(chain.inverse().map_points(expected), POINTS, atol=1e-9)
