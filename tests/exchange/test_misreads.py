"""Files that are easily taken for something else, each with its right value."""

import sys
import warnings
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from dicoms import LPS, item, numbers, write_scan
from helpers import affine, grid_of, load, run, save, sitreg, smooth
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal

from sitreg_monai import InputError, InputWarning, Registration, apply_transforms
from sitreg_monai.geometry import Deformation
from sitreg_monai.io.images import open_as_stored, read_image, read_labels
from sitreg_monai.io.points import read_points
from sitreg_monai.io.transforms import open_transform
from sitreg_monai.io.transforms.itk import write_itk_affine

GRID = grid_of("oblique", (20, 22, 18), (2, -2.5, 3))
POINTS = np.random.default_rng(0).uniform(-9, 9, (12, 3))
MATRIX = affine(degrees=(10, -20, 35), origin=(2, -1, 3))
pytestmark = pytest.mark.filterwarnings("error::sitreg_monai.InputWarning")


def mapped(path, points=POINTS):
    return open_transform(path).deformation.map_points(points)


def itk_text(path, *records):
    blocks = (
        f"Transform: {kind}_double_3_3\nParameters: {' '.join(numbers(x))}\nFixedParameters: {' '.join(numbers(y))}\n"
        for kind, x, y in records
    )
    Path(path).write_text("#Insight Transform File V1.0\n" + "".join(blocks))
    return path


@pytest.mark.parametrize(
    "transform",
    [
        sitk.Euler3DTransform((1, 2, 3), 0.3, -0.2, 0.5, (4, 5, 6)),
        sitk.VersorRigid3DTransform((1, 2, -1), 0.7, (4, 5, 6), (1, 2, 3)),
        sitk.Similarity3DTransform(1.3, (1, 2, -1), 0.7, (4, 5, 6), (1, 2, 3)),
        sitk.Euler2DTransform((1, 2), 0.4, (4, 5)),
        sitk.Similarity2DTransform(0.8, 0.4, (4, 5), (1, 2)),
        sitk.ScaleTransform(3, (1.2, 0.7, 2)),
        sitk.ScaleVersor3DTransform((1.2, 0.7, 2), (1, 2, -1), 0.7, (4, 5, 6), (1, 2, 3)),
    ],
    ids=lambda transform: transform.GetName(),
)
def test_itks_linear_kinds(transform):
    n = transform.GetDimension()
    for _ in range(2):
        sitk.WriteTransform(transform, "a.tfm")
        right = [transform.TransformPoint(point) for point in (POINTS * LPS)[:, :n]]
        assert_allclose(mapped("a.tfm", POINTS[:, :n]) * LPS[:n], right, atol=1e-6)
        getattr(transform, "SetComputeZYX", bool)(True)


@pytest.mark.slow
def test_a_matrix_is_read_without_loading_itk():
    for name in ("a.mat", "a.tfm", "a.h5"):
        write_itk_affine(Path(name), MATRIX)
    code = "import sys, sitreg_monai.io.transforms as t; [*map(t.open_transform, sys.argv[1:])]"
    code += "; assert 'itk' not in sys.modules"
    assert run([sys.executable, "-c", code, "a.mat", "a.tfm", "a.h5"], cwd=".", check=False).returncode == 0


@pytest.mark.parametrize("name", ["a.tfm", "a.mat"])
def test_a_cut_transform_is_never_another_one(name):
    transform = sitk.AffineTransform(MATRIX[:3, :3].ravel(), (4, 5, 6), (1, 2, 3))
    sitk.WriteTransform(transform, name)
    content = Path(name).read_bytes()
    for length in range(0, len(content) - 1, 3):
        Path(name).write_bytes(content[:length])
        with pytest.raises(InputError, match=name):
            open_transform(name)


def test_slicers_thin_plates_and_inverted_transforms():
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonTransforms import vtkThinPlateSplineTransform

    sources = 2 * np.random.default_rng(1).uniform(-9, 9, (9, 3))
    targets = apply_affine(MATRIX, sources) + np.sin(sources)
    ends = [vtkPoints(data=numpy_to_vtk(x, deep=True)) for x in (sources, targets)]
    spline = vtkThinPlateSplineTransform(source_landmarks=ends[0], target_landmarks=ends[1])
    spline.SetBasisToR()
    right = np.array([spline.TransformDoublePoint(point) for point in POINTS])
    assert_allclose(
        mapped(itk_text("a.tfm", ("ThinPlateSplineKernelTransform", sources * LPS, targets * LPS))), right, atol=1e-6
    )
    back = open_transform(itk_text("b.tfm", ("InverseThinPlateSplineKernelTransform", sources * LPS, targets * LPS)))
    assert_allclose(back.deformation.map_points(right), POINTS, atol=1e-3)
    Registration(back.deformation, GRID, GRID).save("kept.npz")
    assert_allclose(mapped("kept.npz", right), POINTS, atol=1e-3)


def test_inverted_and_old_splines(monkeypatch):
    monkeypatch.setattr("sitreg_monai.io.transforms.itk._SPLINE_SAMPLES", 1e6)
    spline = sitk.BSplineTransform(3)
    spline.SetFixedParameters([6, 7, 6, -30, -35, -30, 12, 12, 12, *np.eye(3).ravel()])
    spline.SetParameters(np.random.default_rng(0).normal(0, 2, spline.GetNumberOfParameters()))
    parameters = spline.GetParameters(), spline.GetFixedParameters()
    right = np.array([spline.TransformPoint(point) for point in POINTS * LPS])
    assert_allclose(mapped(itk_text("a.tfm", ("InverseBSplineTransform", *parameters)), right * LPS), POINTS, atol=0.02)
    bulk = "AffineTransform", np.append(MATRIX[:3, :3], MATRIX[:3, 3]), [0, 0, 0]
    added = right - POINTS * LPS + apply_affine(MATRIX, POINTS * LPS)
    assert_allclose(
        mapped(itk_text("b.tfm", ("BSplineDeformableTransform", *parameters), bulk)) * LPS, added, atol=0.02
    )


@pytest.mark.parametrize(("name", "description"), [("y_scan.nii", "Deformation"), ("renamed.nii", "")])
def test_spms_fields_hold_positions(name, description):
    image = nib.Nifti1Image(
        apply_affine(MATRIX if description else affine(degrees=(9, 0, 9)), GRID.positions())[:, :, :, None], GRID.affine
    )
    image.header["descrip"] = description
    nib.save(image, name)
    assert_allclose(mapped(name), apply_affine(MATRIX if description else affine(degrees=(9, 0, 9)), POINTS), atol=1e-3)


def test_slicers_modeling_field_leads_the_other_way():
    fields = {
        "space": "right-anterior-superior",
        "space origin": GRID.affine[:3, 3],
        "kinds": ["vector", *["domain"] * 3],
    }
    fields |= {
        "space directions": np.vstack([[np.nan] * 3, GRID.affine[:3, :3].T]),
        "displacement field type": "modeling",
    }
    nrrd.write("a.nrrd", np.moveaxis(apply_affine(MATRIX, GRID.positions()) - GRID.positions(), -1, 0), fields)
    assert_allclose(mapped("a.nrrd", apply_affine(MATRIX, POINTS)), POINTS, atol=1e-3)
    assert open_transform("a.nrrd").moving.matches(GRID)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("talairach.xfm", b"MNI Transform File\n", "an MNI transform"),
        ("talairach.m3z", b"\x1f\x8b\0", "FreeSurfer's morph"),
        ("TransformParameters.0.txt", b'(Transform "EulerTransform")', "elastix's parameter file"),
        ("a_sn.mat", b"MATLAB 5.0\0", "MATLAB's own variables"),
        ("a.aff12.1D", b"1 0 0 0 0 1 0 0 0 0 1 0\n" * 2, "as for a time series"),
        (
            "a.tfm",
            b"#Insight Transform File\nTransform: ElasticBodyTransform_double_3_3\nParameters: 1\nFixedParameters:\n",
            "holds a ElasticBody",
        ),
    ],
)
def test_a_sound_transform_that_is_not_read_is_named(name, content, kind):
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match=kind) as refusal:
        open_transform(name)
    assert "damaged" not in str(refusal.value)


def test_a_sound_file_that_is_no_image_is_named():
    item(SOPClassUID=pydicom.uid.RTPlanStorage, SOPInstanceUID="1.2").save_as(
        "RP.dcm", implicit_vr=True, enforce_file_format=True
    )
    Path("a.mnc").write_bytes(b"CDF")
    for name, kind in (("RP.dcm", "of the kind RT Plan, which holds no image"), ("a.mnc", "a MINC image")):
        with pytest.raises(InputError, match=kind):
            read_image(name)


def test_a_chain_whose_grids_meet_only_in_the_other_order_is_refused():
    grids = [grid_of("RAS", (8 + i, 9, 10), (4, 4, 4)) for i in range(3)]
    for name, moving, fixed in (("first", *grids[:2]), ("second", *grids[1:])):
        Registration(Deformation.from_matrix(MATRIX), fixed, moving).save(f"{name}.npz")
    Path("a.csv").write_text("r,a,s\n1,2,3\n")
    apply_transforms(["first.npz", "second.npz"], "a.csv", "b.csv")
    with pytest.raises(InputError, match="meet only in the other order"):
        apply_transforms(["second.npz", "first.npz"], "a.csv", "c.csv")


@pytest.mark.parametrize("output", ["out.nii", "out.mgz"])
def test_each_volume_of_a_series_has_its_own_background(output):
    blob = np.exp(-np.square(GRID.positions()).sum(axis=-1) / 60)
    corner = np.zeros(GRID.shape)
    corner[0, 0, 0] = 0.5
    save("a.nii", np.stack([corner, 1 - blob, blob, 500 * blob - 1000], -1).astype("f4"), GRID.affine)
    write_itk_affine(Path("t.mat"), affine(origin=GRID.affine[:3, :3] @ [5, 0, 0]))
    apply_transforms("t.mat", "a.nii", output, reference="a.nii")
    assert_allclose(load(output)[-1, 0, 0], [0, 1, 0, -1000], atol=0.1)


@pytest.mark.parametrize(("start", "end"), [("RAS", "LAS"), ("LAS", "oblique"), ("oblique", "LPS")])
def test_diffusion_directions_turn_with_their_series(start, end):
    def in_world(table, grid):
        return grid.direction @ (np.loadtxt(table) * [[-np.sign(np.linalg.det(grid.affine))], [1], [1]])

    source, target = (grid_of(x, (9, 10, 11), (3, 4, 5)) for x in (start, end))
    save("dwi.nii.gz", smooth(4, source.shape)[0].movedim(0, -1).numpy(), source.affine)
    np.savetxt("dwi.bvec", [[0, 1, 0, 0.6], [0, 0, 0.8, 0], [0, 0, 0.6, -0.8]])
    Path("dwi.bval").write_text("0 1000 1000 1000\n")
    write_itk_affine(Path("t.mat"), MATRIX @ np.diag([1.2, 1.2, 1.2, 1]))
    apply_transforms(
        "t.mat", "dwi.nii.gz", "out.nii.gz", reference=save("t1.nii", np.zeros(target.shape), target.affine)
    )
    assert_allclose(MATRIX[:3, :3] @ in_world("out.bvec", target), in_world("dwi.bvec", source), atol=1e-5)
    assert Path("out.bval").read_text() == "0 1000 1000 1000\n"


@pytest.mark.parametrize("image_type", ["LOCALIZER", "OTHER"])
def test_a_localizer_is_left_out_of_its_series(image_type):
    shared = write_scan("ct", GRID, GRID.positions()[..., 0])
    write_scan(
        "scout",
        grid_of("LAS", (9, 9, 2), (1, 1, 1)),
        heights=[0],
        ImageType=["ORIGINAL", "PRIMARY", image_type],
        SeriesInstanceUID=shared["SeriesInstanceUID"],
    )
    next(Path("scout").iterdir()).rename("ct/scout")
    with pytest.warns(InputWarning, match="scout: is left out"):
        assert read_image("ct").grid.matches(GRID)


def test_a_scan_whose_spacing_changes_is_resampled():
    heights = np.array([0, 1, 2, 3, 4.5, 6.5, 8.5, 11])
    write_scan("ct", GRID, np.broadcast_to(20 * heights, (*GRID.shape[:2], 8)), heights)
    with pytest.warns(InputWarning, match="resampled to 2.5 mm"):
        volume, labels = read_image("ct"), read_labels("ct")
    assert_allclose(volume.grid.affine, GRID.affine, atol=1e-4)
    assert_allclose(volume.values[3, 4], 20 * np.arange(12), atol=1e-3)
    assert set(labels.values.ravel()) == set(20 * heights)


@pytest.mark.parametrize("is_implicit", [False, True])
def test_united_imagings_mosaic_is_a_volume(is_implicit):
    slices = np.random.default_rng(0).integers(0, 999, (6, 4, 5)).astype("u2")
    tags = item(
        SOPClassUID=pydicom.uid.MRImageStorage, ImageType=["ORIGINAL", "PRIMARY", "M", "VFRAME"], PixelSpacing=[2, 3]
    )
    tags.set_pixel_data(np.block([[*slices[:3]], [*slices[3:]]]), "MONOCHROME2", 16)
    tags.file_meta.TransferSyntaxUID = (
        pydicom.uid.ImplicitVRLittleEndian if is_implicit else pydicom.uid.ExplicitVRLittleEndian
    )
    tags.private_block(0x0065, "Image Private Header", create=True).add_new(
        0x51, "SQ", [item(ImagePositionPatient=[1, 2, -4 * k]) for k in range(5)]
    )
    tags.save_as("a.dcm", enforce_file_format=True)
    volume = read_image("a.dcm")
    assert_array_equal(volume.values, slices[4::-1].T)
    assert_allclose(volume.grid.to_world([1, 1, 1]), [-4, -4, -12])


def test_a_slide_is_read_at_the_level_that_the_spacing_asks_for(flat):
    picture = np.kron(load("a.nii.gz").squeeze().T, np.ones((4, 4))).astype("f4")
    with tifffile.TiffWriter("slide.ome.tif", ome=True) as slide:
        slide.write(picture, subifds=2, tile=(64, 64), metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5})
        for step in (2, 4):
            slide.write(picture[::step, ::step], subfiletype=1, tile=(64, 64))
    header = open_as_stored("slide.ome.tif")
    assert [header.at_spacing(x).grid.spacing[0] for x in (None, 0.0015, 0.002, 1)] == pytest.approx(
        [0.0005, 0.001, 0.002, 0.002]
    )
    assert_allclose(header.at_spacing(1).grid.centre, header.grid.centre)
    pair = "--fixed", "slide.ome.tif", "--moving", "slide.ome.tif"
    assert sitreg("register", *pair, "--spacing", 0.002, "--linear-only", "--output-dir", "out") == 0
    assert load("out/warped.nii.gz").size == picture.size / 16


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("name,x,y,z\n# drawn in May, by hand\nnasion,1,2,3\n#14,4,5,6\n", ["nasion", "#14"]),
        ("name;x;y;z\n#13;1;2;3\n#14;4;5;6\n", ["#13", "#14"]),
        ("nasion 1 2 3\n#14 4 5 6\n", ["nasion", "#14"]),
        ("1,2,3\n#7,8,9\n4,5,6\n", None),
        ("x,y,z\n1,2,3\n#7,8,9\n4,5,6\n", None),
    ],
)
def test_a_points_name_may_start_with_a_hash(text, names):
    warnings.filterwarnings("ignore", ".*are taken as points")
    Path("a.csv").write_text(text)
    write_itk_affine(Path("t.mat"), affine(origin=(0, 0, 1)))
    apply_transforms("t.mat", "a.csv", "b.csv", points_space="ras")
    read = read_points("b.csv", GRID, "ras")
    assert (read.table.names, read.positions.tolist()) == (names, [[1, 2, 2], [4, 5, 5]])


VERTICES = np.array([[0.0, 0, 0], [9, 0, 0], [0, 9, 0], [0, 0, 9]])
FACES = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
MIRROR = affine((-1, 2, 1), (0, 10, 20), (0.5, 0.25, 0))


def enclosed(vertices, faces):
    return np.linalg.det(np.asarray(vertices, float)[faces]).sum() / 6


def test_an_obj_keeps_its_vertices_and_its_normals_stay_normal():
    lines = [f"v {x} {y} {z} 1 0 0" for x, y, z in VERTICES] + [
        "vn 0 0 -1",
        "vn 0 -1 0",
        "vn -1 0 0",
        "vn .577 .577 .577",
        "g part",
    ]
    lines += ["f " + " ".join(f"{vertex - 4}//{number}" for vertex in face) for number, face in enumerate(FACES, 1)]
    Path("a.obj").write_text("\n".join(lines))
    write_itk_affine(Path("t.mat"), MIRROR)
    apply_transforms("t.mat", "a.obj", "b.obj", points_space="ras", inverse=True)
    words = [line.split() for line in Path("b.obj").read_text().splitlines()]
    vertices, normals = (np.array([x[1:] for x in words if x[0] == key], float) for key in ("v", "vn"))
    corners = np.array([[corner.split("//") for corner in x[1:]] for x in words if x[0] == "f"], int) - 1
    assert_allclose(vertices, np.column_stack([apply_affine(MIRROR, VERTICES), [[1, 0, 0]] * 4]), atol=1e-6)
    a, b, c = vertices[corners[..., 0], :3].swapaxes(0, 1)
    outwards = np.cross(b - a, c - a)
    assert_allclose(normals[corners[:, 0, 1]], outwards / np.linalg.norm(outwards, axis=1, keepdims=True), atol=1e-4)
    assert enclosed(vertices[:, :3], corners[..., 0]) == pytest.approx(2 * enclosed(VERTICES, FACES))
    assert ["g", "part"] in words
    apply_transforms("t.mat", "a.obj", "b.vtk")
    assert b"POINTS 4 " in Path("b.vtk").read_bytes()


def test_a_mesh_of_whole_numbers_is_not_rounded_nor_turned_inside_out():
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOLegacy import vtkPolyDataReader

    points, faces = " ".join(map(str, VERTICES.astype(int).ravel())), "".join(f"3 {a} {b} {c}\n" for a, b, c in FACES)
    Path("a.vtk").write_text(
        "# vtk DataFile Version 3.0\nSPACE=RAS\nASCII\nDATASET POLYDATA\n"
        f"POINTS 4 int\n{points}\nPOLYGONS 4 16\n{faces}"
    )
    write_itk_affine(Path("t.mat"), MIRROR)
    apply_transforms("t.mat", "a.vtk", "b.vtk", inverse=True)
    mesh = vtkPolyDataReader(file_name="b.vtk")()
    vertices = vtk_to_numpy(mesh.GetPoints().GetData())
    assert_allclose(vertices, apply_affine(MIRROR, VERTICES), atol=1e-5)
    assert enclosed(vertices, vtk_to_numpy(mesh.GetPolys().GetConnectivityArray()).reshape(-1, 3)) > 0


def to_scanner(image):
    return image.affine @ np.linalg.inv(image.header.get_vox2ras_tkr())


def test_freesurfers_surfaces_are_placed_by_their_oblique_volume():
    volume = nib.MGHImage(np.zeros(GRID.shape, "u1"), affine(origin=(3, 4, 5)) @ GRID.affine)
    header, right = volume.header, apply_affine(to_scanner(volume), VERTICES)
    record = {
        "head": [2, 0, 20],
        "valid": "1",
        "filename": "orig.mgz",
        "volume": GRID.shape,
        "voxelsize": header["delta"],
    }
    record |= dict(zip(("xras", "yras", "zras", "cras"), [*header["Mdc"], header["Pxyz_c"]], strict=True))
    nib.freesurfer.write_geometry("lh.pial", VERTICES, FACES, volume_info=record)
    meta = {f"VolGeom{x.upper()}_{y}": str(z) for x in "xyzc" for y, z in zip("RAS", record[f"{x}ras"], strict=True)}
    nib.save(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(VERTICES.astype("f4"), "pointset", meta=meta)]), "a.gii")
    write_itk_affine(Path("t.mat"), MIRROR)
    apply_transforms("t.mat", "lh.pial", "b.gii", inverse=True)
    assert_allclose(nib.load("b.gii").agg_data("pointset"), apply_affine(MIRROR, right), atol=1e-3)
    assert enclosed(*nib.load("b.gii").agg_data()) > 0
    with pytest.warns(InputWarning, match="--points-space ras"):
        apply_transforms("t.mat", "a.gii", "c.gii", inverse=True)
    assert_allclose(nib.load("c.gii").agg_data("pointset"), apply_affine(MIRROR, right), atol=1e-3)
    apply_transforms("t.mat", "a.gii", "d.gii", inverse=True, points_space="ras")
    assert_allclose(nib.load("d.gii").agg_data("pointset"), apply_affine(MIRROR, VERTICES), atol=1e-3)
    nib.save(volume, "orig.mgz")
    apply_transforms("t.mat", "b.gii", "lh.back", reference="orig.mgz")
    vertices, faces, written = nib.freesurfer.read_geometry("lh.back", read_metadata=True)
    assert_allclose([*vertices, written["cras"]], [*VERTICES, header["Pxyz_c"]], atol=1e-3)
    assert_array_equal(faces, FACES)
