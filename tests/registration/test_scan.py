import numpy as np

from sitreg_monai.geometry import Grid
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.models import Preprocessing
from sitreg_monai.registration.pair.background import has_data
from sitreg_monai.registration.pair.preparation import prepare_scan

GRID = Grid.of_indices((10, 12))
RAMP = Volume(np.arange(120.0).reshape(GRID.shape), GRID)


def test_a_window_fixes_the_intensities_that_become_0_and_1():
    scan = prepare_scan(RAMP, None, Preprocessing(window=(20, 70)))
    np.testing.assert_allclose(scan.image[0, 0], ((RAMP.values - 20) / 50).clip(0, 1), atol=1e-6)


def test_apply_mask_blanks_the_image_and_lets_every_voxel_count():
    mask = Volume(RAMP.values < 60, GRID)
    scan = prepare_scan(RAMP, mask, Preprocessing(window=(0, 120), apply_mask=True))
    np.testing.assert_allclose(scan.image[0, 0], RAMP.values * mask.values / 120, atol=1e-6)
    assert scan.mask is None


def test_blank_surroundings_on_any_side_have_no_data_but_dark_anatomy_has():
    image = np.zeros((1, 12, 14), "f4")
    image[0, 2:9, 3:11] = 0.7
    expected = image > 0
    image[0, 4:6, 5:8] = 0
    np.testing.assert_array_equal(has_data(image), expected)
