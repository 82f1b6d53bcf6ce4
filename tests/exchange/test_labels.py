"""Label maps are moved as labels without being asked, and images of whole numbers are not."""

import json
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from dicoms import write_scan
from helpers import affine, grid_of, load, save, sitreg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.spatial import KDTree

from sitreg_monai import InputError, Registration, apply_transforms, build_template
from sitreg_monai.geometry import Deformation
from sitreg_monai.io.images import read_image
from sitreg_monai.io.images.labels import are_labels
from sitreg_monai.io.transforms.itk import write_itk_affine
from sitreg_monai.training.phantoms import phantom

IMAGE, LABELS = phantom(1)
RANDOM = np.random.default_rng(0)
RADIUS = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0)
SHIFT = affine(origin=(1.3, -0.7, 0.9))


@pytest.fixture(autouse=True)
def shift(inside):
    write_itk_affine(Path("shift.tfm"), SHIFT)
    write_itk_affine(Path("flat.tfm"), SHIFT[[0, 1, 3]][:, [0, 1, 3]])


@given(st.integers(0, 999), st.integers(2, 300), st.sampled_from([(60, 70), (30, 32, 28)]), st.sampled_from("Bhf"))
def test_any_parcellation_is_labels(seed, count, shape, dtype):
    random = np.random.default_rng(seed)
    voxels = np.moveaxis(np.indices(shape), 0, -1)
    cells = KDTree(random.uniform(0, shape, (count, len(shape)))).query(voxels)[1]
    assert are_labels(cells.astype(dtype))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (RADIUS < 9, True),
        ((RADIUS // 3).clip(max=7), True),
        (np.pad(np.eye(20) * np.arange(20), 3), True),
        (np.where(RADIUS < 9, 3, -1), True),
        (LABELS.values + np.where(LABELS.values > 3, 0.5, 0), False),
        (np.round(255 * IMAGE.values / IMAGE.values.max()), False),
        (np.round(40 * np.exp(-np.square(RADIUS / 25))), False),
        (np.indices((6, 5))[0], False),
        (RANDOM.poisson(0.5 + 2 * (RADIUS < 12)), False),
        (np.kron(RANDOM.integers(0, 255, (20, 20, 20)), np.ones((2, 2, 2))), False),
        (np.where(RADIUS < 9, 40, -1000), False),
    ],
    ids=[
        "mask",
        "layers",
        "points",
        "ignored",
        "halves",
        "bytes",
        "smooth",
        "ramp",
        "counts",
        "enlarged",
        "hounsfield",
    ],
)
def test_what_plainly_is_labels(values, expected):
    assert are_labels(values.astype("f4")) is expected


@pytest.mark.parametrize(
    ("image", "labels"),
    [
        ("brain/images/1008.nii.gz", "brain/labels/1008.nii.gz"),
        ("formats/T1.mgz", "formats/aseg.mgz"),
        ("abdomen_ct/images/0.nii.gz", "abdomen_ct/labels/0.nii.gz"),
        ("chest_xray_2d/images/0001.nii.gz", "chest_xray_2d/labels/0001.nii.gz"),
        ("retina_2d/images/101_a.nii.gz", "mouse_brain/labels/1.nii.gz"),
    ],
)
def test_real_scans_are_told_from_their_labels(data, image, labels):
    assert [are_labels(read_image(data / name).values) for name in (image, labels)] == [False, True]


@pytest.mark.parametrize("channels", [1, 2])
def test_labels_are_copied_unless_blending_is_asked_for(channels):
    source = save("in.nii", np.squeeze(np.stack([LABELS.values] * channels, -1)), LABELS.grid.affine)
    apply_transforms("shift.tfm", source, "found.nii", reference=source)
    apply_transforms("shift.tfm", source, "told.nii", reference=source, interpolation="nearest")
    assert_array_equal(load("found.nii"), load("told.nii"))
    in_python = Registration(Deformation.from_matrix(SHIFT), LABELS.grid, LABELS.grid).apply(source)
    assert_array_equal(in_python[0], load("told.nii").reshape(*LABELS.grid.shape, -1)[..., 0])
    apply_transforms("shift.tfm", source, "blended.nii", reference=source, interpolation="linear")
    assert (load("blended.nii") % 1).any()


@pytest.mark.parametrize(("name", "intent"), [("in.nii", "label"), ("sub-1_dseg.nii", "none")])
def test_declared_labels_are_copied_however_they_look(name, intent):
    image = nib.Nifti1Image(RANDOM.integers(0, 99, (9, 9, 9)).astype("u1"), np.eye(4))
    image.header.set_intent(intent)
    nib.save(image, name)
    apply_transforms("shift.tfm", name, "out.nii", reference=name)
    assert_array_equal(load("out.nii")[:-1, 1:, :-1], load(name)[1:, :-1, 1:])
    assert nib.load("out.nii").header.get_intent()[0] == intent
    with pytest.raises(InputError, match="is a label map; expected one of nearest and label"):
        apply_transforms("shift.tfm", name, "never.nii", reference=name, interpolation="linear")


@pytest.mark.parametrize("mode", ["P", "RGB"])
def test_a_painted_picture_keeps_its_colours(mode):
    picture = Image.fromarray(phantom(1, 2)[1].values.astype("u1"))
    picture.putpalette(RANDOM.integers(0, 256, 21).astype("u1").tobytes())
    picture.convert(mode).save("in.png")
    apply_transforms("flat.tfm", "in.png", "out.png", reference="in.png")
    moved = Image.open("out.png")
    assert moved.mode == mode
    assert_array_equal(np.array(moved.convert("RGB"))[:-1, 1:], np.array(picture.convert("RGB"))[1:, :-1])


def write_segments(path, layers, names):
    """As 3D Slicer does. ``names`` are by layer and value."""
    steps = np.vstack([[np.nan] * 3, np.eye(3)])
    fields = {"space": "left-posterior-superior", "space directions": steps, "space origin": np.zeros(3)}
    fields["kinds"] = ["list", "domain", "domain", "domain"]
    for index, ((layer, value), name) in enumerate(names.items()):
        facts = {"Name": name, "Layer": layer, "LabelValue": value, "Color": "1 0.2 0", "Extent": "1 2 1 2 1 2"}
        fields |= {f"Segment{index}_{key}": str(fact) for key, fact in (facts | {"Tags": "Kind:x|"}).items()}
    nrrd.write(path, np.array(layers, "u1"), fields)
    Path(path).write_bytes(Path(path).read_bytes().replace(b":=Oedem", ":=Ödem".encode()))
    return path


def test_slicers_segments_keep_their_names_colours_and_overlaps():
    layers = RADIUS < 12, RADIUS < 6
    write_segments("in.seg.nrrd", layers, {(0, 1): "Oedem", (1, 1): "Core"})
    small = save("small.nii", np.zeros((30, 32, 34), "u1"), affine((-1, -1, 1)))
    apply_transforms("shift.tfm", "in.seg.nrrd", "out.seg.nrrd", reference=small)
    moved = sitk.ReadImage("out.seg.nrrd")
    facts = [moved.GetMetaData(f"Segment0_{key}") for key in ("Name", "Color", "Tags", "Extent")]
    assert facts == ["Ödem", "1 0.2 0", "Kind:x|", "0 29 0 31 0 33"]
    assert_array_equal(sitk.GetArrayFromImage(moved).T, np.roll(layers, (1, -1, -1), (1, 2, 3))[:, :30, :32, :34])

    write_scan("ct", grid_of("LPS", (20, 20, 20), (2, 2, 2), (-20, -20, 20)))
    apply_transforms("shift.tfm", "in.seg.nrrd", "seg.dcm", reference="ct")
    assert [x.SegmentLabel for x in pydicom.dcmread("seg.dcm").SegmentSequence] == ["Ödem", "Core"]
    apply_transforms("shift.tfm", "seg.dcm", "back.seg.nrrd", reference="ct")
    assert_allclose(
        np.array(nrrd.read_header("back.seg.nrrd")["Segment1_Color"].split(), float), [1, 0.2, 0], atol=0.01
    )


def test_segments_with_other_numbers_are_matched_by_name_or_refused():
    halves = (RADIUS < 12) * (1 + (np.indices(RADIUS.shape)[0] > 19))
    write_segments("a.seg.nrrd", [halves], {(0, 1): "Left", (0, 2): "Right"})
    write_segments("b.seg.nrrd", [(3 - halves) % 3], {(0, 2): "left", (0, 1): "right"})
    scan = save("scan.nii", np.cos(RADIUS) * (RADIUS < 15) + halves, affine((-1, -1, 1)))
    pair = "--fixed", scan, "--moving", scan, "--fixed-label", "a.seg.nrrd", "--moving-label", "b.seg.nrrd"
    assert sitreg("register", *pair, "--linear-only", "--prealign", "none", "--output-dir", "out") == 0
    assert json.loads(Path("out/metrics.json").read_text())["dice"] == 1
    with pytest.raises(InputError, match=r"b\.seg\.nrrd: gives 'left' another number than a\.seg\.nrrd"):
        build_template([{"id": x, "image": scan, "label": f"{x}.seg.nrrd"} for x in "ab"])
