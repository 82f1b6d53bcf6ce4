"""DICOM files that are more than one plain slice."""

import struct

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid

from sitreg_monai import InputError, InputWarning
from sitreg_monai.io.images import open_as_stored, read_image

FRAMES = np.random.default_rng(0).integers(0, 1000, (4, 6, 8)).astype(np.uint16)
AXIAL = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ImagePositionPatient": [5, 6, 7], "PixelSpacing": [2, 3]}


def item(**tags):
    data = pydicom.Dataset()
    for name, value in tags.items():
        setattr(data, name, value)
    return data


def dicom(path, pixels, kind=uid.MRImageStorage, photometric="MONOCHROME2", change=lambda data: None, **tags):
    data = item(SOPClassUID=kind, SeriesInstanceUID="1.2.3", **{"Modality": "MR"} | tags)
    data.set_pixel_data(np.ascontiguousarray(pixels), photometric, 8 * pixels.itemsize)
    change(data)
    data.save_as(path, enforce_file_format=True)
    return path


def enhanced(path, heights, slopes):
    """Each frame's real value is 100 and its height."""
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
            PixelValueTransformationSequence=[item(RescaleSlope=slope, RescaleIntercept=-50)],
        )
        for z, slope in zip(heights, slopes, strict=True)
    ]
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        PixelMeasuresSequence=[item(PixelSpacing=[1.5, 1], SliceThickness=9)],
    )
    pixels = np.array([np.full((6, 8), (150 + z) / slope) for z, slope in zip(heights, slopes, strict=True)], np.uint16)
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": frames}
    return dicom(path, pixels, uid.EnhancedMRImageStorage, **groups)


def as_in_itk(path):
    ours, theirs = read_image(path), read_image(sitk.ReadImage(path))
    np.testing.assert_array_equal(ours.values, theirs.values)
    np.testing.assert_allclose(ours.grid.affine, theirs.grid.affine, atol=1e-5)


@pytest.mark.parametrize("heights", [(0, 2, 4, 6), (6, 4, 2, 0), (0, 4, 2, 6)])
def test_each_enhanced_frame_has_its_own_position_and_slope(tmp_path, heights):
    volume = read_image(enhanced(tmp_path / "a.dcm", heights, (1, 0.5, 0.25, 2)))
    assert volume.values[3, 3].tolist() == [100, 102, 104, 106]
    np.testing.assert_allclose(volume.grid.affine, np.diag([-1, -1.5, 2, 1]))


def test_the_parts_of_an_enhanced_volume_are_joined(tmp_path):
    enhanced(tmp_path / "1", (4, 6), (1, 1))
    enhanced(tmp_path / "2", (0, 2), (2, 2))
    assert read_image(tmp_path).values[0, 0].tolist() == [100, 102, 104, 106]


def test_time_is_not_taken_for_space(tmp_path):
    cine = dicom(tmp_path / "cine.dcm", FRAMES, FrameIncrementPointer=0x00181063, FrameTime=33)
    for path in (
        cine,
        enhanced(tmp_path / "b.dcm", (0, 2, 0, 2), [1] * 4),
        dicom(tmp_path / "c", FRAMES, Modality="US"),
    ):
        with pytest.raises(InputError, match=f"{path.name}: .*time series"):
            read_image(path)


def test_frames_without_positions_follow_their_offsets_or_cause_a_warning(tmp_path):
    dose = dicom(
        tmp_path / "a.dcm",
        FRAMES,
        uid.RTDoseStorage,
        GridFrameOffsetVector=[0, -4, -8, -12],
        DoseGridScaling=0.5,
        **AXIAL,
    )
    volume = read_image(dose)
    np.testing.assert_array_equal(volume.values, FRAMES[::-1].T / 2)
    np.testing.assert_allclose(volume.grid.to_world([[0, 0, 3], [1, 1, 0]]), [[-5, -6, 7], [-8, -8, -5]])
    with pytest.warns(InputWarning, match="no positions"):
        read_image(dicom(tmp_path / "b.dcm", FRAMES))


def siemens_header(**fields):
    content = b"SV10\4\3\2\1" + struct.pack("<2I", len(fields), 77)
    for name, (kind, values) in fields.items():
        content += struct.pack("<64si4s3i", name.encode(), len(values), kind, 3, len(values), 77)
        content += b"".join(struct.pack("<4i8s", 8, 8, 77, 8, str(value).encode()) for value in values)
    return content


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mosaic_is_a_volume(tmp_path, sign):
    def add_header(data):
        content = siemens_header(NumberOfImagesInMosaic=(b"US", [3]), SliceNormalVector=(b"FD", [0, 0, sign]))
        data.private_block(0x0029, "SIEMENS CSA HEADER", create=True).add_new(0x10, "OB", content)

    tiles, tags = (
        np.block([[FRAMES[0], FRAMES[1]], [FRAMES[2], 0 * FRAMES[3]]]),
        AXIAL | {"ImageType": ["ORIGINAL", "MOSAIC"]},
    )
    volume = read_image(dicom(tmp_path / "a.IMA", tiles, change=add_header, SpacingBetweenSlices=4, **tags))
    np.testing.assert_array_equal(volume.values, FRAMES[:3][::sign].T)
    np.testing.assert_allclose(volume.grid.to_world([0, 0, 1]), [-5 - 4 * 3, -6 - 3 * 2, 7 + 4 * sign])
    with pytest.raises(InputError, match="is a mosaic"):
        read_image(dicom(tmp_path / "b.IMA", tiles, **tags))


@pytest.mark.parametrize("name", ["IM000001", "MR.0001.IMA", "1.2.840.113619", "a.img"])
def test_a_single_file_may_have_any_name(tmp_path, name):
    np.testing.assert_array_equal(read_image(dicom(tmp_path / name, FRAMES[0], **AXIAL)).values, FRAMES[0].T)


@pytest.mark.parametrize("photometric", ["MONOCHROME1", "MONOCHROME2"])
@pytest.mark.parametrize("dtype", ["u2", "i2"])
def test_a_slice_reads_as_in_itk(tmp_path, photometric, dtype):
    tags = AXIAL | {"Modality": "CT", "RescaleSlope": 2, "RescaleIntercept": -1024}
    as_in_itk(dicom(tmp_path / "a.dcm", FRAMES[0].astype(dtype), uid.CTImageStorage, photometric, **tags))


def test_a_file_without_a_preamble_is_read(tmp_path):
    data = pydicom.dcmread(dicom(tmp_path / "a.dcm", FRAMES[0], **AXIAL))
    pydicom.Dataset(dict(data.items())).save_as(tmp_path / "old", implicit_vr=True)
    np.testing.assert_array_equal(read_image(tmp_path / "old").values, FRAMES[0].T)


def test_a_codec_that_pydicom_lacks_gives_the_same_values():
    folder = pydicom.data.DATA_ROOT + "/test_files/"
    lossless, plain = (read_image(folder + name) for name in ("MR_small_jpeg_ls_lossless.dcm", "MR_small.dcm"))
    np.testing.assert_array_equal(lossless.values, plain.values)


def test_colour_stays_colour(tmp_path):
    header = open_as_stored(dicom(tmp_path / "a.dcm", FRAMES[:3].T.astype("u1"), photometric="RGB"))
    np.testing.assert_array_equal(read_image(header).values, FRAMES[:3].T.astype("u1").swapaxes(0, 1))
