"""Series, colours, chains, interpolations and meshes through ``sitreg apply``."""

import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import ORIENTATIONS, affine, grid_of, load, save, sitreg, smooth
from PIL import Image
from vtkmodules import vtkIOGeometry, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy

from sitreg_monai import Registration, apply_transforms
from sitreg_monai.geometry import Deformation, Grid
from sitreg_monai.geometry.grid import flip_lps_ras, transform_points

SHAPE, LPS = (24, 20, 18), affine((-1, -1, 1))
GRID = Grid(SHAPE, LPS)
VALUES = smooth(1, SHAPE)[0, 0].numpy() + 1
TURN = affine(degrees=(4, -3, 8), origin=(1.3, -0.6, 0.4))
pytestmark = pytest.mark.usefixtures("flat")


def transform(name, matrix, grid=GRID):
    Registration(Deformation.from_matrix(matrix), grid, grid).save(f"{name}.npz")
    return f"{name}.npz"


def in_itk(matrix):
    lps = LPS @ matrix @ LPS
    return sitk.AffineTransform(lps[:3, :3].ravel(), lps[:3, 3])


def by_itk(path, itk_transform, interpolator=sitk.sitkLinear):
    return sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(path), itk_transform, interpolator)).T


def applied(source, *flags, output="out.nii"):
    assert sitreg("apply", "--input", source, "--output", output, "--overwrite", *flags) == 0
    return load(output) if "nii" in output else output


def test_a_chain_goes_through_the_first_and_then_the_second_in_one_interpolation():
    source, scale = save("in.nii", VALUES, LPS), affine((0.8, 0.9, 1.1))
    flags = "--transform", transform("a", TURN), "--transform", transform("b", scale)
    chain = sitk.CompositeTransform([in_itk(TURN), in_itk(scale)])
    np.testing.assert_allclose(applied(source, *flags), by_itk(source, chain), atol=1e-4)
    np.testing.assert_allclose(
        Registration.load("a.npz").then(Registration.load("b.npz")).apply(source)[0], load("out.nii"), atol=1e-4
    )
    np.testing.assert_allclose(applied(source, *flags, "--inverse"), by_itk(source, chain.GetInverse()), atol=1e-4)
    Path("in.csv").write_text("l,p,s\n9,8,7\n")
    moved = np.loadtxt(applied("in.csv", *flags, output="out.csv"), delimiter=",", skiprows=1)
    np.testing.assert_allclose(chain.TransformPoint(moved), (9, 8, 7), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "interpolator"),
    [("cubic", sitk.sitkBSpline), ("nearest", sitk.sitkNearestNeighbor), ("label", sitk.sitkLabelLinear)],
)
def test_each_interpolation_is_itks(name, interpolator):
    source = save("in.nii", (3 * VALUES).astype("u1") * 40 if name == "label" else VALUES, LPS)
    found = applied(source, "--transform", transform("a", TURN), "--interpolation", name)
    assert (np.abs(found - by_itk(source, in_itk(TURN), interpolator)) > 1e-3).mean() < 1e-3


@pytest.mark.parametrize(
    ("background", "flags", "expected"),
    [(-1000, (), -1000), (0, (), 0), (-1000, ("--fill", 7), 7), (-1000, ("--labels",), 0)],
)
def test_what_lies_outside_is_the_background_or_the_fill(background, flags, expected):
    values = np.pad((100 * VALUES[4:-4, 4:-4, 4:-4]).astype("i2"), 4, constant_values=background)
    found = applied(save("in.nii", values, LPS), "--transform", transform("a", affine(origin=(3, 0, 0))), *flags)
    assert (found[:3] == expected).all()


@pytest.mark.parametrize("name", ["out.png", "out.tif"])
def test_a_slide_keeps_its_colours_and_its_white(name):
    tissue = (100 + 90 * smooth(3, (12, 16))[0].movedim(0, -1).numpy()).astype("u1")
    slide = np.pad(tissue, [(4, 4), (4, 4), (0, 0)], constant_values=250)
    Image.fromarray(slide).save("in.png")
    shift = transform("a", [[1, 0, 3], [0, 1, 0], [0, 0, 1]], Grid((24, 20), np.diag([-1, -1, 1])))
    np.testing.assert_array_equal(
        Image.open(applied("in.png", "--transform", shift, output=name)), np.roll(slide, 3, axis=1)
    )


def test_labels_that_are_colours_keep_them():
    colours = np.array([(0, 0, 0), (255, 0, 0), (0, 130, 7)], "u1")[np.pad(np.eye(8, dtype=int) + 1, 4)]
    Image.fromarray(colours).save("in.png")
    shift = transform("a", [[1, 0, 2.8], [0, 1, 0], [0, 0, 1]], Grid((16, 16), np.diag([-1, -1, 1])))
    moved = Image.open(applied("in.png", "--transform", shift, "--labels", output="out.png"))
    np.testing.assert_array_equal(moved, np.roll(colours, 3, axis=1))


def test_a_series_goes_a_volume_at_a_time_and_keeps_its_times():
    series = nib.Nifti1Image(VALUES[..., None] * np.arange(1, 301, dtype="f4"), LPS)
    series.header.set_zooms((1, 1, 1, 720))
    series.header.set_xyzt_units("mm", "msec")
    nib.save(series, "bold.nii.gz")
    apply_transforms(transform("a", TURN), save("one.nii", VALUES, LPS), "one_out.nii")
    tracemalloc.start()
    apply_transforms("a.npz", "bold.nii.gz", "out.nii.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * series.dataobj.nbytes
    moved = nib.load("out.nii.gz")
    np.testing.assert_allclose(
        moved.get_fdata(), load("one_out.nii")[..., None] * np.arange(1, 301), rtol=1e-4, atol=1e-3
    )
    assert (moved.header.get_zooms()[3], moved.header.get_xyzt_units()) == (720, ("mm", "msec"))


VERTICES = np.array([[9.0, 9, 9], [12, 9, 9], [9, 12, 9]])
MESH = "# vtk DataFile Version 3.0\n{}\nASCII\nDATASET POLYDATA\nPOINTS 3 float\n{}\nPOLYGONS 1 4\n3 0 1 2\n"
READERS = {
    "vtk": vtkIOLegacy.vtkPolyDataReader,
    "vtp": vtkIOXML.vtkXMLPolyDataReader,
    "stl": vtkIOGeometry.vtkSTLReader,
    "obj": vtkIOGeometry.vtkOBJReader,
}


def mesh_of(path):
    reader = READERS[path[-3:]](file_name=path)
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("space", ["LPS", "RAS"])
def test_a_mesh_moves_with_its_image_and_remembers_its_space(capsys, suffix, space):
    stored = VERTICES if space == "LPS" else flip_lps_ras(VERTICES)
    Path("in.vtk").write_text(MESH.format("SPACE=RAS" * (space == "RAS"), " ".join(map(str, stored.ravel()))))
    moved = vtk_to_numpy(
        mesh_of(applied("in.vtk", "--transform", transform("a", TURN), output=f"out.{suffix}")).GetPoints().GetData()
    )
    in_lps = moved if space == "LPS" else flip_lps_ras(moved)
    np.testing.assert_allclose([in_itk(TURN).TransformPoint(x) for x in in_lps.tolist()], VERTICES, atol=1e-3)
    assert f"in {space} millimetres" in capsys.readouterr().out
    back = mesh_of(applied(f"out.{suffix}", "--transform", "a.npz", "--inverse", output="back.vtk"))
    np.testing.assert_allclose(vtk_to_numpy(back.GetPoints().GetData()), stored, atol=1e-3)


def test_a_mesh_keeps_its_data_and_gets_new_normals_and_a_damaged_one_is_refused(capfd):
    text = MESH.format("", " ".join(map(str, VERTICES.ravel())))
    data = "POINT_DATA 3\nSCALARS depth float\nLOOKUP_TABLE default\n1 2 3\nNORMALS Normals float\n0 0 1 0 0 1 0 0 1\n"
    Path("in.vtk").write_text(text + data)
    moved = mesh_of(applied("in.vtk", "--transform", transform("a", TURN), output="out.vtk")).GetPointData()
    assert vtk_to_numpy(moved.GetArray("depth")).tolist() == [1, 2, 3]
    np.testing.assert_allclose(vtk_to_numpy(moved.GetNormals())[0], flip_lps_ras(TURN[2, :3]), atol=1e-4)
    Path("in.vtk").write_text(text[:-40])
    assert sitreg("apply", "--transform", "a.npz", "--input", "in.vtk", "--output", "new.vtk") == 1
    assert capfd.readouterr().err.startswith("error: in.vtk: cannot be read as a mesh: it has no faces, so it is trunc")


@pytest.mark.parametrize("centre", [0, 2])
def test_a_gifti_surface_is_in_ras_or_in_freesurfers_space(centre):
    meta = {f"VolGeomC_{axis}": str(centre) for axis in "RAS"}
    vertices = nib.gifti.GiftiDataArray(flip_lps_ras(VERTICES).astype("f4") - centre, "pointset", meta=meta)
    nib.save(
        nib.GiftiImage(darrays=[vertices, nib.gifti.GiftiDataArray(np.array([[0, 1, 2]], "i4"), "triangle")]), "in.gii"
    )
    moved, faces = nib.load(applied("in.gii", "--transform", transform("a", TURN), output="out.gii")).agg_data()
    np.testing.assert_allclose(transform_points(TURN, moved), flip_lps_ras(VERTICES), atol=1e-4)
    assert faces.tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("source", "flags", "cause"),
    [
        ("a_label.nii.gz", ("--labels", "--interpolation", "cubic"), "expected one of"),
        ("a_label.nii.gz", ("--labels", "--fill", 0.5), "does not fit"),
        ("in.csv", ("--fill", 3), "no effect"),
    ],
)
def test_an_option_without_effect_is_refused(capsys, source, flags, cause):
    same = transform("a", np.eye(3), Grid((9, 9), np.eye(3)))
    assert sitreg("apply", "--transform", same, "--input", source, "--output", "out.nii", *flags) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_a_chain_starts_on_the_first_moving_grid_and_ends_on_the_last_fixed_one(orientation):
    start, middle = grid_of(orientation, (20, 16, 12), (1, 1.5, 2)), grid_of("LAS", (9, 10, 11), (2, 2, 2))
    end = grid_of("oblique", (14, 18, 10), (1.5, 1, 2.5))
    first = Registration(Deformation.from_matrix(TURN), middle, start)
    second = Registration(Deformation.from_matrix(affine(origin=(1, 2, 0))), end, middle)
    first.save("a.npz")
    second.save("b.npz")
    for source, goal, flags in ((start, end, ()), (end, start, ("--inverse",))):
        image = save("in.nii", smooth(1, source.shape)[0, 0].numpy(), source.affine)
        assert applied(image, "--transform", "a.npz", "--transform", "b.npz", *flags).shape == goal.shape
        np.testing.assert_allclose(nib.load("out.nii").affine, goal.affine, atol=1e-4)
        in_python = first.then(second).apply(image, inverse=bool(flags))
        np.testing.assert_allclose(in_python[0], load("out.nii"), atol=1e-4)


@pytest.mark.parametrize("interpolation", ["nearest", "cubic"])
def test_every_volume_of_a_series_gets_the_interpolation(interpolation):
    series = save("in.nii", np.stack([VALUES] * 3, axis=-1), LPS)
    moved = applied(series, "--transform", transform("a", TURN), "--interpolation", interpolation)
    np.testing.assert_array_equal(moved[..., 2], moved[..., 0])


@pytest.mark.parametrize(
    ("stated", "given", "is_ras"), [("", "ras", True), ("", "lps", False), ("SPACE=RAS", "lps", True)]
)
def test_points_space_serves_a_mesh_that_states_none(stated, given, is_ras):
    Path("in.vtk").write_text(MESH.format(stated, " ".join(map(str, VERTICES.ravel()))))
    shift = transform("a", affine(origin=(-1, -2, -3)), grid_of("RAS", (30, 30, 30), (1, 1, 1)))
    moved = mesh_of(applied("in.vtk", "--transform", shift, "--points-space", given, output="out.vtk"))
    np.testing.assert_allclose(
        vtk_to_numpy(moved.GetPoints().GetData()) - VERTICES, [[1, 2, 3] if is_ras else [-1, -2, 3]] * 3
    )


def test_a_giftis_matrix_takes_its_vertices_to_the_scanner():
    to_scanner = affine(degrees=(0, 0, 90), origin=(3, -20, 1))
    system = nib.gifti.GiftiCoordSystem(0, 1, to_scanner)
    nib.save(
        nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(VERTICES.astype("f4"), "pointset", coordsys=system)]), "in.gii"
    )
    moved = nib.load(applied("in.gii", "--transform", transform("a", np.eye(4)), output="out.gii")).agg_data()
    np.testing.assert_allclose(moved, [[-6, -11, 10], [-6, -8, 10], [-9, -11, 10]], atol=1e-4)
