"""Headers that tools read differently. Each tool's transforms mean what they mean to that tool."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from dicoms import LPS
from helpers import affine, affines, grid_of, load, save, sitreg
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose

from sitreg_monai import InputError, Registration, apply_transforms, convert_transforms, register
from sitreg_monai.geometry import Grid
from sitreg_monai.io.images import open_as_stored
from sitreg_monai.io.transforms import open_transform
from sitreg_monai.io.transforms.fields import write_field
from sitreg_monai.io.transforms.itk import write_itk_affine
from sitreg_monai.training.phantoms import phantom

IMAGE = phantom(1)[0]
IMAGES = {"fixed": "fixed.nii", "moving": "moving.nii"}
SHEAR = np.eye(4) + 0.25 * np.outer([0, 1, 0, 0], [0, 0, 1, 0])
pytestmark = pytest.mark.filterwarnings("ignore:.*(sform disagrees|neither qform)")


def write(name, values, sform, qform, codes=(2, 1), unit="mm"):
    header = nib.Nifti1Header()
    header.set_data_shape(values.shape)
    header.set_qform(qform, codes[1])
    header.set_sform(sform, codes[0])
    header.set_xyzt_units(unit)
    nib.save(nib.Nifti1Image(values.astype("f4"), None, header), name)
    return name


def itk_transform(path):
    if path.endswith((".mat", ".tfm")):
        return sitk.ReadTransform(path)
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def by_itk(image, reference, transform):
    return sitk.GetArrayFromImage(sitk.Resample(*map(sitk.ReadImage, (image, reference)), itk_transform(transform))).T


def check_same(first, second):
    assert np.abs(first - second).mean() < 0.002 * IMAGE.values.max()


@given(affines(), affines(), st.sampled_from([1, 2, 4]), st.sampled_from([0, 1]), st.booleans())
def test_it_is_known_where_itk_places_any_header(sform, qform, sform_code, qform_code, is_sheared):
    sform = sform @ SHEAR if is_sheared and qform_code else sform
    grid = open_as_stored(write("a.nii", np.zeros((5, 6, 7)), sform, qform, (sform_code, qform_code))).grid
    theirs = sitk.ReadImage("a.nii").TransformIndexToPhysicalPoint((4, 5, 6)) * LPS
    assert_allclose((grid.in_itk or grid).to_world([4, 5, 6]), theirs, atol=0.01)
    assert_allclose(grid.affine, sform, atol=1e-4)


@pytest.mark.parametrize("change", [affine(degrees=(0, 0, 8), origin=(9, 0, 0)), affine((1.1, 1.1, 1.1)), SHEAR])
def test_itk_and_we_move_an_image_alike_where_its_two_forms_differ(change):
    stated = IMAGE.grid.affine
    write("fixed.nii", IMAGE.values, stated @ change, stated)
    write("moving.nii", phantom(2)[0].values, stated @ change, affine(origin=(0, 20, 0)) @ stated)
    assert sitreg("register", "--fixed", "fixed.nii", "--moving", "moving.nii", "--output-dir", "out") == 0
    warped = load("out/warped.nii.gz")
    convert_transforms("out", "merged.mha", to="itk")
    for field in ("out/forward.nii.gz", "merged.mha"):
        check_same(by_itk("moving.nii", "fixed.nii", field), warped)
        apply_transforms(field, "moving.nii", "again.nii", reference="fixed.nii", overwrite=True)
        check_same(load("again.nii"), warped)
    apply_transforms("out", "fixed.nii", "back.nii", inverse=True)
    check_same(by_itk("fixed.nii", "moving.nii", "out/inverse.nii.gz"), load("back.nii"))
    linear = register("fixed.nii", "moving.nii", initial="out/affine.mat", linear_only=True, prealign="none")
    check_same(by_itk("moving.nii", "fixed.nii", "out/affine.mat"), linear.warped[0].numpy())
    assert_allclose(*(sitk.ReadImage(name).GetOrigin() for name in ("out/warped.nii.gz", "fixed.nii")), atol=1e-3)

    start = sitk.ReadImage("fixed.nii").TransformIndexToPhysicalPoint((20, 22, 18))
    Path("in.txt").write_text("point\n1\n{} {} {}\n".format(*start))
    apply_transforms("out", "in.txt", "out.txt", inverse=True)
    assert_allclose(np.loadtxt("out.txt", skiprows=2), itk_transform("merged.mha").TransformPoint(start), atol=0.01)


def test_the_fields_of_tilted_scans_lie_on_upright_grids():
    tilted = Grid(IMAGE.grid.shape, IMAGE.grid.affine @ SHEAR)
    save("fixed.nii", IMAGE.values, tilted.affine)
    save("moving.nii", phantom(2)[0].values, affine(degrees=(0, 0, 12)) @ tilted.affine)
    assert sitreg("register", "--fixed", "fixed.nii", "--moving", "moving.nii", "--output-dir", "out") == 0
    points = tilted.to_world(tilted.some_voxels(4))
    theirs = [itk_transform("out/forward.nii.gz").TransformPoint(point) for point in points * LPS] * LPS
    assert_allclose(theirs, Registration.load("out").apply_to_points(points, inverse=True), atol=0.3)


@pytest.mark.parametrize(
    ("sform", "codes", "unit", "is_reversed"),
    [((2.2, 2.2, 2.2), (1, 0), "mm", True), ((2, 2, 2), (0, 0), "mm", False), ((-2, 2, 2), (1, 1), "micron", False)],
)
def test_flirt_and_fnirt_count_in_pixdim(sform, codes, unit, is_reversed):
    shape = 12, 14, 10
    for name in IMAGES.values():
        write(name, np.indices(shape)[0] + 0.5, affine(sform), affine(np.sign(sform) * 2), codes, unit)
    np.savetxt("flirt.mat", affine(origin=(4, 0, 0)))
    convert_transforms("flirt.mat", "warp.nii", to="fsl", tool="fsl", **IMAGES)
    assert_allclose(load("warp.nii")[3, 3, 3], [-4, 0, 0], atol=1e-3)
    assert_allclose(nib.load("warp.nii").header.get_zooms()[:3], 2)
    for name in ("flirt.mat", "warp.nii"):
        convert_transforms(name, "field.nii", to="itk", tool="fsl", overwrite=True, **IMAGES)
        apply_transforms("field.nii", "moving.nii", "out.nii", reference="fixed.nii", overwrite=True)
        assert load("out.nii")[5, 5, 5] == pytest.approx(7.5 if is_reversed else 3.5, abs=1e-3)
        assert by_itk("moving.nii", "fixed.nii", "field.nii")[5, 5, 5] == pytest.approx(
            load("out.nii")[5, 5, 5], abs=1e-3
        )


def write_warps(scale, moving_size):
    """Each kind of FNIRT's field, for a scaling about the origin."""
    fixed, moving = grid_of("LAS", (16, 16, 16), (3, 3, 3)), grid_of("LAS", (16, 16, 16), [3 * moving_size] * 3)
    for name, grid in zip(IMAGES.values(), (fixed, moving), strict=True):
        save(name, np.zeros(grid.shape, "u1"), grid.affine)
    write_itk_affine(Path("scale.tfm"), affine([scale] * 3, (5, 0, 10)))
    convert_transforms("scale.tfm", "marked.nii", to="fsl", **IMAGES)
    save("relative.nii", load("marked.nii"), fixed.affine)
    save("absolute.nii", load("marked.nii") + 3 * np.moveaxis(np.indices(fixed.shape), 0, -1), fixed.affine)


def check_warp(name, scale, tool="fsl"):
    convert_transforms(name, "back.nii", to="itk", tool=tool, overwrite=True, **IMAGES)
    points = np.random.default_rng(0).uniform(-15, 15, (9, 3))
    expected = apply_affine(affine([scale] * 3, (5, 0, 10)), points)
    assert_allclose(open_transform("back.nii").deformation.map_points(points), expected, atol=1e-3)


@pytest.mark.parametrize(("scale", "moving_size"), [(1, 1), (1.6, 1.6), (0.6, 0.6), (0.95, 3)])
def test_a_warp_is_relative_by_its_intent_or_else_by_the_grids(scale, moving_size):
    write_warps(scale, moving_size)
    for name in ("marked.nii", "relative.nii", "absolute.nii"):
        check_warp(name, scale)


def test_a_warp_that_may_be_either_has_to_be_named():
    write_warps(2, 2)
    check_warp("marked.nii", 2)
    with pytest.raises(InputError, match=r"relative\.nii: .*pass --from fsl-relative or fsl-absolute"):
        check_warp("relative.nii", 2)
    check_warp("relative.nii", 2, "fsl-relative")
    with pytest.raises(InputError, match="its header says that it is relative"):
        check_warp("marked.nii", 2, "fsl-absolute")


def test_where_a_field_is_not_defined_or_has_no_inverse_an_image_has_no_data():
    grid = grid_of("RAS", (20, 20, 20), (2, 2, 2))
    source = save("in.nii", grid.positions()[..., 0] + 100.5, grid.affine)
    holed = np.zeros((*grid.shape, 3))
    holed[5:8] = np.nan
    write_field(Path("holed.nii"), holed, grid)
    for inverse in (False, True):
        apply_transforms("holed.nii", source, "out.nii", inverse=inverse, reference=source, fill=-1, overwrite=True)
        assert_allclose(load("out.nii"), np.where(np.isnan(holed[..., 0]), -1, load(source)), atol=1e-3)

    write_field(Path("folded.nii"), 6 * np.sin(grid.positions() / 3) * [1, 0, 0], grid)
    with pytest.warns(UserWarning, match="folds"):
        apply_transforms("folded.nii", source, "back.nii", inverse=True, reference=source, fill=-1)
    has_data = (load("back.nii") != -1) & (np.abs(load("back.nii") - 100.5) < 18)
    found = load("back.nii")[has_data] - 100.5
    reached = open_transform("folded.nii").deformation.map_points(np.outer(found, [1, 0, 0]))[:, 0]
    assert 0.3 < has_data.mean() < 1
    assert_allclose(reached, grid.positions()[has_data][:, 0], atol=0.05)
