import re

import numpy as np
from helpers import affines
from hypothesis import given, settings

from sitreg_monai.geometry import Deformation, Grid
from sitreg_monai.geometry.fields import DenseMap
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.report.pages import write_index
from sitreg_monai.report.pictures import Scene
from sitreg_monai.report.stacks import stacks_of


@settings(max_examples=5)
@given(affines())
def test_planes_are_anatomical_and_true_to_scale_however_the_scan_is_stored(matrix):
    grid = Grid((20, 24, 28), matrix)
    upright = grid.canonical()[0]
    # Brighter towards the patient's right, front and top.
    ramp = Volume(np.indices(upright.shape).sum(0) + 1.0, upright).resampled(grid, nearest=True)
    extent = upright.shape * upright.spacing
    views = Scene(DenseMap(Deformation(), grid, grid), ramp, ramp).views()
    for stack, axes in zip(stacks_of(ramp, ramp, ramp), ([0, 1], [0, 2], [1, 2]), strict=True):
        slices = np.array(stack.warped, float).reshape(stack.slices, *np.array(upright.shape)[axes[::-1]])
        assert [np.sign(np.diff(slices, axis=axis).mean()) for axis in range(3)] == [1, -1, -1]
        np.testing.assert_allclose(stack.aspect, np.divide(*extent[axes]))
    assert [(view.plane.left, view.plane.top) for view in views] == [("R", "A"), ("R", "S"), ("A", "S")]
    for view, axes in zip(views, ([0, 1], [0, 2], [1, 2]), strict=True):
        picture = np.array(view.pictures["Fixed"], float)[..., 0]
        np.testing.assert_allclose(picture.shape[::-1], 200 * extent[axes] / extent.max(), atol=1)
        assert picture[:, 2].mean() > picture[:, -3].mean()
        assert picture[2].mean() > picture[-3].mean()


def test_the_jacobian_map_is_red_for_growth_and_green_for_folds():
    grid = Grid.of_indices((16, 16))
    image = Volume(np.indices(grid.shape).sum(0), grid)
    for scale, colour in (([2, 2, 1], (178, 24, 43)), ([-1, 1, 1], (0, 220, 0))):
        (view,) = Scene(DenseMap(Deformation.from_matrix(np.diag(scale)), grid, grid), image, image).views()
        np.testing.assert_allclose(view.pictures["Jacobian"].getpixel((100, 100)), colour, atol=1)


def test_the_report_needs_no_other_file(oblique):
    links = re.findall(r'(?:src|href)="(.{11})', (oblique / "result/report.html").read_text())
    assert links == ["data:image/"] * 27


def test_the_index_puts_the_largest_landmark_error_first(tmp_path):
    write_index(tmp_path / "index.html", [{"id": "near", "tre_mm": 1.0}, {"id": "far", "tre_mm": 9.0}])
    page = (tmp_path / "index.html").read_text()
    assert page.index(">far<") < page.index(">near<")
