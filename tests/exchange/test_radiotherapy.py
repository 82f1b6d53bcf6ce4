"""Structure sets, segmentations and doses: read, scored, and carried to another scan."""

import csv
import json
import re
import shlex
import shutil
import subprocess
import tarfile
from pathlib import Path

import highdicom
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from dicoms import LPS, area, circles, contours_by_name, item, numbers, write_scan, write_structures
from helpers import ROOT, affine, grid_of, load, save, sitreg
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Polygon
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal

from sitreg_monai import InputError, InputWarning, apply_transforms, convert_transforms
from sitreg_monai.geometry.contours import coverage, outlines
from sitreg_monai.io.images import open_as_stored, read_image, read_labels, read_mask
from sitreg_monai.io.images.dicom.planes import Planes
from sitreg_monai.io.transforms.itk import write_itk_affine
from sitreg_monai.training.phantoms import phantom

MOVING = grid_of("LPS", (60, 56, 20), (1, 1.2, 2))
FIXED = grid_of("oblique", (30, 50, 54), (2.5, -1.5, 1.3), (2, -1, 0))
TO_MOVING = affine((1.1, 1, 1), (5, -8, 12), (2, -1, 1.5))
pytestmark = pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")


@pytest.fixture
def plan():
    """A ramp of a CT with a tube, a rod that overlaps it, a marker and an empty structure; and a second scan."""
    moving = write_scan("moving", MOVING, MOVING.positions() @ [9, 5, 7])
    fixed = write_scan("fixed", FIXED)
    structures = {
        (7, "Tube"): circles(MOVING, (30, 28), 15, range(4, 16)) + circles(MOVING, (30, 28), 7, range(4, 16)),
        (2, "Rød"): circles(MOVING, (42, 28), 6, range(6, 12)),
        (3, "Marker"): [[[1.0, 2, 3]]],
        (9, "Empty"): [],
    }
    write_structures("RS.dcm", structures, moving["FrameOfReferenceUID"])
    write_itk_affine(Path("t.mat"), TO_MOVING)
    return fixed, moving


def write_dose(path, frame):
    grid = grid_of("LPS", (14, 15, 12), (3, 3, 3))
    tags = item(
        SOPClassUID=pydicom.uid.RTDoseStorage, Modality="RTDOSE", FrameOfReferenceUID=frame, SeriesInstanceUID="1.9"
    )
    tags.set_pixel_data(np.ascontiguousarray((grid.positions() @ [10, 20, 30] + 4000).T, "u2"), "MONOCHROME2", 16)
    tags.update(
        {"ImagePositionPatient": numbers(grid.affine[:3, 3] * LPS), "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
    )
    tags.update({"PixelSpacing": [3, 3], "GridFrameOffsetVector": list(range(0, 36, 3)), "DoseGridScaling": 0.01})
    tags.update({"DoseUnits": "GY", "DoseType": "PHYSICAL", "DoseSummationType": "PLAN"})
    tags.ReferencedRTPlanSequence = [
        item(ReferencedSOPClassUID=pydicom.uid.RTPlanStorage, ReferencedSOPInstanceUID="1.8")
    ]
    tags.save_as(path, enforce_file_format=True)


def check_belongs(path, scan):
    tags = pydicom.dcmread(path)
    frame = tags.get("FrameOfReferenceUID")
    assert (tags.PatientName, tags.StudyInstanceUID, frame) == tuple(
        map(scan.get, ("PatientName", "StudyInstanceUID", "FrameOfReferenceUID"))
    )
    assert tags.SeriesInstanceUID not in (scan["SeriesInstanceUID"], "1.9")
    return tags


@given(st.integers(0, 10**6))
def test_polygons_fill_as_in_matplotlib_and_come_back_with_their_area(seed):
    random = np.random.default_rng(seed)
    polygons = [random.uniform(-5, 45, (3, 2)) for _ in range(3)]
    pixels = np.indices((40, 36)).reshape(2, -1).T
    inside = np.bitwise_xor.reduce([Polygon(x).contains_points(pixels) for x in polygons]).reshape(40, 36)
    shares = coverage(polygons, (40, 36), cancel=True)
    assert inside[shares == 1].all()
    assert not inside[shares == 0].any()
    if traced := outlines(shares):
        assert np.abs(coverage(traced, (40, 36)) - shares).mean() < 0.03


@pytest.mark.parametrize(
    ("heights", "thickness", "slabs"),
    [
        ([0, 2, 4, 10, 12], None, [2] * 5),
        ([0, 6], 2, [2, 2]),
        ([0, 3, 6], 1, [3] * 3),
        ([0, 2, 4, 7, 11, 15], None, [2, 2, 2.5, 3.5, 4, 4]),
        ([5], None, [1]),
    ],
)
def test_planes_fill_even_gaps_and_no_others(heights, thickness, slabs):
    planes = Planes.at(np.repeat(heights, 2).astype(float), thickness)
    assert_allclose(planes.ends - planes.starts, slabs)


@pytest.mark.usefixtures("plan")
def test_structures_are_masks_and_labels_with_holes_and_overlaps():
    scan, voxel = open_as_stored("moving"), MOVING.spacing.prod()
    tube, rod, both = (read_mask(name, scan).values for name in ("RS.dcm#tube", "RS.dcm#2", "RS.dcm#Tube,Rød"))
    assert tube.sum() * voxel == pytest.approx(np.pi * (15**2 - 7**2) * 24, rel=0.02)
    assert_array_equal(np.flatnonzero(rod.any(axis=(0, 1))), range(6, 12))
    assert_array_equal(both, tube | rod)
    with pytest.warns(InputWarning, match="the smaller one is kept"):
        assert_array_equal(read_labels("RS.dcm", scan).values, np.where(rod, 2, 7 * tube))
    with pytest.raises(InputError, match="no structure 'Liver'; it has 7 Tube, 2 Rød"):
        read_mask("RS.dcm#Liver", scan)
    with pytest.raises(InputError, match="another frame of reference"):
        read_mask("RS.dcm", open_as_stored("fixed"))


def test_contours_are_carried_onto_the_slices_of_another_scan(plan):
    apply_transforms("t.mat", "RS.dcm", "out.dcm", reference="fixed")
    tags, found = check_belongs("out.dcm", plan[0]), contours_by_name("out.dcm")
    assert list(found) == ["Tube", "Rød", "Marker", "Empty"]
    assert (tags.ROIContourSequence[0].ROIDisplayColor, tags.RTROIObservationsSequence[0].RTROIInterpretedType) == (
        [7, 20, 30],
        "ORGAN",
    )
    assert_allclose(apply_affine(TO_MOVING, found["Marker"][0]), [[1, 2, 3]], atol=1e-3)
    assert sum(map(area, found["Rød"])) * FIXED.spacing[2] == pytest.approx(np.pi * 36 * 12 / 1.1, rel=0.02)
    back = MOVING.to_voxels(apply_affine(TO_MOVING, np.concatenate(found["Tube"])))
    radii = np.linalg.norm((back[:, :2] - [30, 28]) * [1, 1.2], axis=1)[np.abs(back[:, 2] - 9.5) < 5.5]
    assert_allclose(np.abs(radii - 11), 4, atol=0.15)
    assert 0.2 < (radii < 11).mean() < 0.5
    slices = {x.SOPInstanceUID: x.ImagePositionPatient for x in map(pydicom.dcmread, Path("fixed").iterdir())}
    for contour, points in zip(tags.ROIContourSequence[0].ContourSequence, found["Tube"], strict=True):
        corner = slices[contour.ContourImageSequence[0].ReferencedSOPInstanceUID] * LPS
        assert_allclose(FIXED.to_voxels(points)[:, 2], FIXED.to_voxels(corner)[2], atol=1e-3)


@pytest.mark.usefixtures("plan")
def test_contours_land_on_the_real_slices_of_an_uneven_scan():
    heights = [0, 1, 2, 3, 4, 5, 6, 7, 9, 11, 13, 15, 17]
    write_scan("uneven", MOVING, heights=heights)
    write_itk_affine(Path("still.mat"), np.eye(4))
    apply_transforms("still.mat", "RS.dcm#Rød", "out.dcm", reference="uneven")
    assert_allclose([MOVING.to_voxels(x)[0, 2] for x in contours_by_name("out.dcm")["Rød"]], [6, 7, 9, 11], atol=1e-3)


def test_a_dose_and_a_scan_are_carried_and_are_zero_or_air_outside(plan):
    write_dose("RD.dcm", plan[1]["FrameOfReferenceUID"])
    apply_transforms("t.mat", "RD.dcm", "dose.dcm", reference="fixed")
    tags = check_belongs("dose.dcm", plan[0])
    row, column = np.reshape(tags.ImageOrientationPatient, (2, 3))
    index = np.array(tags.pixel_array.shape) // 2
    offsets = index[2] * tags.PixelSpacing[1], index[1] * tags.PixelSpacing[0], tags.GridFrameOffsetVector[index[0]]
    place = apply_affine(
        TO_MOVING, (tags.ImagePositionPatient + np.dot(offsets, [row, column, np.cross(row, column)])) * LPS
    )
    assert tags.pixel_array[tuple(index)] * tags.DoseGridScaling == pytest.approx(
        place @ [0.1, 0.2, 0.3] + 40, abs=0.01
    )
    assert (tags.pixel_array[0, 0, 0], tags.DoseUnits, tags.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID) == (
        0,
        "GY",
        "1.8",
    )

    apply_transforms("t.mat", "moving", "carried", reference="fixed")
    assert check_belongs("carried/IM00001.dcm", plan[0]).KVP == 120
    image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames("carried"))
    place = apply_affine(TO_MOVING, image.TransformIndexToPhysicalPoint((27, 15, 24)) * LPS)
    assert image[27, 15, 24] == pytest.approx(place @ [9, 5, 7], abs=1)
    assert len({pydicom.dcmread(file).SOPInstanceUID for file in Path("carried").iterdir()}) == FIXED.shape[2]
    with pytest.raises(InputError, match="exists already"):
        apply_transforms("t.mat", "moving", "carried", reference="fixed")
    apply_transforms("t.mat", "fixed", "carried", reference="moving", inverse=True, overwrite=True)
    assert read_image("carried").grid.matches(MOVING)


def test_labels_become_a_segmentation_that_is_carried_on(plan):
    labels = np.zeros(MOVING.shape, "u1")
    labels[20:30, 10:40, 3:6], labels[35:50, 20:30, 9:14] = 4, 17
    write_itk_affine(Path("still.mat"), np.eye(4))
    apply_transforms("still.mat", save("labels.nii", labels, MOVING.affine), "SEG.dcm", labels=True, reference="moving")
    volume = highdicom.seg.segread("SEG.dcm").get_volume(combine_segments=True)
    assert_allclose(
        volume.map_indices_to_reference(np.argwhere(volume.array == 2)).mean(axis=0) * LPS,
        MOVING.to_world([42, 24.5, 11]),
    )
    apply_transforms("t.mat", "SEG.dcm", "out.dcm", reference="fixed")
    apply_transforms("t.mat", "labels.nii", "out.nii", labels=True, reference="fixed")
    assert [x.SegmentLabel for x in check_belongs("out.dcm", plan[0]).SegmentSequence] == ["Label 4", "Label 17"]
    carried = np.array([0, 4, 17])[read_labels("out.dcm", open_as_stored("out.nii")).values]
    assert (carried != load("out.nii")).sum() < 0.005 * np.count_nonzero(carried)


@pytest.mark.usefixtures("plan")
def test_slicers_format_keeps_names_and_overlaps():
    write_itk_affine(Path("still.mat"), np.eye(4))
    apply_transforms("still.mat", "RS.dcm", "out.seg.nrrd", reference="moving")
    layers, fields = nrrd.read("out.seg.nrrd")
    assert (fields["Segment0_Name"], fields["Segment0_LabelValue"]) == ("Tube", "7")
    assert_array_equal(
        layers[int(fields["Segment0_Layer"])] == 7, read_mask("RS.dcm#Tube", open_as_stored("moving")).values
    )


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dciodvfy, from dicom3tools")
def test_what_is_written_is_valid_dicom(plan):
    write_dose("RD.dcm", plan[1]["FrameOfReferenceUID"])
    labels = save("labels.nii", (np.linalg.norm(MOVING.positions(), axis=-1) < 9).astype("u1"), MOVING.affine)
    for source, name in (
        ("RS.dcm", "rs.dcm"),
        ("RD.dcm", "rd.dcm"),
        ("moving", "ct"),
        (labels, "seg.dcm"),
        (labels, "other"),
    ):
        apply_transforms("t.mat", source, name, reference="fixed", labels=name == "seg.dcm")
    convert_transforms("t.mat", "field.nii", to="itk", fixed="fixed")
    for source, name in (("t.mat", "rigid.dcm"), ("field.nii", "deformable.dcm")):
        convert_transforms(source, name, to="dicom", fixed="fixed", moving="moving")
    dose = pydicom.dcmread("rd.dcm")  # dciodvfy stops at any pixels of 32 bits
    dose.update({"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelData": dose.PixelData[::2]})
    dose.save_as("rd.dcm")
    for name in ("rs.dcm", "rd.dcm", "ct/IM00001.dcm", "other/IM00001.dcm", "seg.dcm", "rigid.dcm", "deformable.dcm"):
        done = subprocess.run(["dciodvfy", name], capture_output=True, text=True, errors="replace")
        assert (done.returncode, [line for line in done.stderr.splitlines() if line.startswith("Error")]) == (
            0,
            [],
        ), name


@pytest.mark.usefixtures("plan")
def test_a_transform_that_is_used_the_wrong_way_round_is_refused():
    convert_transforms("t.mat", "reg.dcm", to="dicom", fixed="fixed", moving="moving")
    with pytest.raises(
        InputError, match=r"RS\.dcm: lies in the frame of reference where the transform ends; drop --inverse"
    ):
        apply_transforms("reg.dcm", "RS.dcm", "out.dcm", reference="fixed", inverse=True)
    with pytest.raises(InputError, match="moving: lies in the frame of reference where the transform starts"):
        apply_transforms("reg.dcm", "RS.dcm", "out.dcm", reference="moving")
    with pytest.raises(InputError, match="--reference: is missing"):
        apply_transforms("reg.dcm", "RS.dcm", "out.dcm")


def test_structures_are_scored_whole_and_by_name(plan):
    rod = circles(MOVING, (42, 28), 6, range(6, 12))
    tube = contours_by_name("RS.dcm")["Tube"]
    write_structures(
        "other.dcm", {(2, "TUBE"): tube, (7, "rød"): [x + [0, 0, 4] for x in rod]}, plan[1]["FrameOfReferenceUID"]
    )
    Path("a.csv").write_text("r,a,s\n0,0,0\n1,1,1\n5,5,5\n")
    Path("b.csv").write_text("r,a,s\n0,3,4\n1,1,2\n5,5,5\n")
    Path("pairs.csv").write_text(
        "id,fixed,moving,fixed_label,moving_label,fixed_points,moving_points\np,moving,moving,RS.dcm,other.dcm,a.csv,b.csv\n"
    )
    Path("results/p").mkdir(parents=True)
    write_itk_affine(Path("results/p/a.mat"), np.eye(4))
    assert sitreg("evaluate", "--pairs", "pairs.csv", "--results", "results") == 0
    rows = {
        row["name"]: row
        for row in csv.DictReader(Path("results/metrics_by_label.csv").read_text("utf-8-sig").splitlines())
    }
    assert [float(rows["Tube"][x]) for x in ("dice", "msd_mm", "jacobian_min", "jacobian_max")] == pytest.approx(
        [1, 0, 1, 1], abs=1e-3
    )
    assert float(rows["Rød"]["dice"]) == pytest.approx(4 / 6)
    errors = [
        float(row["error_mm"])
        for row in csv.DictReader(Path("results/metrics_by_landmark.csv").read_text().splitlines())
    ]
    assert errors == pytest.approx([5, 1, 0], abs=1e-3)
    assert json.loads(Path("results/summary.json").read_text())["tre_max_mm"] == pytest.approx(5, abs=1e-3)


def test_an_export_folder_is_its_scan_and_one_of_several_can_be_chosen(plan):
    shutil.copy("RS.dcm", "moving")
    write_dose("moving/RD.dcm", plan[1]["FrameOfReferenceUID"])
    assert read_image("moving").grid.matches(MOVING)
    write_scan("moving", FIXED, SeriesDescription="Cone beam")
    with pytest.raises(
        InputError, match=r"(?s)holds 2 DICOM series; choose one .* 'moving#1'.*#3: RTDOSE.*#4: RTSTRUCT"
    ):
        read_image("moving")
    assert read_image("moving#cone beam").grid.matches(FIXED)
    assert read_image("moving#3").values.max() < 60


def test_eclipses_volumes_and_mean_doses(exchange, expected):
    dose = open_as_stored(exchange / "rt/EclipseProstate_Dose.nrrd")
    for name, right in expected["eclipse_prostate_by_eclipse"].items():
        inside = read_mask(f"{exchange}/rt/eclipse_prostate_RS.dcm#{name}", dose).values
        found = inside.sum() * dose.grid.spacing.prod() / 1000, dose.load().reshape(inside.shape)[inside].mean()
        assert found == pytest.approx((right["volume_cc"], right["mean_gy"]), rel=0.02)


def test_arias_export(exchange, expected):
    with tarfile.open(exchange / "rt/aria_export.txz") as archive:
        archive.extractall(filter="data")
    (folder,) = Path().iterdir()
    (scan,) = (x for x in map(open_as_stored, (f"{folder}#1", f"{folder}#2")) if x.grid.shape[0] == 512)
    (structures,) = folder.glob("RS.*107989.dcm")
    for name, right in expected["aria_structure_area_mm2_summed_over_slices"].items():
        assert read_mask(f"{structures}#{name}", scan).values.sum() * scan.grid.spacing[0] ** 2 == pytest.approx(
            right, rel=0.02
        )
    for name, right in expected["aria_dose"].items():
        assert read_image(folder / name).values.max() == pytest.approx(right["max_gy"], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("liver.dcm", "liver_seg.nrrd"),
        ("sparse-labelmap-noppv.dcm", "sparse_labelmap_noppv_seg.nrrd"),
        ("23x38x3/label.seg", "23x38x3/label.nrrd"),
        ("24x38x3/two_segments_gap.dcm", "24x38x3/two_segments_gap.nrrd"),
    ],
)
def test_segmentations_of_dcmqi_and_highdicom(exchange, name, truth):
    right = open_as_stored(exchange / "seg" / truth)
    assert_array_equal(read_labels(exchange / "seg" / name, right).values, read_labels(right).values)


def test_overlapping_and_fractional_segmentations(exchange):
    image = open_as_stored(exchange / "seg/partial_overlaps-1.nrrd")
    sizes = [read_mask(f"{exchange}/seg/partial_overlaps.dcm#{number}", image).values.sum() for number in range(1, 6)]
    assert sizes == [9602, 11888, 10743, 6693, 4713]
    first = read_labels(f"{exchange}/seg/seg_image_ct_binary_overlap.dcm#first segment").values
    assert (first.shape[2], first.sum()) == (165, 64)
    assert read_image(exchange / "seg/seg_image_ct_true_fractional.dcm").values.sum() == pytest.approx(326.02, abs=0.01)


@pytest.mark.slow
def test_the_commands_of_the_manual():
    for seed, name in enumerate(("repeat_ct", "planning_ct")):
        image = phantom(seed)[0].resampled(grid_of("LPS", (27, 32, 24), (6, 6, 6), phantom(seed)[0].grid.centre))
        frame = write_scan(name, image.grid, 1000 * image.values / image.values.max())["FrameOfReferenceUID"]
    sizes = {"Body": 75, "Bladder": 30, "Rectum": 15}
    structures = {
        (n, name): circles(image.grid, (13, 15), sizes[name], range(2, 22)) for n, name in enumerate(sizes, 1)
    }
    write_structures("RS.dcm", structures, frame)
    write_dose("RD.dcm", frame)
    Path("pairs.csv").write_text("fixed,moving,fixed_label,moving_label\nplanning_ct,planning_ct,RS.dcm,RS.dcm\n")
    for line in re.findall(r"(?m)^sitreg (.*)", (ROOT / "docs/radiotherapy.md").read_text()):
        assert sitreg(*shlex.split(line), *["--preset", "fast"] * ("--output-dir" in line)) == 0, line
    assert_array_equal(np.unique(load("organs.nii.gz")), [0, 2, 3])
    assert json.loads(Path("checked/summary.json").read_text())["dice"] == 1
    apply_transforms("REG.dcm", "RD.dcm", "again.nii", reference="repeat_ct")
    assert_allclose(load("again.nii"), read_image("RD_on_repeat.dcm").values, atol=0.01)
    assert sitreg("apply", "--transform", "result", "--input", "RS_on_repeat.dcm", "--output", "wrong.nii") == 1


@pytest.mark.parametrize(
    "tags",
    [
        {"SOPClassUID": pydicom.uid.MRImageStorage, "Modality": "MR", "EchoTime": 4.5},
        {"SOPClassUID": pydicom.uid.PositronEmissionTomographyImageStorage, "Modality": "PT", "Units": "BQML"},
    ],
    ids=["MR", "PET"],
)
def test_mr_and_pet_keep_their_kind_their_values_and_how_they_were_taken(tags):
    grid = grid_of("oblique", (9, 8, 5), (2, 2, 3))
    values = np.random.default_rng(0).integers(0, 4000, grid.shape)
    write_scan("source", grid, values, RescaleSlope=37.5, RescaleIntercept=0, **tags)
    write_scan("reference", grid)
    sitk.WriteTransform(sitk.Euler3DTransform(), "same.tfm")
    apply_transforms("same.tfm", "source", "moved", reference="reference")
    written = pydicom.dcmread("moved/IM00002.dcm")
    assert {name: written.get(name) for name in tags} == tags
    by_itk = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames("moved"), sitk.sitkFloat32)
    assert_allclose(sitk.GetArrayFromImage(by_itk).T, read_image("source").values, rtol=1e-4)


def test_a_fractional_segmentation_keeps_its_fractions(exchange):
    source = exchange / "seg/seg_image_ct_true_fractional.dcm"
    shares = read_image(open_as_stored(source))
    write_scan("reference", shares.grid)
    sitk.WriteTransform(sitk.Euler3DTransform(), "same.tfm")
    apply_transforms("same.tfm", source, "moved.dcm", reference="reference")
    assert pydicom.dcmread("moved.dcm").SegmentationType == "FRACTIONAL"
    assert_allclose(read_image(open_as_stored("moved.dcm")).resampled(shares.grid).values, shares.values, atol=0.005)
