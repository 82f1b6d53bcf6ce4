import gzip
import shutil

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import torch
from helpers import affine, affines, save
from hypothesis import given, settings
from monai.data import MetaTensor
from monai.transforms import LoadImage
from PIL import Image

from sitreg_monai import InputError, InputWarning
from sitreg_monai.geometry import Grid
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.images import open_image, read_image, read_labels, read_mask, write_image

VALUES = np.random.default_rng(0).integers(0, 1000, (9, 8, 7)).astype(np.int16)
AFFINE = affine((1, 2, 3), (10, -20, 15), (50, -60, 70))


def check(source, values=VALUES, matrix=AFFINE):
    volume = read_image(source)
    np.testing.assert_allclose(volume.values, values, atol=1e-2)
    np.testing.assert_allclose(volume.grid.affine, matrix, atol=1e-3)


@pytest.mark.parametrize("suffix", [".nii", ".NII.GZ", ".mgz", ".MGH", ".nrrd", ".NRRD", ".mha", ".MHA"])
@settings(max_examples=6)
@given(matrix=affines())
def test_round_trip_through_each_format(tmp_path, suffix, matrix):
    path = tmp_path / f"ein Bild ü 脑{suffix}"
    write_image(path, Volume(VALUES, Grid(VALUES.shape, matrix)))
    check(path, matrix=matrix)


@pytest.mark.parametrize("suffix", [".mhd", ".nhdr", ".mha", ".nrrd"])
@settings(max_examples=4)
@given(matrix=affines())
def test_itk_conversions_of_a_nifti_read_the_same(tmp_path, suffix, matrix):
    sitk.WriteImage(sitk.ReadImage(save(tmp_path / "a.nii", VALUES, matrix)), tmp_path / f"a{suffix}")
    check(tmp_path / f"a{suffix}", matrix=matrix)


def qform_only():
    image = nib.Nifti1Image(VALUES, None)
    image.set_qform(AFFINE, 1)
    return image


def in_unit(unit, per_millimetre):
    image = nib.Nifti1Image(VALUES, np.diag([per_millimetre] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit)
    return image


NIFTI_FORMS = {
    "nifti 2": lambda: nib.Nifti2Image(VALUES, AFFINE),
    "big-endian": lambda: nib.Nifti1Image(VALUES, AFFINE, nib.Nifti1Header(endianness=">")),
    "scaled integers": lambda: nib.Nifti1Image(VALUES + 1e-3, AFFINE, dtype=np.int16),
    "trailing axis": lambda: nib.Nifti1Image(VALUES[..., None], AFFINE),
    "qform only": qform_only,
    "metres": lambda: in_unit("meter", 1e-3),
    "micrometres": lambda: in_unit("micron", 1e3),
}


@pytest.mark.filterwarnings("error::sitreg_monai.InputWarning")
@pytest.mark.parametrize("form", NIFTI_FORMS)
def test_nifti_forms(tmp_path, form):
    nib.save(NIFTI_FORMS[form](), tmp_path / "a.nii.gz")
    check(tmp_path / "a.nii.gz")
    check(shutil.copy(tmp_path / "a.nii.gz", tmp_path / "compressed after all.nii"))


def test_a_nifti_without_forms_is_placed_as_itk_places_it(tmp_path):
    image = nib.Nifti1Image(VALUES, None)
    image.header.set_zooms((1, 2, 3))
    nib.save(image, tmp_path / "a.nii")
    with pytest.warns(InputWarning, match="neither qform nor sform"):
        check(tmp_path / "a.nii", matrix=read_image(sitk.ReadImage(tmp_path / "a.nii")).grid.affine)


def test_the_user_is_told_when_qform_and_sform_disagree(tmp_path):
    image = nib.Nifti1Image(VALUES, AFFINE)
    image.set_qform(affine((1, 2, 3)), 1, update_affine=False)
    nib.save(image, tmp_path / "a.nii")
    with pytest.warns(InputWarning, match=r"a\.nii: its sform disagrees"):
        check(tmp_path / "a.nii")


def test_images_in_memory(tmp_path):
    path = save(tmp_path / "a.nii", VALUES, AFFINE)
    for source in (nib.load(path), sitk.ReadImage(path), LoadImage()(path), LoadImage(ensure_channel_first=True)(path)):
        check(source)
    check(MetaTensor(torch.tensor(VALUES), affine=np.diag([-1, -1, 1, 1]) @ AFFINE, meta={"space": "LPS"}).clone())
    with pytest.raises(InputError, match="expected a path"):
        read_image(VALUES)


def test_itk_python_images(tmp_path):
    itk = pytest.importorskip("itk")
    check(itk.imread(save(tmp_path / "a.nii", VALUES, AFFINE)))


@pytest.mark.parametrize("name", ["a.png", "a.PNG", "a.tif", "a.TIFF"])
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "I;16"])
def test_pictures_have_columns_first_as_in_itk(tmp_path, name, mode):
    pixels = (VALUES[..., 0] % 256).astype(np.uint8)
    Image.fromarray(pixels).convert(mode).save(tmp_path / name)
    check(tmp_path / name, pixels.T, np.diag([-1, -1, 1]))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_palette_picture_gives_its_indices_as_labels(tmp_path, name):
    indices = (VALUES[..., 0] % 3).astype(np.uint8)
    picture = Image.fromarray(indices).convert("P")
    picture.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0])
    picture.save(tmp_path / name)
    np.testing.assert_array_equal(read_labels(tmp_path / name).values, indices.T)


def write_series(folder, matrix, series=1, skip=None):
    folder.mkdir(exist_ok=True)
    lps, uid = np.diag([-1, -1, 1, 1]) @ matrix, pydicom.uid.generate_uid()
    spacing = np.linalg.norm(lps[:3, :2], axis=0)
    for k, number in enumerate(np.random.default_rng(0).permutation(VALUES.shape[2])):
        file = pydicom.Dataset()
        file.SOPClassUID, file.SeriesInstanceUID, file.Modality = pydicom.uid.CTImageStorage, uid, "CT"
        file.SeriesNumber, file.SeriesDescription, file.InstanceNumber = series, f"scan {series}", int(number)
        file.ImagePositionPatient = (lps @ [0, 0, k, 1])[:3].round(6).tolist()
        file.ImageOrientationPatient = (lps[:3, :2] / spacing).T.ravel().round(9).tolist()
        file.PixelSpacing, file.RescaleSlope, file.RescaleIntercept = spacing[::-1].round(6).tolist(), 1, -k
        file.set_pixel_data(np.ascontiguousarray(VALUES[..., k].T + k), "MONOCHROME2", 16)
        if k != skip:
            file.save_as(folder / f"IM{series}{number}", enforce_file_format=True)
    (folder / "notes.txt").write_text("not a slice")
    return folder


def test_dicom_slices_are_ordered_by_position(tmp_path):
    check(write_series(tmp_path / "série 1", AFFINE))


def test_tilted_dicom_slices_keep_their_shear(tmp_path):
    tilted = AFFINE.copy()
    tilted[:3, 2] += 0.4 * tilted[:3, 1]
    check(write_series(tmp_path, tilted), matrix=tilted)


def test_dicom_folders_that_are_not_one_volume_are_refused(tmp_path):
    with pytest.raises(InputError, match="without DICOM"):
        read_image(tmp_path)
    with pytest.raises(InputError, match="is one missing"):
        read_image(write_series(tmp_path, AFFINE, skip=3))
    with pytest.raises(InputError, match=r"(?s)2 DICOM series.*'scan 1', 6 files.*'scan 2', 7 files"):
        read_image(write_series(tmp_path, AFFINE, series=2))


def test_a_dicom_file_without_an_image_is_left_out(tmp_path):
    (write_series(tmp_path, AFFINE) / "report.dcm").write_bytes(bytes(128) + b"DICM")
    with pytest.warns(InputWarning, match=r"report\.dcm: is left out"):
        check(tmp_path)


@pytest.mark.parametrize("suffix", [".mha", ".mhd"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("dtype", ["i1", "u2", "i4", "u8", "f8"])
def test_metaimage_files_read_as_in_itk(tmp_path, suffix, compressed, dtype):
    image = sitk.ReadImage(save(tmp_path / "a.nii", (VALUES % 100).astype(dtype), AFFINE))
    sitk.WriteImage(image, tmp_path / f"a{suffix}", compressed)
    check(tmp_path / f"a{suffix}", VALUES % 100)


def test_a_metaimage_may_be_big_endian_after_a_foreign_header(tmp_path):
    (tmp_path / "a.raw").write_bytes(b"foreign" + VALUES.T.astype(">i2").tobytes())
    fields = "NDims = 3", "DimSize = 9 8 7", "ElementSize = 1 2 3", "Position = 4 5 6", "ElementByteOrderMSB = True"
    ending = "HeaderSize = -1", "ElementType = MET_SHORT", "ElementDataFile = a.raw\n"
    (tmp_path / "a.mhd").write_text("\n".join(fields + ending))
    check(tmp_path / "a.mhd", matrix=read_image(sitk.ReadImage(tmp_path / "a.mhd")).grid.affine)


def test_a_flipped_bit_in_a_compressed_metaimage_is_noticed(tmp_path):
    write_image(tmp_path / "a.mha", Volume(VALUES, Grid.of_indices(VALUES.shape)))
    content = bytearray((tmp_path / "a.mha").read_bytes())
    content[-100] ^= 1
    (tmp_path / "a.mha").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_image(tmp_path / "a.mha")


def test_several_files_are_channels_on_the_grid_of_the_first(tmp_path):
    other = nib.as_closest_canonical(nib.Nifti1Image(2 * VALUES, AFFINE)).as_reoriented([[0, -1], [1, 1], [2, 1]])
    header = open_image([save(tmp_path / "a.nii", VALUES, AFFINE), other], channels=None)
    np.testing.assert_allclose(read_image(header).values, np.stack([VALUES, 2 * VALUES], axis=-1), atol=0.1)


def test_a_fourth_axis_is_channels_only_for_a_caller_that_takes_so_many(tmp_path):
    path = save(tmp_path / "a.nii", np.stack([VALUES, -VALUES], axis=-1), AFFINE)
    for source in (path, LoadImage()(path), LoadImage(ensure_channel_first=True)(path)):
        np.testing.assert_array_equal(read_image(open_image(source, channels=2)).values[..., 1], -VALUES)
        with pytest.raises(InputError, match="time series"):
            open_image(source, channels=None)


@pytest.mark.parametrize("keep", [0, 0.02, 0.6])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mgz", "a.nrrd", "a.mha", "a.png", "a.tif"])
def test_a_truncated_file_is_refused_by_name(tmp_path, capfd, name, keep):
    values = np.tile(VALUES, (4, 4, 1))[..., 0 if name[2:] in ("png", "tif") else slice(None)]
    path = tmp_path / name
    write_image(path, Volume(values, Grid.of_indices(values.shape)))
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}: cannot be read"):
        read_image(path)
    assert capfd.readouterr().err == ""


def test_a_flipped_bit_under_gzip_is_noticed(tmp_path):
    content = bytearray(gzip.compress(nib.Nifti1Image(VALUES, AFFINE).to_bytes(), 0))
    content[600] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_image(tmp_path / "a.nii.gz")


def test_an_enormous_image_is_refused_from_its_header(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((3000, 3000, 3000))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
    with pytest.raises(InputError, match="limit of 1024³"):
        open_image(tmp_path / "a.nii")


def test_labels_and_masks_come_onto_their_images_grid(tmp_path):
    image = open_image(save(tmp_path / "a.nii", VALUES, AFFINE))
    flipped = nib.as_closest_canonical(nib.Nifti1Image(VALUES.astype(np.float32), AFFINE)).as_reoriented(
        [[0, -1], [1, 1], [2, 1]]
    )
    np.testing.assert_array_equal(read_labels(flipped, image).values, VALUES)
    np.testing.assert_array_equal(read_mask(flipped, image).values, VALUES != 0)
    for values, matrix, cause in [
        (VALUES[1:], affine(origin=(-90, 0, 0)), "misses"),
        (0 * VALUES, AFFINE, "empty"),
        (VALUES / 7, AFFINE, "whole"),
    ]:
        with pytest.raises(InputError, match=rf"l\.nii: .*{cause}"):
            read_labels(save(tmp_path / "l.nii", values, matrix), image)


@pytest.mark.parametrize("name", ["CT_pitch.nii.gz", "anatomical.nii"])
def test_real_files_read_as_in_itk(data, name):
    expected = read_image(sitk.ReadImage(data / "formats" / name))
    check(data / "formats" / name, expected.values, expected.grid.affine)


def test_real_freesurfer_labels_and_time_series(data):
    assert 17 in read_labels(data / "formats/aseg.mgz", open_image(data / "formats/T1.mgz")).values
    with pytest.raises(InputError, match="time series"):
        open_image(data / "formats/example4d.nii.gz")
