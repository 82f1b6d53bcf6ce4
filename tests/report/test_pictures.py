import base64
import gzip
import re

import numpy as np
import torch
from helpers import affine, affines
from hypothesis import given, settings

from sitreg_monai.geometry import Deformation, Grid
from sitreg_monai.geometry.fields import DenseMap
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.report.pages import write_index
from sitreg_monai.report.pictures import Scene
from sitreg_monai.report.viewer import viewer_data


@settings(max_examples=5)
@given(affines())
def test_planes_are_anatomical_and_true_to_scale_however_the_scan_is_stored(matrix):
    grid = Grid((20, 24, 28), matrix)
    upright = grid.canonical()[0]
    # Brighter towards the patient's right, front and top.
    ramp = Volume(np.indices(upright.shape).sum(0) + 1.0, upright).resampled(grid, nearest=True)
    extent = upright.shape * upright.spacing
    views = Scene(DenseMap(Deformation(), grid, grid), ramp, ramp).views()
    assert [(view.plane.left, view.plane.top) for view in views] == [("R", "A"), ("R", "S"), ("A", "S")]
    for view, axes in zip(views, ([0, 1], [0, 2], [1, 2]), strict=True):
        picture = np.array(view.pictures["Fixed"], float)[..., 0]
        np.testing.assert_allclose(picture.shape[::-1], 200 * extent[axes] / extent.max(), atol=1)
        assert picture[:, 2].mean() > picture[:, -3].mean()
        assert picture[2].mean() > picture[-3].mean()


def test_the_jacobian_leaves_out_the_affine_part_and_its_scale_suits_the_result():
    grid = Grid((32, 40), affine((2, 1.5, 1))[np.ix_([0, 1, 3], [0, 1, 3])])
    image = Volume(np.indices(grid.shape).sum(0), grid)
    field = torch.zeros(1, 2, 32, 40)
    field[0, 0] = 0.05 * torch.arange(32.0)[:, None]
    stretch = Deformation.from_fields(field).in_world(grid).then(Deformation.from_matrix(np.diag([3, 2, 1])))
    layer = viewer_data(Scene(DenseMap(stretch, grid, grid), image, image), image, None, None)["layers"]["jacobian"]
    indices = np.frombuffer(gzip.decompress(base64.b64decode(layer["data"])), np.uint8)
    np.testing.assert_allclose(np.take(layer["levels"], indices), 1.05, atol=2e-3)
    np.testing.assert_allclose(layer["top"], 1.05, atol=1e-3)


def test_the_report_needs_no_other_file(oblique):
    links = re.findall(r'(?:src|href)="(.{11})', (oblique / "result/report.html").read_text())
    assert links == ["data:image/"] * 18


def test_the_index_puts_the_largest_landmark_error_first(tmp_path):
    write_index(tmp_path / "index.html", [{"id": "near", "tre_mm": 1.0}, {"id": "far", "tre_mm": 9.0}])
    page = (tmp_path / "index.html").read_text()
    assert page.index(">far<") < page.index(">near<")
