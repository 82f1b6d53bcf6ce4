"""TIFF, NRRD and pictures: their units, channels and depths, on the way in and on the way out."""

import warnings

import imagecodecs
import nibabel as nib
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from helpers import affine, save
from PIL import Image

from sitreg_monai import InputError, InputWarning
from sitreg_monai.geometry import Grid
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.images import (
    image_digest,
    open_as_stored,
    open_image,
    read_image,
    read_labels,
    read_mask,
    write_image,
)

STACK = np.random.default_rng(0).integers(0, 60000, (5, 32, 48)).astype(np.uint16)
pytestmark = pytest.mark.filterwarnings("error::sitreg_monai.InputWarning")


def check(path, values, spacing):
    volume = read_image(open_as_stored(path))
    np.testing.assert_array_equal(volume.values, values)
    np.testing.assert_allclose(volume.grid.spacing, spacing, rtol=1e-5)


@pytest.mark.parametrize(("unit", "length"), [("mm", 1), ("micron", 1e-3), ("\\u00B5m", 1e-3), ("nm", 1e-6)])
def test_an_imagej_stack_has_its_unit_and_slice_spacing(tmp_path, unit, length):
    metadata = {"axes": "ZYX", "unit": unit, "spacing": 3.0}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(2, 4), metadata=metadata)
    check(tmp_path / "a.tif", STACK.T, length * np.array([0.5, 0.25, 3]))


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_channels_and_times_are_not_slices(tmp_path, kind):
    both = np.stack([STACK, STACK // 2], axis=1)
    sizes = (
        {"PhysicalSizeX": 2, "PhysicalSizeY": 3, "PhysicalSizeZ": 5000, "PhysicalSizeZUnit": "nm"}
        if kind == "ome"
        else {}
    )
    tifffile.imwrite(tmp_path / "a.tif", both, **{kind: True}, metadata={"axes": "ZCYX", **sizes})
    check(tmp_path / "a.tif", both.transpose(3, 2, 0, 1), [0.002, 0.003, 0.005] if sizes else [1, 1, 1])
    tifffile.imwrite(tmp_path / "t.tif", STACK, **{kind: True}, metadata={"axes": "TYX"})
    with pytest.raises(InputError, match="time series"):
        open_image(tmp_path / "t.tif", channels=None)


@pytest.mark.parametrize(
    "settings", [{"tile": (16, 16)}, {"compression": "lzw"}, {"byteorder": ">"}, {"bigtiff": True}]
)
def test_a_tiff_keeps_its_sixteen_bits(tmp_path, settings):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **settings)
    check(tmp_path / "a.tif", STACK.T, [1, 1, 1])


def test_pages_that_were_added_one_by_one_are_a_stack_and_a_missing_one_is_noticed(tmp_path):
    for page in STACK:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    check(tmp_path / "a.tif", STACK.T, [1, 1, 1])
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[: -STACK[0].nbytes - 400])
    with pytest.raises(InputError, match="truncated"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.jpg", "a.nrrd"])
def test_a_picture_of_itks_has_its_pixel_size(tmp_path, name):
    image = sitk.GetImageFromArray((STACK[0] // 256).astype("u1"))
    image.SetSpacing((0.254, 0.127))
    sitk.WriteImage(image, tmp_path / name)
    theirs, ours = read_image(sitk.ReadImage(tmp_path / name)), read_image(tmp_path / name)
    np.testing.assert_allclose(ours.grid.affine, theirs.grid.affine, rtol=1e-5)
    np.testing.assert_allclose(ours.values, theirs.values, atol=name == "a.jpg")


def test_a_colour_png_keeps_its_sixteen_bits(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(STACK[:3].T)))
    check(tmp_path / "a.png", STACK[:3].transpose(1, 2, 0), [1, 1])


def test_a_palette_mask_means_its_indices_and_equally_bright_colours_stay_apart(tmp_path):
    inside = (STACK[0] > 40000).astype("u1")
    picture = Image.fromarray(inside).convert("P")
    picture.putpalette([255, 255, 255, 0, 0, 0])
    picture.save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_mask(tmp_path / "a.png", open_image(tmp_path / "a.png")).values, inside.T)
    Image.fromarray(np.array([(255, 0, 0), (0, 130, 0)], "u1")[inside]).save(tmp_path / "b.png")
    np.testing.assert_array_equal(read_labels(tmp_path / "b.png").values, np.where(inside.T, 130 << 8, 255 << 16))


@pytest.mark.parametrize(
    ("space", "signs"), [("left-posterior-superior", [-1, -1, 1]), ("RAS", [1, 1, 1]), ("LAS", [-1, 1, 1])]
)
def test_a_nrrd_has_its_space_and_its_units(tmp_path, space, signs):
    fields = {
        "space": space,
        "space directions": 25 * np.eye(3),
        "space origin": [1000, 0, 0],
        "space units": ["um"] * 3,
    }
    nrrd.write(str(tmp_path / "a.nrrd"), STACK, fields)
    np.testing.assert_allclose(
        read_image(tmp_path / "a.nrrd").grid.affine, affine(0.025 * np.array(signs), origin=(signs[0], 0, 0))
    )
    nrrd.write(str(tmp_path / "b.nrrd"), STACK, {"spacings": [1, 2, 3], "units": ["cm"] * 3})
    check(tmp_path / "b.nrrd", STACK, [10, 20, 30])


@pytest.mark.parametrize(("second", "expected"), [(1, [1, 2, 0]), (7, [1, 7, 0])])
def test_slicers_layered_segmentation_is_a_label_map(tmp_path, second, expected):
    layers = np.zeros((2, 6, 6, 6), "u1")
    layers[0, :4], layers[1, 2] = 1, second
    fields = {
        "space": "LPS",
        "space directions": np.vstack([[np.nan] * 3, np.eye(3)]),
        "kinds": ["list", *["domain"] * 3],
    }
    fields |= {
        "Segment0_LabelValue": "1",
        "Segment0_Layer": "0",
        "Segment1_LabelValue": str(second),
        "Segment1_Layer": "1",
    }
    nrrd.write(str(tmp_path / "a.seg.nrrd"), layers, fields)
    with pytest.warns(InputWarning, match="segments"):
        assert read_labels(tmp_path / "a.seg.nrrd").values[[0, 2, 5], 0, 0].tolist() == expected


def test_a_header_and_its_voxels_are_one_scan(tmp_path):
    nib.save(nib.Nifti1Pair(STACK, affine((1, 2, 3))), tmp_path / "a.hdr")
    check(tmp_path / "a.hdr", STACK, [1, 2, 3])
    check(tmp_path / "a.img", STACK, [1, 2, 3])
    before = image_digest(tmp_path / "a.hdr")
    (tmp_path / "a.img").write_bytes(bytes(STACK.nbytes))
    assert image_digest(tmp_path / "a.hdr") != before
    nib.save(nib.AnalyzeImage(STACK.astype("i4"), np.eye(4)), tmp_path / "b.hdr")
    with pytest.warns(InputWarning, match="which side is left"):
        read_image(tmp_path / "b.hdr")


def test_output_keeps_what_the_format_can_hold(tmp_path):
    dim = Volume(STACK[0] // 1000, Grid.from_lps(STACK[0].shape, (0, 0), np.diag([0.5, 0.25])))
    write_image(tmp_path / "a.png", dim)
    assert (sitk.ReadImage(tmp_path / "a.png").GetSpacing(), read_image(tmp_path / "a.png").values.dtype) == (
        (0.5, 0.25),
        "u2",
    )
    write_image(tmp_path / "a.tif", Volume(STACK / 7, Grid.from_lps(STACK.shape, (0, 0, 0), np.diag([0.5, 0.25, 3]))))
    check(tmp_path / "a.tif", STACK / 7, [0.5, 0.25, 3])


def test_output_that_would_lose_something_is_refused_or_warned_of(tmp_path):
    upright = Grid.from_lps(STACK[0].shape, (0, 0), np.eye(2))
    for values, cause in (
        (STACK[0] / 65535, "fractions"),
        (STACK[0] - 5.0e4, "from 0 to"),
        (STACK[0] * np.nan, "from 0 to"),
    ):
        with pytest.raises(InputError, match=rf"a\.png: .*{cause}"):
            write_image(tmp_path / "a.png", Volume(values, upright))
    with pytest.warns(InputWarning, match="rounded"):
        write_image(tmp_path / "a.png", Volume(STACK[0] / 300, upright))
    with pytest.raises(InputError, match=r"a\.bmp: .*cannot hold its pixel size and place"):
        write_image(tmp_path / "a.bmp", Volume(STACK[0] // 300, Grid.from_lps(STACK[0].shape, (5, 0), np.eye(2))))


@pytest.mark.parametrize("name", ["stack.tif", "a.tif", "a.png", "a.jpg"])
def test_a_picture_keeps_its_place(tmp_path, name):
    warnings.filterwarnings("ignore", ".*JPEG changes")
    values = (STACK // 300).astype("u1") if name == "stack.tif" else (STACK[:1] // 300).astype("u1")
    source = read_image(save(tmp_path / "a.nii", values, affine((0.7, -2, 3), (5, 10, 15), (10, 20, 30))))
    write_image(tmp_path / name, source)
    assert_same = np.testing.assert_allclose
    assert_same(read_image(tmp_path / name).grid.stored_affine, source.grid.stored_affine, atol=1e-9)
    if name == "stack.tif":
        plane = tifffile.xml2dict(tifffile.tiffcomment(tmp_path / name))["OME"]["Image"]["Pixels"]["Plane"][1]
        assert_same([plane[f"Position{axis}"] for axis in "XYZ"], source.grid.to_world([0, 0, 1]) * [-1, -1, 1])


def test_labels_of_their_images_shape_with_another_header_take_its_place_or_are_refused(tmp_path):
    image = open_image(save(tmp_path / "a.nii", STACK, affine(origin=(1, 1, 1))))
    with pytest.warns(InputWarning, match="no position of its own"):
        np.testing.assert_array_equal(read_labels(save(tmp_path / "b.nii", STACK), image).values, STACK)
    with pytest.raises(InputError, match=r"b\.nii: has the shape of its image .* but lies elsewhere"):
        read_labels(save(tmp_path / "b.nii", STACK, affine(origin=(2, 1, 1))), image)
    rounded = read_labels(save(tmp_path / "b.nii", STACK, affine(origin=(1.01, 1, 1))), image)
    np.testing.assert_array_equal(rounded.values, STACK)
