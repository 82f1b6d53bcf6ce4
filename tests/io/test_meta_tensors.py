"""A file means the same as a path and as a MetaTensor, whatever its reader, unit or shape."""

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import affine, save
from monai.data import MetaTensor
from monai.transforms import Flip, LoadImage
from PIL import Image

from sitreg_monai import InputError
from sitreg_monai.io.images import open_image, read_image
from sitreg_monai.transforms import ScanReader

VALUES = np.random.default_rng(0).integers(0, 255, (9, 8, 7)).astype(np.uint8)
AFFINE = affine((1, 2, 3), (10, -20, 15), (50, -60, 70))
pytestmark = pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
each_layout = pytest.mark.parametrize("channel_first", [False, True])


def in_unit(unit, millimetres):
    image = nib.Nifti1Image(VALUES, np.diag([1 / millimetres] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit)
    return image


def unplaced():
    image = nib.Nifti1Image(VALUES, None)
    image.header.set_zooms((1, 2, 3))
    return image


def with_two_forms():
    image = nib.Nifti1Image(VALUES, AFFINE)
    image.set_qform(affine((1, 2, 3)), 1, update_affine=False)
    return image


NIFTIS = {
    "metres": lambda: in_unit("meter", 1000),
    "micrometres": lambda: in_unit("micron", 0.001),
    "unplaced": unplaced,
    "two forms": with_two_forms,
    "sagittal slice": lambda: nib.Nifti1Image(VALUES[:1], AFFINE),
    "axial slice": lambda: nib.Nifti1Image(VALUES[..., :1], AFFINE),
    "2D": lambda: nib.Nifti1Image(VALUES[..., 0], affine((1, 2, 1), (0, 0, 15), (5, 6, 0))),
    "trailing axis": lambda: nib.Nifti1Image(VALUES[..., None], AFFINE),
}


def assert_same(tensor, path):
    loaded, expected = read_image(tensor).canonical(), read_image(path).canonical()
    np.testing.assert_allclose(loaded.values, expected.values, atol=1e-3)
    assert loaded.grid.matches(expected.grid)


@each_layout
@pytest.mark.parametrize("reader", [ScanReader(), "NibabelReader", "ITKReader"], ids=["ours", "nibabel", "itk"])
@pytest.mark.parametrize("form", NIFTIS)
def test_a_nifti(tmp_path, form, reader, channel_first):
    nib.save(NIFTIS[form](), tmp_path / "a.nii")
    assert_same(LoadImage(reader, ensure_channel_first=channel_first)(tmp_path / "a.nii"), tmp_path / "a.nii")


@each_layout
@pytest.mark.parametrize("reader", [ScanReader(), "PILReader", "ITKReader"], ids=["ours", "pillow", "itk"])
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("channels", [0, slice(3), slice(4)], ids=["grey", "RGB", "RGBA"])
def test_a_picture(tmp_path, channels, name, reader, channel_first):
    Image.fromarray(VALUES[..., channels]).save(tmp_path / name, dpi=(50, 50))
    assert_same(LoadImage(reader, ensure_channel_first=channel_first)(tmp_path / name), tmp_path / name)


def test_the_meaning_survives_a_spatial_transform(tmp_path):
    nib.save(in_unit("micron", 0.001), tmp_path / "a.nii")
    Image.fromarray(VALUES[..., 0]).save(tmp_path / "a.png")
    for path in (tmp_path / "a.nii", tmp_path / "a.png"):
        assert_same(Flip(0)(LoadImage(ensure_channel_first=True)(path)), path)


def test_an_affine_that_its_owner_set_is_kept(tmp_path):
    Image.fromarray(VALUES[..., 0]).save(tmp_path / "a.png")
    tensor = LoadImage()(tmp_path / "a.png")
    tensor.affine = torch.diag(torch.tensor([2.0, 3, 1, 1]))
    np.testing.assert_array_equal(open_image(tensor).grid.affine, np.diag([2, 3, 1]))


@pytest.mark.parametrize("values", [VALUES, VALUES[..., 0]], ids=["3D", "2D"])
def test_several_files_are_channels(tmp_path, values):
    paths = [save(tmp_path / f"{i}.nii", values // i) for i in (1, 2)]
    for reader in (ScanReader(), "NibabelReader"):
        header = open_image(LoadImage(reader, ensure_channel_first=True)(paths), channels=None)
        np.testing.assert_array_equal(read_image(header).values, np.stack([values, values // 2], axis=-1))


def test_a_batch_is_refused():
    with pytest.raises(InputError, match="one channel-first image"):
        read_image(MetaTensor(torch.ones(1, 1, 4, 5, 6)))


def test_load_image_does_not_pass_a_file_that_we_refuse_to_another_reader(tmp_path):
    content = bytearray(save(tmp_path / "a.nii.gz", VALUES).read_bytes())
    content[-6] ^= 1  # in the checksum, which nibabel never reaches
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        LoadImage(ScanReader())(tmp_path / "a.nii.gz")
