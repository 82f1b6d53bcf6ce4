"""Other tools' transforms, held against ITK's own use of them."""

from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import affine, smooth

from sitreg_monai import InputError
from sitreg_monai.geometry.grid import flip_lps_ras
from sitreg_monai.io.transforms import open_transform

POINTS = np.random.default_rng(0).uniform(6, 14, (20, 3))
pytestmark = pytest.mark.filterwarnings("error::sitreg_monai.InputWarning")


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def linear(seed):
    random = np.random.default_rng(seed)
    return sitk.AffineTransform((np.eye(3) + random.normal(0, 0.05, (3, 3))).ravel(), random.normal(size=3), (3, 9, 5))


def field(seed=0):
    return sitk.GetImageFromArray(smooth(3, (20, 22, 24), seed=seed)[0].movedim(0, -1).double().numpy(), isVector=True)


def spline():
    transform = sitk.BSplineTransformInitializer(field(), (3, 4, 2))
    transform.SetParameters(np.random.default_rng(0).normal(size=transform.GetNumberOfParameters()))
    return transform


def check(path, transform, atol=1e-3):
    found = flip_lps_ras(open_transform(path).deformation.map_points(flip_lps_ras(POINTS)))
    np.testing.assert_allclose(found, [transform.TransformPoint(point) for point in POINTS], atol=atol)


def write(stages):
    """ANTs' files, and the transform that they make."""
    for name, stage in stages.items():
        (sitk.WriteImage if isinstance(stage, sitk.Image) else sitk.WriteTransform)(stage, name)
    return sitk.CompositeTransform(
        [sitk.DisplacementFieldTransform(x) if isinstance(x, sitk.Image) else x for x in stages.values()]
    )


@pytest.mark.parametrize("suffix", [".mat", ".txt", ".tfm", ".h5"])
@pytest.mark.parametrize(
    "transform", [linear(0), sitk.Euler3DTransform((1, 2, 3), 0.1, 0.2, 0.3), sitk.TranslationTransform(3, (1, 2, 3))]
)
def test_a_linear_file_alone(suffix, transform):
    sitk.WriteTransform(transform, f"a{suffix}")
    check(f"a{suffix}", transform)


def test_a_composite_with_a_field_and_a_spline():
    composite = sitk.CompositeTransform([linear(0), spline(), sitk.DisplacementFieldTransform(field())])
    sitk.WriteTransform(composite, "outComposite.h5")
    check("outComposite.h5", composite, atol=5e-3)
    assert open_transform(".").fixed.shape == (24, 22, 20)


@pytest.mark.parametrize(
    "names",
    [
        ["o0DerivedInitialMovingTranslation.mat", "o1Rigid.mat", "o2Affine.mat", "o3Warp.nii.gz"],
        ["sub010GenericAffine.mat", "sub011Warp.nii.gz", "sub012Warp.nii.gz"],
        ["o0Warp.nii.gz", "o1GenericAffine.mat"],
        ["oldAffine.txt", "oldWarp.nii.gz"],
        ["sub7Affine.txt", "sub7Warp.nii"],
        ["o0GenericAffine.mat"],
    ],
    ids=str,
)
def test_all_of_ants_stages_count_in_their_order(names):
    expected = write({name: (field if "Warp" in name else linear)(seed) for seed, name in enumerate(names)})
    for litter in (f"._{names[-1]}", ".DS_Store", "notes.txt", "oWarped.nii.gz"):
        Path(litter).write_bytes(b"\0\5\x16\7")
    check(".", expected)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("initial.tfm", "initial.tfm, whose place"),
        ("p0GenericAffine.mat", "one registration"),
        ("o0Rigid.mat", "one registration"),
    ],
)
def test_no_transform_in_a_folder_is_passed_over(name, cause):
    write({"o0GenericAffine.mat": linear(0), "o1Warp.nii.gz": field(), name: linear(1)})
    with pytest.raises(InputError, match=cause):
        open_transform(".")


def test_a_missing_stage_is_refused():
    write({"o1Warp.nii.gz": field()})
    with pytest.raises(InputError, match="stage 0"):
        open_transform(".")


def test_a_bare_matrix_is_refused_since_it_names_no_coordinates():
    np.savetxt("flirt.mat", np.eye(4))
    with pytest.raises(InputError, match=r"flirt\.mat: .*bare matrix"):
        open_transform("flirt.mat")


def niftyreg(vectors, kind):
    image = nib.Nifti1Image(vectors[:, :, :, None].astype("f4"), affine((-1, -1, 1)))
    image.header["intent_code"], image.header["intent_name"], image.header["intent_p1"] = 1007, b"NREG_TRANS", kind
    nib.save(image, "a.nii.gz")
    return "a.nii.gz"


def test_vectors_are_ras_where_the_file_says_so():
    shift, vectors = sitk.TranslationTransform(3, (-3, -2, 1)), np.full((20, 20, 20, 3), [3.0, 2, 1])
    check(niftyreg(vectors, 1), shift)
    check(niftyreg(vectors + flip_lps_ras(np.moveaxis(np.indices((20,) * 3), 0, -1)), 0), shift)
    with pytest.raises(InputError, match="control points"):
        open_transform(niftyreg(vectors, 2))
    fields = {"space directions": np.vstack([[np.nan] * 3, np.diag([-1, -1, 1])]), "kinds": ["vector", *["domain"] * 3]}
    nrrd.write("a.nrrd", np.moveaxis(vectors, -1, 0), fields | {"space": "right-anterior-superior"})
    check("a.nrrd", shift)
    sitk.WriteImage(field(), "itk.nrrd")
    check("itk.nrrd", sitk.DisplacementFieldTransform(field()))
