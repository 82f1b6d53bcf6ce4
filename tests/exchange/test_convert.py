"""`sitreg convert`, against the tools' own files and independent readers."""

import re
import shlex
from pathlib import Path

import nibabel as nib
import nitransforms
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from dicoms import LPS, item, numbers, write_scan
from fsl.data.image import Image
from fsl.transform import flirt, fnirt
from helpers import ROOT, affine, grid_of, save, sitreg
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose

from sitreg_monai import InputError, InputWarning, Registration, apply_transforms, convert_transforms
from sitreg_monai.geometry import Grid
from sitreg_monai.geometry.deformation import with_inverse
from sitreg_monai.geometry.fields import from_displacements
from sitreg_monai.io.transforms import open_transform
from sitreg_monai.io.transforms.fields import write_field
from sitreg_monai.io.transforms.itk import write_itk_affine

POINTS = np.random.default_rng(0).uniform(-14, 14, (20, 3))
MATRIX = affine((1.1, 0.9, 1), (12, -7, 20), (3, -2, 4))
PAIRS = [("RAS", "LAS"), ("oblique", "LPS"), ("LAS", "oblique")]
IMAGES = {"fixed": "fixed.nii", "moving": "moving.nii"}
pytestmark = pytest.mark.filterwarnings("error::sitreg_monai.InputWarning")


def bent(points):
    return apply_affine(MATRIX, points) + np.sin(points[..., [1, 2, 0]] / 12)


def mapped(path, points=POINTS):
    return open_transform(path).deformation.map_points(points)


def by_itk(path, points=POINTS):
    is_image = str(path).endswith((".nii", ".nii.gz", ".mha", ".nrrd"))
    transform = (
        sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
        if is_image
        else sitk.ReadTransform(path)
    )
    return np.array([transform.TransformPoint(point) for point in np.multiply(points, LPS)]) * LPS


@pytest.fixture(params=PAIRS, ids="-".join)
def grids(request):
    fixed = grid_of(request.param[0], (30, 26, 22), (2, 2.3, 2.8), (1, -2, 2))
    moving = grid_of(request.param[1], (32, 34, 27), (2.4, 2.1, 3), (4, -1, 3))
    for name, grid in zip(IMAGES.values(), (fixed, moving), strict=True):
        save(name, np.zeros(grid.shape, "u1"), grid.affine)
    write_itk_affine(Path("linear.mat"), MATRIX)
    write_field(Path("field.nii"), bent(fixed.positions()) - fixed.positions(), fixed)
    return fixed, moving


@pytest.mark.usefixtures("grids")
def test_a_matrix_goes_to_each_tool_and_back():
    for to, name in (("fsl", "flirt.mat"), ("afni", "a.aff12.1D"), ("lta", "a.lta")):
        convert_transforms("linear.mat", name, to=to, **IMAGES)
        convert_transforms(name, f"{to}.tfm", to="itk", tool=None if to == "lta" else to, **IMAGES)
        assert_allclose(by_itk(f"{to}.tfm"), apply_affine(MATRIX, POINTS), atol=1e-3)
    of_fsl = flirt.fromFlirt(flirt.readFlirt("flirt.mat"), Image("moving.nii"), Image("fixed.nii"), "world", "world")
    assert_allclose(np.linalg.inv(of_fsl), MATRIX, atol=1e-3)
    for name, kind in (("a.aff12.1D", "afni"), ("a.lta", "fs")):
        read = nitransforms.linear.load(name, kind, reference=nib.load("fixed.nii"), moving=nib.load("moving.nii"))
        assert_allclose(np.squeeze(read.matrix), MATRIX, atol=1e-3)
    source = nitransforms.io.lta.FSLinearTransformArray.from_filename("a.lta")["xforms"][0]["src"]
    assert_allclose(nitransforms.io.lta.VolumeGeometry(source).as_affine(), nib.load("moving.nii").affine, atol=1e-3)


def test_a_field_goes_to_fsl_and_back(grids):
    convert_transforms("field.nii", "warp.nii.gz", to="fsl", **IMAGES)
    in_world = fnirt.fromFnirt(
        fnirt.readFnirt("warp.nii.gz", Image("moving.nii"), Image("fixed.nii")), "world", "world"
    )
    voxels = grids[0].to_world(grids[0].some_voxels(4))
    assert_allclose(in_world.transform(voxels), bent(voxels), atol=1e-3)
    convert_transforms("warp.nii.gz", "back.nii", to="itk", **IMAGES)
    assert_allclose(by_itk("back.nii"), bent(POINTS), atol=0.05)
    with pytest.raises(InputError, match="swapped"):
        convert_transforms("warp.nii.gz", "wrong.nii", to="itk", fixed="moving.nii", moving="fixed.nii")


@pytest.mark.usefixtures("grids")
def test_a_chain_is_merged_and_inverted():
    second = affine(degrees=(3, 4, -5), origin=(1, 2, -1))
    write_itk_affine(Path("second.h5"), second)
    convert_transforms(["linear.mat", "second.h5"], "both.txt", to="itk")
    assert_allclose(by_itk("both.txt"), apply_affine(MATRIX @ second, POINTS), atol=1e-6)
    convert_transforms(["field.nii", "second.h5"], "both.h5", to="itk", fixed="fixed.nii")
    ends = bent(apply_affine(second, POINTS))
    assert_allclose(by_itk("both.h5"), ends, atol=0.05)
    convert_transforms(["field.nii", "second.h5"], "back.nii", to="itk", inverse=True, **IMAGES)
    assert_allclose(by_itk("back.nii", ends), POINTS, atol=0.05)


@pytest.mark.parametrize("grids", PAIRS[1:2], indirect=True)
@pytest.mark.parametrize("suffix", [".mha", ".nrrd", ".nii.gz"])
def test_an_ending_of_an_image_asks_for_a_field(grids, suffix):
    assert sitreg(*f"convert --transform linear.mat --fixed fixed.nii --to itk --output a{suffix}".split()) == 0
    assert_allclose(by_itk(f"a{suffix}"), apply_affine(MATRIX, POINTS), atol=1e-3)


def test_registration_objects_keep_to_the_standards_formulas(grids):
    fixed, moving = (write_scan(name, grid) for name, grid in zip(IMAGES, grids, strict=True))
    for source in ("linear.mat", "field.nii"):
        convert_transforms(source, f"{source}.dcm", to="dicom", fixed="fixed", moving="moving")
        assert_allclose(mapped(f"{source}.dcm"), mapped(source), atol=0.05)
    rigid, deformable = pydicom.dcmread("linear.mat.dcm"), pydicom.dcmread("field.nii.dcm")
    for tags in (rigid, deformable):
        assert [tags[x].value for x in ("PatientName", "FrameOfReferenceUID")] == [
            "Müller^fixed",
            fixed["FrameOfReferenceUID"],
        ]
    (entry,) = (x for x in rigid.RegistrationSequence if x.FrameOfReferenceUID == moving["FrameOfReferenceUID"])
    to_fixed = np.reshape(
        entry.MatrixRegistrationSequence[0].MatrixSequence[0].FrameOfReferenceTransformationMatrix, (4, 4)
    )
    assert_allclose(apply_affine(to_fixed, apply_affine(MATRIX, POINTS) * LPS), POINTS * LPS, atol=1e-4)
    field = deformable.DeformableRegistrationSequence[0].DeformableRegistrationGridSequence[0]
    row, column = np.reshape(field.ImageOrientationPatient, (2, 3))
    place = field.ImagePositionPatient + np.multiply([3, 5, 7], field.GridResolution) @ [
        row,
        column,
        np.cross(row, column),
    ]
    vector = np.frombuffer(field.VectorGridData, "<f4").reshape(*field.GridDimensions[::-1], 3)[7, 5, 3]
    assert_allclose((place + vector) * LPS, bent(place * LPS), atol=1e-3)


def matrix_item(matrix):
    return item(FrameOfReferenceTransformationMatrix=numbers(matrix))


def test_a_deformable_object_has_matrices_before_and_after_and_may_have_holes():
    before, after = affine(degrees=(0, 20, 5), origin=(1, 2, 3)), affine(degrees=(9, 0, 0), origin=(-4, 0, 2))
    vectors = np.tile(np.float32([1, -2, 3]), (4, 3, 2, 1))
    vectors[0, 0, 0] = np.nan
    field = item(
        ImagePositionPatient=[-9, -9, -9], ImageOrientationPatient=[1, 0, 0, 0, 1, 0], GridDimensions=[2, 3, 4]
    )
    field.update({"GridResolution": [9.0, 9, 9], "VectorGridData": vectors.tobytes()})
    entry = item(SourceFrameOfReferenceUID="1.2", DeformableRegistrationGridSequence=[field])
    entry.PreDeformationMatrixRegistrationSequence = [matrix_item(before)]
    entry.PostDeformationMatrixRegistrationSequence = [matrix_item(after)]
    tags = item(
        SOPClassUID=pydicom.uid.DeformableSpatialRegistrationStorage, SOPInstanceUID="1.3", FrameOfReferenceUID="1.1"
    )
    tags.DeformableRegistrationSequence = [item(SourceFrameOfReferenceUID="1.1"), entry]
    tags.save_as("reg", implicit_vr=True, enforce_file_format=True)
    Path("hole.csv").write_text("l,p,s\n-8,-8,-8\n")
    with pytest.raises(InputError, match="1 of its points lie where the transform is not defined"):
        apply_transforms("reg", "hole.csv", "out.csv", inverse=True)
    assert_allclose(
        mapped("reg") * LPS, apply_affine(after, apply_affine(before, POINTS * LPS) + vectors[-1, -1, -1]), atol=1e-4
    )


def test_the_matrices_of_a_rigid_object_are_applied_in_their_order():
    first, second, own = MATRIX, affine(origin=(5, 0, 0)), affine(degrees=(0, 0, 30))
    tags = item(SOPClassUID=pydicom.uid.SpatialRegistrationStorage, SOPInstanceUID="1.3", FrameOfReferenceUID="1.1")
    tags.RegistrationSequence = [
        item(
            FrameOfReferenceUID=frame,
            MatrixRegistrationSequence=[item(MatrixSequence=list(map(matrix_item, matrices)))],
        )
        for frame, matrices in (("1.2", (first, second)), ("1.1", (own,)))
    ]
    tags.save_as("reg", implicit_vr=True, enforce_file_format=True)
    assert_allclose(apply_affine(second @ first, mapped("reg") * LPS), apply_affine(own, POINTS * LPS), atol=1e-5)


def test_flirts_and_fnirts_own_files(exchange, expected):
    folder, right = exchange / "fsl", expected["fsl"]
    images = {"fixed": folder / "ref.nii.gz", "moving": folder / "src.nii.gz"}
    convert_transforms(folder / "src2ref.mat", "a.mat", to="itk", tool="fsl", **images)
    assert_allclose(open_transform("a.mat").deformation.matrix, right["ref_ras_to_src_ras"], atol=1e-4)
    convert_transforms("a.mat", "back.mat", to="fsl", **images)
    assert_allclose(np.loadtxt("back.mat"), np.loadtxt(folder / "src2ref.mat"), atol=1e-4)
    for name in ("displacementfield.nii.gz", "coefficientfield.nii.gz"):
        convert_transforms(folder / name, name, to="itk", tool="fsl", **images)
        assert_allclose(by_itk(name, right["ref_points_ras"]), right["src_points_ras_through_field"], atol=1e-3)
    nib.save(nib.load(images["fixed"]).slicer[::-1], "mirrored.nii")
    convert_transforms(folder / name, "same.nii", to="itk", **images | {"fixed": "mirrored.nii"})
    assert_allclose(by_itk("same.nii", right["ref_points_ras"]), right["src_points_ras_through_field"], atol=1e-3)


@pytest.mark.parametrize("anatomy", ["fsnative", "scanner"])
def test_freesurfers_own_files(exchange, expected, anatomy):
    stem = f"{exchange}/freesurfer/from-{anatomy}_to-bold_mode-image"
    for end in (".lta", "_type-ras2ras.lta", ".tfm"):
        right = expected[f"freesurfer_{anatomy}"]["anatomy_ras_to_bold_ras"]
        assert_allclose(open_transform(stem + end).deformation.matrix, right, atol=1e-3)
    convert_transforms(f"{stem}.lta", "a.mat", to="fsl")
    assert_allclose(np.loadtxt("a.mat"), np.loadtxt(f"{stem}.fsl"), atol=1e-3)


@pytest.mark.parametrize("kind", ["plumb", "oblique"])
def test_afnis_own_files(exchange, expected, kind):
    stem = f"{exchange}/afni/{kind}"
    images = {"fixed": f"{stem}_base.nii.gz", "moving": f"{stem}_source.nii.gz"}
    convert_transforms(f"{stem}.aff12.1D", "a.tfm", to="itk", **images)
    assert_allclose(
        open_transform("a.tfm").deformation.matrix, expected[f"afni_{kind}"]["base_ras_to_source_ras"], atol=1e-3
    )
    convert_transforms("a.tfm", "back.1D", to="afni", **images)
    assert_allclose(np.loadtxt("back.1D"), np.loadtxt(f"{stem}.aff12.1D"), atol=1e-4)
    convert_transforms(
        exchange / "afni/sub-1001_T1w_to_mni.inv.aff12.1D", "undone.1D", to="afni", inverse=True, **images
    )
    assert_allclose(np.loadtxt("undone.1D"), np.loadtxt(exchange / "afni/sub-1001_T1w_to_mni.aff12.1D"), atol=1e-3)


def test_registration_objects_of_plastimatch_and_aria(exchange, expected):
    for kind in ("rigid", "deformable"):
        right = expected[f"reg_{kind}"]
        assert_allclose(
            mapped(exchange / f"reg/{kind}.dcm", [right["fixed_lps"] * LPS])[0] * LPS, right["moving_lps"], atol=0.05
        )
    assert_allclose(mapped(exchange / "reg/aria_rigid.dcm"), POINTS)


@pytest.mark.parametrize("grids", PAIRS[1:2], indirect=True)
def test_a_refusal_gives_the_command_that_works(grids, capsys):
    np.savetxt("my matrix.txt", MATRIX)
    assert sitreg("apply", "--transform", "my matrix.txt", "--input", "moving.nii", "--output", "out.nii") == 1
    command = capsys.readouterr().err.partition("first: sitreg ")[2].replace("{fsl,afni,greedy}", "greedy")
    assert sitreg(*shlex.split(command.replace("FIXED", "fixed.nii").replace("MOVING", "moving.nii"))) == 0
    assert_allclose(by_itk("transform.mat"), apply_affine(MATRIX, POINTS), atol=1e-6)
    for source, options, cause in (
        ("my matrix.txt", {"to": "itk"}, "say what wrote it"),
        ("my matrix.txt", {"to": "itk", "tool": "fsl"}, "depends on the grids"),
        ("linear.mat", {"to": "itk", "tool": "fsl"}, "no effect"),
        ("linear.mat", {"to": "lta"}, "--fixed: is needed"),
        ("field.nii", {"to": "afni", **IMAGES}, "not linear"),
        ("field.nii", {"to": "itk"}, "cannot hold"),
        ("linear.mat", {"to": "dicom", **IMAGES}, "not a DICOM scan"),
    ):
        with pytest.raises(InputError, match=cause):
            convert_transforms(source, "no.mat", **options)
    with pytest.raises(InputError, match="never replaced"):
        convert_transforms("linear.mat", "linear.mat", to="itk", inverse=True, overwrite=True)


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_any_field_that_does_not_fold_is_inverted(seed, n):
    random = np.random.default_rng(seed)
    linear = np.linalg.qr(random.normal(size=(n, n)))[0] * random.uniform(0.4, 2.5, n)
    grid = Grid((12, 14, 10)[:n], np.diag([2, -3, 2.5][:n] + [1]))
    places = grid.positions()
    field = from_displacements((places + 2 * np.sin(np.roll(places, 1, -1) / 4)) @ linear.T - places, grid)
    points = grid.to_world(random.uniform(2, 7, (30, n)))
    assert_allclose(with_inverse(field, "a").inverse().map_points(field.map_points(points)), points, atol=1e-3)


def test_a_field_that_folds_is_inverted_with_a_warning():
    grid = grid_of("RAS", (20, 20, 20), (2, 2, 2))
    folded = with_inverse(from_displacements(6 * np.sin(grid.positions() / 3) * [1, 0, 0], grid), "a.nii")
    with pytest.warns(InputWarning) as said:
        folded.inverse().map_points(grid.positions().reshape(-1, 3))
    assert [str(x.message)[:16] for x in said] == ["a.nii: folds in ", "a.nii: has no in"]


@pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")
def test_a_registration_goes_on_from_a_field_without_an_inverse(flat):
    image = nib.load("b.nii.gz")
    far = affine(degrees=(0, 0, 70), origin=(400, -300, 0))
    save("far.nii.gz", image.get_fdata(), far @ image.affine)
    grid = Grid.from_3d(image.shape, nib.load("a.nii.gz").affine)
    plane = far[[0, 1, 3]][:, [0, 1, 3]]
    write_field(Path("start.nii"), apply_affine(plane, grid.positions()) - grid.positions(), grid)
    pair = "--fixed", "a.nii.gz", "--moving", "far.nii.gz", "--fixed-label", "a_label.nii.gz"
    assert sitreg("register", *pair, "--initial", "start.nii", "--output-dir", "out") == 0
    result, points = Registration.load("out"), POINTS[:, :2] + grid.centre
    assert result.verdict == "good"
    assert_allclose(result.apply_to_points(result.apply_to_points(points, inverse=True)), points, atol=1e-3)


def test_the_commands_of_the_manual(oblique):
    for name in ("result", "fixed.nii.gz", "moving.nii.gz"):
        Path(name).symlink_to(oblique / name)
    np.savetxt("flirt.mat", MATRIX)
    nib.save(nib.concat_images(["fixed.nii.gz"] * 2), "bold.nii.gz")
    for line in re.findall(r"(?m)^sitreg (.*)", (ROOT / "docs/convert.md").read_text()):
        assert sitreg(*line.split()) == 0, line
    assert_allclose(mapped("back.tfm", mapped("start.mat", mapped("result/affine.mat"))), POINTS, atol=1e-6)
