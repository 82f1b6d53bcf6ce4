import contextlib
import gc
import os
from pathlib import Path

import pytest
from helpers import PHANTOM_PAIRS, affine, save_phantom, sitreg
from hypothesis import HealthCheck, settings

from sitreg_monai import ops
from sitreg_monai.training import phantoms

settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # or else each workflow searches all that the tests have imported


@pytest.fixture(autouse=True)
def few_phantoms(monkeypatch):
    """Writing and preparing all of them would take half of a short run."""
    monkeypatch.setattr(phantoms, "TRAINING_SCANS", 6)
    monkeypatch.setattr(phantoms, "VALIDATION_SCANS", PHANTOM_PAIRS)


@pytest.fixture(params=["fused", "plain"])
def each_path(request):
    with ops.plain_pytorch() if request.param == "plain" else contextlib.nullcontext():
        yield


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("SITREG_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real scans: set SITREG_TEST_DATA")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def oblique(tmp_path_factory):
    """Two phantoms on oblique, anisotropic, mismatched grids, and their result folder."""
    folder = tmp_path_factory.mktemp("oblique")
    fixed = save_phantom(folder, "fixed", 1, (34, 42, 24), affine((5, 4.6, 6.2), (8, -12, 15), (2, 1, -3)))
    moving = save_phantom(folder, "moving", 2, (36, 30, 43), affine((-4.7, 5, 4.8), (-80, 6, -9), (-3, 4, 2)))
    labels = ["--fixed-label", folder / "fixed_label.nii.gz", "--moving-label", folder / "moving_label.nii.gz"]
    flags = ["--output-dir", folder / "result", "--export", "ras", "learn2reg"]
    assert sitreg("register", "--fixed", fixed, "--moving", moving, *labels, *flags) == 0
    return folder


@pytest.fixture
def flat(tmp_path, monkeypatch):
    """A working directory with the 2D phantoms a, b and c, which register in a moment."""
    for seed, name in enumerate("abc"):
        save_phantom(tmp_path, name, seed, spatial_dims=2)
    monkeypatch.chdir(tmp_path)
    return tmp_path
