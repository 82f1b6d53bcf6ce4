"""Vectors and tensors turn with the anatomy."""

from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from dicoms import LPS
from helpers import affine, grid_of, load, save, smooth
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOLegacy import vtkDataSetReader

from sitreg_monai import InputError, Registration, apply_transforms
from sitreg_monai.geometry import Deformation
from sitreg_monai.io.transforms.fields import write_field
from sitreg_monai.io.transforms.itk import write_itk_affine

SOURCE = grid_of("oblique", (20, 22, 18), (2, -2.5, 3))
TARGET = grid_of("RAS", (7, 7, 7), (2, 1.5, 1))
TURN = affine(degrees=(10, -20, 35))[:3, :3]
FIBRE = np.array([0.48, -0.6, 0.64])  # in RAS
TENSOR = 0.3 * np.eye(3) + 1.4 * np.outer(FIBRE, FIBRE)
UPPER, LOWER = np.triu_indices(3), np.tril_indices(3)
MIDDLE = 3, 3, 3


@pytest.fixture(autouse=True)
def files(inside):
    write_itk_affine(Path("t.mat"), affine((1.3, 0.8, 1), (10, -20, 35)))
    save("grid.nii", np.zeros(TARGET.shape, "u1"), TARGET.affine)


def filled(values):
    return np.broadcast_to(np.float32(values), (*SOURCE.shape, len(values))).copy()


def write_nifti(name, values, intent):
    image = nib.Nifti1Image(filled(values)[:, :, :, None], SOURCE.affine)
    image.header["intent_code"] = intent
    nib.save(image, name)


def write_tensors(name):
    if name.endswith(".nii"):
        write_nifti(name, (SOURCE.direction.T @ TENSOR @ SOURCE.direction)[LOWER], 1005)
        return
    frame = Rotation.from_euler("y", 40, degrees=True).as_matrix()
    fields = {"space": "right-anterior-superior", "space origin": SOURCE.affine[:3, 3], "measurement frame": frame.T}
    fields["space directions"] = np.vstack([[np.nan] * 3, SOURCE.affine[:3, :3].T])
    own = frame.T @ TENSOR @ frame
    kind, values = ("3D-matrix", own.ravel()) if "full" in name else ("3D-symmetric-matrix", own[UPPER])
    nrrd.write(name, np.moveaxis(filled(values), -1, 0), fields | {"kinds": [kind, *["domain"] * 3]})


@pytest.mark.parametrize("output", ["out.nii", "out.nrrd", "out.mha"])
@pytest.mark.parametrize("name", ["in.nii", "in.nrrd", "full.nrrd"])
def test_a_declared_tensor_turns_by_the_rotation_and_does_not_stretch(name, output):
    write_tensors(name)
    apply_transforms("t.mat", name, output, reference="grid.nii")
    expected = TURN.T @ TENSOR @ TURN
    if output == "out.nii":
        assert nib.load(output).header.get_intent()[:2] == ("symmetric matrix", (3,))
        assert_allclose(load(output)[MIDDLE][0], expected[LOWER], atol=1e-4)
        return
    found = sitk.ReadImage(output)[MIDDLE] if output == "out.mha" else nrrd.read(output)[0][:, 3, 3, 3]
    in_lps = expected * np.outer(LPS, LPS)
    assert_allclose(found, in_lps.ravel() if (name, output) == ("full.nrrd", "out.nrrd") else in_lps[UPPER], atol=1e-4)


@pytest.mark.parametrize(("intent", "signs"), [(1006, 1), (1007, LPS)])
def test_declared_vectors_turn_in_their_own_space_in_files_and_in_python(intent, signs):
    write_nifti("in.nii", FIBRE * signs, intent)
    apply_transforms("t.mat", "in.nii", "out.nii", reference="grid.nii")
    assert nib.load("out.nii").header["intent_code"] == intent
    assert_allclose(load("out.nii")[MIDDLE][0], TURN.T @ FIBRE * signs, atol=1e-4)
    registration = Registration(Deformation.from_matrix(affine(degrees=(10, -20, 35))), TARGET, SOURCE)
    assert_allclose(registration.apply("in.nii")[:, 3, 3, 3], TURN.T @ FIBRE * signs, atol=1e-4)


def test_undeclared_directions_need_their_convention():
    def axes(grid):
        return grid.direction * [-np.sign(np.linalg.det(grid.affine)), 1, 1]

    def mrtrix(tensor):
        return [*tensor.diagonal(), tensor[0, 1], tensor[0, 2], tensor[1, 2]]

    turned = TURN.T @ TENSOR @ TURN
    cases = [
        ("fsl", axes(SOURCE).T @ FIBRE, axes(TARGET).T @ TURN.T @ FIBRE),
        ("fsl", (axes(SOURCE).T @ TENSOR @ axes(SOURCE))[UPPER], (axes(TARGET).T @ turned @ axes(TARGET))[UPPER]),
        ("mrtrix", mrtrix(TENSOR), mrtrix(turned)),
        ("none", FIBRE, FIBRE),
    ]
    for convention, given, expected in cases:
        save("in.nii", filled(given), SOURCE.affine)
        apply_transforms("t.mat", "in.nii", "out.nii", reference="grid.nii", directions=convention, overwrite=True)
        assert_allclose(load("out.nii")[MIDDLE], expected, atol=1e-4)
    save("peaks.nii", smooth(3, SOURCE.shape)[0].movedim(0, -1).numpy(), SOURCE.affine)
    for name in ("in.nii", "peaks.nii"):
        with pytest.raises(InputError, match=f"{name}: seems to hold vectors or tensors.*--directions"):
            apply_transforms("t.mat", name, "never.nii", reference="grid.nii")
    save("series.nii", smooth(1, SOURCE.shape)[0].movedim(0, -1).numpy() * [1, 2, 3], SOURCE.affine)
    apply_transforms("t.mat", "series.nii", "plain.nii", reference="grid.nii")
    assert_allclose(load("plain.nii")[..., 1], 2 * load("plain.nii")[..., 0], atol=1e-5)


def twist(degrees_per_mm):
    """About the z axis, by an angle that grows with z."""
    points = SOURCE.positions().reshape(-1, 3)
    ends = Rotation.from_euler("z", degrees_per_mm * points[:, 2:], degrees=True).apply(points)
    write_field(Path("twist.nii"), (ends - points).reshape(*SOURCE.shape, 3), SOURCE)
    return "twist.nii"


def test_each_vector_follows_the_rotation_at_its_own_place():
    write_nifti("in.nii", [1, 0, 0], 1006)
    apply_transforms(twist(3), "in.nii", "out.nii", reference="grid.nii")
    angles = np.radians(3 * np.arange(-3, 4))
    assert_allclose(load("out.nii")[3, 3, :, 0], np.transpose([np.cos(angles), -np.sin(angles), 0 * angles]), atol=0.02)


def test_a_diffusion_series_takes_a_slight_deformation_and_no_stronger_one():
    save("dwi.nii", filled([3, 1, 1, 1]), SOURCE.affine)
    np.savetxt("dwi.bvec", np.eye(3, 4, 1))
    apply_transforms(twist(0.05), "dwi.nii", "out.nii")
    assert_allclose(np.loadtxt("out.bvec"), np.eye(3, 4, 1), atol=0.01)
    with pytest.raises(InputError, match=r"dwi\.bvec: .* Fit the diffusion model first"):
        apply_transforms(twist(0.6), "dwi.nii", "never.nii")
    assert not list(Path().glob("never*"))


def test_a_single_slice_turns_its_directions_about_its_normal():
    coronal = affine((-1, 1, 1), (90, 0, 0))
    save("dwi.nii", np.ones((9, 9, 1, 4), "f4") + np.arange(4) / 7, coronal)
    np.savetxt("dwi.bvec", np.eye(3, 4, 1))
    write_itk_affine(Path("flat.mat"), np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]]))
    apply_transforms("flat.mat", "dwi.nii", "out.nii", reference="dwi.nii")
    assert_allclose(np.loadtxt("out.bvec")[:, 1:], [[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]], atol=1e-6)


def test_a_solid_mesh_turns_its_vectors_and_tensors_and_is_not_turned_inside_out():
    def text(values):
        return " ".join(map(str, np.ravel(values)))

    Path("in.vtk").write_text(
        "# vtk DataFile Version 3.0\nSPACE=RAS\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        "POINTS 4 float\n0 0 0 1 0 0 0 1 0 0 0 1\nCELLS 1 5\n4 0 1 2 3\nCELL_TYPES 1\n10\n"
        f"CELL_DATA 1\nTENSORS stress float\n{text(TENSOR)}\n"
        f"POINT_DATA 4\nVECTORS fibre float\n{text([FIBRE] * 4)}\nFIELD more 1\ncolour 3 4 float\n{text([FIBRE] * 4)}\n"
    )
    write_itk_affine(Path("mirror.mat"), affine((-1, 2, 1), (10, -20, 35)))
    apply_transforms("mirror.mat", "in.vtk", "out.vtk", inverse=True)
    mesh = vtkDataSetReader(file_name="out.vtk")()
    turn = TURN * [-1, 1, 1]
    assert_allclose(vtk_to_numpy(mesh.GetPointData().GetArray("fibre"))[0], turn @ FIBRE, atol=1e-5)
    assert_allclose(vtk_to_numpy(mesh.GetPointData().GetArray("colour"))[0], FIBRE, atol=1e-5)
    assert_allclose(vtk_to_numpy(mesh.GetCellData().GetTensors()).reshape(3, 3), turn @ TENSOR @ turn.T, atol=1e-5)
    corners = vtk_to_numpy(mesh.GetCell(0).GetPoints().GetData())
    assert np.linalg.det(corners[1:] - corners[0]) == pytest.approx(2, abs=1e-4)


def test_a_giftis_vectors_turn():
    arrays = [nib.gifti.GiftiDataArray(np.float32([FIBRE]), intent) for intent in ("pointset", "vector")]
    nib.save(nib.GiftiImage(darrays=arrays), "in.gii")
    apply_transforms("t.mat", "in.gii", "out.gii", inverse=True)
    assert_allclose(nib.load("out.gii").agg_data("vector"), [TURN @ FIBRE], atol=1e-5)
