"""True volumes, doses and units in DICOM, and nothing of another patient."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
from dicoms import circles, item, write_scan, write_structures
from helpers import affine, grid_of, save
from numpy.testing import assert_allclose

from sitreg_monai import InputError, apply_transforms, convert_transforms
from sitreg_monai.io.images import open_as_stored, read_image, read_mask
from sitreg_monai.io.transforms.itk import write_itk_affine

GRID = grid_of("LPS", (48, 48, 21), (1, 1, 2))
RADIUS = np.linalg.norm(GRID.positions()[..., :2], axis=-1)
ANONYMOUS = {"PatientID": "S01", "PatientIdentityRemoved": "YES", "PatientWeight": 55, "StudyDate": "19000101"}
PET = {"SOPClassUID": pydicom.uid.PositronEmissionTomographyImageStorage, "Modality": "PT"}
pytestmark = pytest.mark.filterwarnings("ignore:.*(Invalid value|exceeds the maximum)")


@pytest.fixture(autouse=True)
def shift(inside):
    write_itk_affine(Path("t.mat"), affine(origin=(0.4, 0.3, 0)))


def areas(contours, kind=None):
    """On each slice, beside a body that is drawn on all."""
    write_structures("RS.dcm", {(1, "Body"): circles(GRID, (24, 24), 23, range(21)), (2, "Target"): contours})
    tags = pydicom.dcmread("RS.dcm")
    for contour in tags.ROIContourSequence[0].ContourSequence if kind else ():
        contour.ContourGeometricType = kind
    tags.save_as("RS.dcm")
    scan = open_as_stored(save("scan.nii", np.zeros(GRID.shape, "u1"), GRID.affine))
    return read_mask("RS.dcm#Target", scan).values.sum(axis=(0, 1))


def test_interpolated_contours_fill_their_slices_and_an_unknown_type_is_refused():
    rod = circles(GRID, (24, 24), 10, range(5, 9))
    assert_allclose(areas(rod, "INTERPOLATED_PLANAR")[4:10], [0, 314, 314, 314, 314, 0], rtol=0.03)
    with pytest.raises(InputError, match=r"RS\.dcm: .*unknown type SPLINE"):
        areas(rod, "SPLINE")


@pytest.mark.parametrize("slices", [range(4, 17, 2), range(4, 17, 3), [4, 6, 9, 10, 11, 13, 16]])
def test_skipped_slices_are_filled_in_between_their_neighbours(slices):
    cone = [circles(GRID, (24, 24), 4 + height, [height])[0] for height in slices]
    radii = [(4 + height) * (4 <= height <= 16) for height in range(21)]
    assert_allclose(np.sqrt(areas(cone) / np.pi), radii, atol=0.35)  # of a pixel


@pytest.mark.parametrize("slices", [[3, 4, 5, 7, 8, 9], [4, 12], [2, 3, 4, 6, 18]])
def test_a_gap_in_the_anatomy_stays_empty(slices):
    assert np.flatnonzero(areas(circles(GRID, (24, 24), 8, slices))).tolist() == slices


def test_contours_that_cross_are_joined_unless_they_are_said_to_cancel():
    left, right, hole, island = (circles(GRID, (x, 24), r, [9])[0] for x, r in ((19, 10), (29, 10), (14, 4), (14, 2)))
    lens = 2 * 100 * np.arccos(0.5) - 5 * np.sqrt(300)
    assert areas([left, right, left])[9] == pytest.approx(2 * 314.2 - lens, rel=0.03)
    assert areas([island, hole, left, right])[9] == pytest.approx(2 * 314.2 - lens - np.pi * 12, rel=0.03)
    assert areas([left, right], "CLOSEDPLANAR_XOR")[9] == pytest.approx(2 * 314.2 - 2 * lens, rel=0.03)


def write_dose(frame):
    tags = item(SOPClassUID=pydicom.uid.RTDoseStorage, Modality="RTDOSE", FrameOfReferenceUID=frame, DoseUnits="GY")
    tags.set_pixel_data(np.ascontiguousarray((60_000 * (RADIUS < 12)).T, "u2"), "MONOCHROME2", 16)
    tags.update({"ImagePositionPatient": [-23.5, -23.5, -20], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]})
    tags.update({"PixelSpacing": [1, 1], "GridFrameOffsetVector": list(range(0, 42, 2)), "DoseGridScaling": 0.001})
    tags.update({"DoseType": "PHYSICAL", "ReferencedRTPlanSequence": [item(ReferencedSOPInstanceUID="1.4711")]})
    tags.save_as("RD.dcm", enforce_file_format=True)


def test_a_dose_stays_within_its_range_and_names_no_plan_of_another_patient():
    write_dose(write_scan("ct", GRID, **ANONYMOUS)["FrameOfReferenceUID"])
    apply_transforms("t.mat", "RD.dcm", "out.dcm", reference="ct", interpolation="cubic")
    values = read_image("out.dcm").values
    assert (values.min(), values.max(), pydicom.dcmread("out.dcm").PixelRepresentation) == (0, pytest.approx(60), 0)
    assert len(np.unique(values)) > 9
    assert b"1.4711" not in Path("out.dcm").read_bytes()
    with pytest.raises(InputError, match="a dose cannot be negative"):
        apply_transforms(["t.mat"] * 3, "RD.dcm", "never.dcm", reference="ct", fill=-1)


def test_what_lies_in_a_third_frame_of_reference_is_refused():
    for name in ("fixed", "moving", "third"):
        write_scan(name, GRID, RADIUS)
    write_dose("1.2.3")
    convert_transforms("t.mat", "reg.dcm", to="dicom", fixed="fixed", moving="moving")
    for source, reference, blamed in (("RD.dcm", "fixed", "RD.dcm"), ("moving", "third", "third")):
        with pytest.raises(InputError, match=f"{blamed}: lies in a frame of reference that the transform was not made"):
            apply_transforms("reg.dcm", source, "out.dcm", reference=reference)
    with pytest.raises(InputError, match="ends in another frame of reference"):
        apply_transforms(["reg.dcm", "reg.dcm"], "moving", "out.nii", reference="fixed")
    with pytest.raises(InputError, match="moving: is given as --fixed, but is the transform's other image"):
        convert_transforms("reg.dcm", "flirt.mat", to="fsl", fixed="moving", moving="fixed")
    assert not list(Path().glob("out*"))


def test_only_listed_tags_are_copied():
    private = {"AcquisitionComments": "SECRET", "ProtocolName": "SECRET", "ContrastBolusAgent": "SECRET"}
    private |= {"AcquisitionDate": "20240317", "DateOfLastCalibration": "20240317", "PatientWeight": 71}
    write_scan("moving", GRID, RADIUS, **private)
    write_scan("fixed", GRID, **ANONYMOUS)
    apply_transforms("t.mat", "moving", "out", reference="fixed")
    content, tags = Path("out/IM00001.dcm").read_bytes(), pydicom.dcmread("out/IM00001.dcm")
    assert [word for word in (b"SECRET", b"20240317", b"moving") if word in content] == []
    assert (tags.KVP, tags.PatientWeight, tags.PatientIdentityRemoved) == (120, 55, "YES")
    convert_transforms("t.mat", "reg.dcm", to="dicom", fixed="fixed", moving="moving")
    assert pydicom.dcmread("reg.dcm").PatientIdentityRemoved == "NO"


@pytest.mark.parametrize("is_anonymous", [False, True])
def test_a_pet_keeps_its_suv_and_under_an_anonymous_patient_nothing_else(is_anonymous):
    tracer = item(RadionuclideTotalDose=2e8, RadionuclideHalfLife=6600, RadiopharmaceuticalStartTime="231000")
    times = {
        "SeriesDate": "20240317",
        "SeriesTime": "030000",
        "AcquisitionDate": "20240317",
        "AcquisitionTime": "010000",
    }
    facts = {"Units": "BQML", "DecayCorrection": "START", "RadiopharmaceuticalInformationSequence": [tracer]}
    write_scan("pet", GRID, np.full(GRID.shape, 5000), PatientWeight=80, **PET, **times, **facts)
    write_scan("ct", GRID, **ANONYMOUS if is_anonymous else {"PatientWeight": 55})
    apply_transforms("t.mat", "pet", "out", reference="ct")
    tags, value = pydicom.dcmread("out/IM00005.dcm"), read_image("out").values[24, 24, 4]
    if is_anonymous:
        assert (tags.Units, value) == ("GML", pytest.approx(5000 * 80_000 / 1e8, rel=1e-3))
        assert [x for x in (b"20240317", b"231000", b"010000") if x in Path("out/IM00005.dcm").read_bytes()] == []
        assert "PatientWeight" not in tags
    else:
        assert (tags.Units, tags.PatientWeight, tags.AcquisitionTime, value) == ("BQML", 80, "010000", 5000)
        assert tags.RadiopharmaceuticalInformationSequence[0] == tracer


def test_philips_counts_keep_their_factor_even_if_each_slice_has_its_own():
    write_scan("pet", GRID, 99 + 0 * RADIUS, Units="CNTS", **PET)
    for file in Path("pet").iterdir():
        tags = pydicom.dcmread(file)
        block = tags.private_block(0x7053, "Philips PET Private Group", create=True)
        block.add_new(0x00, "DS", "0.01" if tags.ImagePositionPatient[2] < 0 else "0.03")
        tags.save_as(file)
    apply_transforms("t.mat", "pet", "out", reference="pet")
    for name, suv in (("IM00001.dcm", 0.99), ("IM00020.dcm", 2.97)):
        tags = pydicom.dcmread(f"out/{name}")
        assert (tags.RescaleSlope, tags.pixel_array.max() * float(tags[0x70531000].value)) == (1, pytest.approx(suv))


def test_nan_is_marked_as_padding_and_does_not_become_water():
    values = np.where(RADIUS < 15, 40.5, -1000)
    values[20:24, 20:24] = np.nan
    write_scan("ct", GRID)
    apply_transforms("t.mat", save("in.nii", values, GRID.affine), "out", reference="ct")
    tags = pydicom.dcmread("out/IM00003.dcm")
    assert np.count_nonzero(tags.pixel_array == tags.PixelPaddingValue) == 16
    assert read_image("out").values[21, 21, 2] < -1000
