"""Series, and their matrices, as other programs keep them."""

import shutil
from pathlib import Path

import nibabel as nib
import nitransforms
import numpy as np
import pydicom
import pytest
import tifffile
from dicoms import item, write_scan
from fsl.data.image import Image
from fsl.transform import flirt
from helpers import affine, grid_of, load, save, sitreg, smooth
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal

from sitreg_monai import InputError, apply_transforms, convert_transforms, correct_motion
from sitreg_monai.io.images import open_as_stored
from sitreg_monai.io.lists.series import open_series
from sitreg_monai.io.transforms.itk import write_itk_affine, write_itk_series
from sitreg_monai.training.phantoms import phantom

GRID = grid_of("oblique", (16, 18, 12), (2, -2.5, 3))
POSES = [affine(degrees=(n, -2 * n, 3 * n), origin=(n, 0.5, -n)) for n in range(3)]
VALUES = 2 + smooth(3, GRID.shape)[0].movedim(0, -1).numpy()
FILES = {"itk": "xfm.txt", "afni": "moco.aff12.1D", "fsl": "moco.mat"}
IMAGES = {"fixed": "bold.nii", "moving": "bold.nii"}


@pytest.fixture(autouse=True)
def series(inside):
    save("bold.nii", VALUES, GRID.affine)
    save("one.nii", VALUES[..., 0], GRID.affine)
    write_itk_series(Path("given.txt"), POSES)
    write_itk_affine(Path("still.tfm"), np.eye(4))


def test_each_tool_reads_the_matrices_that_are_written_for_it():
    for to, name in FILES.items():
        convert_transforms("given.txt", name, to=to, **IMAGES)
    image = nib.load("one.nii")
    assert_allclose(nitransforms.linear.load("xfm.txt", "itk").matrix, POSES, atol=1e-5)
    rows = nitransforms.io.afni.AFNILinearTransformArray.from_filename("moco.aff12.1D")
    assert_allclose(rows.to_ras(moving=image, reference=image), POSES, atol=1e-4)
    for index, pose in enumerate(POSES):
        matrix = flirt.readFlirt(f"moco.mat/MAT_000{index}")
        in_world = flirt.fromFlirt(matrix, Image("one.nii"), Image("one.nii"), "world", "world")
        assert_allclose(np.linalg.inv(in_world), pose, atol=1e-4)


@pytest.mark.parametrize("tool", FILES)
def test_each_volume_goes_through_its_own_matrix_alone_and_in_a_chain(tool):
    convert_transforms("given.txt", FILES[tool], to=tool, **IMAGES)
    apply_transforms(FILES[tool], "bold.nii", "all.nii", reference="one.nii")
    apply_transforms([FILES[tool], "still.tfm"], "bold.nii", "chain.nii", reference="one.nii")
    write_itk_affine(Path("last.tfm"), POSES[2])
    apply_transforms("last.tfm", save("last.nii", VALUES[..., 2], GRID.affine), "moved.nii", reference="one.nii")
    assert_allclose(load("all.nii")[..., 2], load("moved.nii"), atol=1e-3)
    assert_allclose(load("chain.nii"), load("all.nii"), atol=1e-3)
    convert_transforms(FILES[tool], "back.txt", to="itk", inverse=True, **IMAGES)
    assert_allclose(nitransforms.linear.load("back.txt", "itk").matrix, np.linalg.inv(POSES), atol=1e-4)


def test_matrices_that_do_not_fit_their_series_are_refused():
    convert_transforms("given.txt", "moco.mat", to="fsl", **IMAGES)
    with pytest.raises(InputError, match=r"moco\.mat: depends on the grid .* --from fsl"):
        apply_transforms("moco.mat", "bold.nii", "out.nii", reference=save("other.nii", VALUES[..., 0]))
    with pytest.raises(InputError, match="has 2 volumes, but the motion correction has 3"):
        apply_transforms("moco.mat", save("short.nii", VALUES[..., :2], GRID.affine), "out.nii")
    with pytest.raises(InputError, match="only matrices can be written"):
        convert_transforms("given.txt", "out.lta", to="lta", **IMAGES)
    Path("moco.mat/MAT_0001").unlink()
    with pytest.raises(InputError, match="lacks MAT_0001"):
        apply_transforms("moco.mat", "bold.nii", "out.nii")


@pytest.mark.parametrize("between", ["a.mgz", "a.tif"])
def test_a_series_keeps_its_time_step_in_any_format(between):
    image = nib.load("bold.nii")
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 720
    nib.save(image, "timed.nii")
    apply_transforms("still.tfm", "timed.nii", between, reference="one.nii")
    stated = nib.load(between).header["tr"] / 1000 if between == "a.mgz" else tifffile.TiffFile(between).ome_metadata
    assert "0.72" in str(stated)
    apply_transforms("still.tfm", between, "back.nii", reference="one.nii")
    header = nib.load("back.nii").header
    assert (header["pixdim"][4], header.get_xyzt_units()[1]) == (pytest.approx(0.72), "sec")
    assert_allclose(load("back.nii"), VALUES, atol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff0 1 0.6\r\n0 0 0.8\r\n0 0 0\r\n",
        "0,1,0.6\n0,0,0.8\n0,0,0\n",
        "0, 1, 0.6,\n0, 0, 0.8,\n0, 0, 0,\n\n",
        "0;1;0,6\n0;0;0,8\n0;0;0\n",
        "0\t1\t0,6\n0\t0\t0,8\n0\t0\t0",
    ],
)
def test_diffusion_directions_as_a_spreadsheet_saves_them(text):
    Path("bold.bvec").write_bytes(text.encode())
    Path("bold.bval").write_text("\ufeff0,1000,1000\n", encoding="utf-8")
    apply_transforms("still.tfm", "bold.nii", "out.mgz", reference="one.nii")
    assert_allclose(np.loadtxt("out.bvec"), [[0, 1, 0.6], [0, 0, 0.8], [0, 0, 0]], atol=1e-6)
    assert_array_equal(np.loadtxt("out.bval"), [0, 1000, 1000])


def write_mosaics(folder, volumes, **more):
    """As United Imaging tiles them, under names that are in no order."""
    Path(folder).mkdir()
    series = pydicom.uid.generate_uid()
    for index, values in enumerate(volumes):
        tags = item(SOPClassUID=pydicom.uid.MRImageStorage, SeriesInstanceUID=series, InstanceNumber=index + 1)
        tags.update({"ImageType": ["ORIGINAL", "VFRAME"], "PixelSpacing": [4, 4], "RepetitionTime": 1500} | more)
        tags.AcquisitionTime = f"1200{1.502 * index:06.3f}"
        tiles = values.T.reshape(6, 6, *values.shape[1::-1]).swapaxes(1, 2).reshape(6 * values.shape[1], -1)
        tags.set_pixel_data(np.ascontiguousarray(tiles, "u2"), "MONOCHROME2", 16)
        places = [item(ImagePositionPatient=[0, 0, 4 * k]) for k in range(36)]
        tags.private_block(0x0065, "Image Private Header", create=True).add_new(0x51, "SQ", places)
        tags.save_as(f"{folder}/{(7 * index + 3) % 5}.IMA", enforce_file_format=True)


def test_a_folder_of_mosaics_is_a_series():
    values = phantom(1)[0].values
    volumes = [np.roll(1000 * values.clip(min=0) / values.max(), n, axis=0) for n in (0, 1, -1, 0)]
    write_mosaics("bold", volumes)
    correct_motion("bold", "out", reference=0)
    assert_allclose(np.genfromtxt("out/motion.tsv", names=True)["trans_x"], [0, -4, 4, 0], atol=0.1)
    assert nib.load("out/corrected.nii.gz").header.get_zooms()[3] == 1.5
    assert sitreg("apply", "--transform", "out", "--input", "bold", "--output", "again.nii") == 0
    assert load("again.nii").shape == (*values.shape, 4)
    Path("bold/0.IMA").unlink()
    with pytest.raises(InputError, match=r"bold: .*is one missing"):
        open_series("bold")
    write_mosaics("dwi", volumes, DiffusionBValue=1000)
    with pytest.raises(InputError, match="dwi: keeps its diffusion directions in its header"):
        open_series("dwi")


def test_single_slices_that_repeat_are_a_series():
    Path("all").mkdir()
    for number in (2, 0, 1):
        write_scan(f"t{number}", GRID, 100 * VALUES[..., number], SeriesInstanceUID="1.2", AcquisitionNumber=number)
        for file in Path(f"t{number}").iterdir():
            shutil.move(file, f"all/{file.name}{-number}")
    assert_allclose(open_as_stored("all").load().squeeze(), 100 * VALUES, atol=0.5)
    assert_allclose(apply_affine(open_series("all").grids[2].affine, [1, 2, 3]), GRID.to_world([1, 2, 3]), atol=1e-4)
