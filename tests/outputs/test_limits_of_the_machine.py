"""A full disk, and too little memory."""

import contextlib
import re
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dicoms import write_scan
from helpers import FIXTURES, affine, grid_of, save, sitreg

from sitreg_monai import apply_transforms, convert_transforms, load_model, save_model
from sitreg_monai.errors import InputError
from sitreg_monai.io.transforms.itk import write_itk_affine

resource = pytest.importorskip("resource")
GRID = grid_of("LPS", (20, 22, 18), (2, 2, 2))
IMAGES = ["a.nii", "a.nii.gz", "a.mgz", "a.nrrd", "a.mha", "a.tif"]
MESHES = ["a.vtk", "a.vtp", "a.stl", "a.obj"]
TRANSFORMS = ["t.h5", "t.mat", "t.tfm", "t.nrrd", "t.mha"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("scan.nii", np.random.default_rng(0).random(GRID.shape, "f4"), GRID.affine)
    write_itk_affine(Path("shift.tfm"), affine(origin=(0.3, 0, 0)))
    Path("mesh.vtk").write_text(
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\n"
        "POINTS 3 float\n0 0 0 1 0 0 0 1 0\nPOLYGONS 1 4\n3 0 1 2\n"
    )


@contextlib.contextmanager
def room_for(size):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def write(name):
    if name in IMAGES:
        apply_transforms("shift.tfm", "scan.nii", name, reference="scan.nii", overwrite=True)
    elif name in MESHES:
        apply_transforms("shift.tfm", "mesh.vtk", name, overwrite=True)
    elif name == "t.dcm":
        convert_transforms("shift.tfm", name, to="dicom", fixed="ct", moving="ct", overwrite=True)
    elif name in TRANSFORMS:
        convert_transforms("shift.tfm", name, to="itk", fixed="scan.nii", overwrite=True)
    else:
        save_model(load_model(FIXTURES / "model_v1.pt"), name, overwrite=True)


@pytest.mark.parametrize("name", [*IMAGES, *MESHES, *TRANSFORMS, "t.dcm", "model.pt"])
def test_a_full_disk_gives_one_error_that_names_the_file_and_the_earlier_file_stays(name):
    write_scan("ct", GRID)
    write(name)
    earlier = Path(name).read_bytes()
    files = set(Path().iterdir())
    for room in (len(earlier) // 2, len(earlier) - 20):
        with pytest.raises(OSError, match=rf"cannot be written: .*'{re.escape(name)}'"), room_for(room):
            write(name)
        assert Path(name).read_bytes() == earlier
    assert set(Path().iterdir()) == files


@pytest.mark.parametrize(
    "command",
    [
        "apply --input scan.nii --reference huge.nii --output out.nii",
        "convert --fixed huge.nii --to itk --output out.nii",
        "measure --labels huge.nii --output-dir out",
    ],
)
def test_work_that_would_not_fit_in_memory_is_refused_before_it_starts(command, capsys):
    header = nib.Nifti1Header()
    header.set_data_shape((900, 900, 900))
    header.set_sform(np.eye(4), 1)
    Path("huge.nii").write_bytes(header.binaryblock + bytes(4))
    assert sitreg(*command.split(), "--transform", "shift.tfm", "--max-memory", 8) == 1
    assert re.search(r"needs about [\d.]+ GB of memory, above the 8 GB of --max-memory", capsys.readouterr().err)
    assert not list(Path().glob("out*"))


def test_without_vtk_a_mesh_gets_a_message_that_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    with pytest.raises(InputError, match=r"mesh\.vtk: needs VTK .* 'sitreg-monai\[meshes\]'"):
        write("a.vtk")
