"""A pair that would not fit is refused, by the needs of the network at hand."""

import re

import numpy as np
import pytest
from helpers import save

from sitreg_monai import InputError, load_model, register, save_model
from sitreg_monai.geometry import Grid
from sitreg_monai.io.images.header import Header
from sitreg_monai.networks import CLapIRNBaseline, ICONBaseline, SITReg, SYMNetBaseline, VoxelMorphBaseline
from sitreg_monai.registration.memory import memory_needed
from sitreg_monai.registration.settings import Settings


@pytest.mark.parametrize(
    ("network", "options", "measured_gb"),
    [
        (SITReg, {}, 2.4),
        (SITReg, {"guided": True, "repeats": 2}, 4.0),
        (VoxelMorphBaseline, {}, 2.9),
        (SYMNetBaseline, {}, 1.7),
        (CLapIRNBaseline, {}, 5.3),
        (ICONBaseline, {}, 3.4),
    ],
)
def test_the_estimate_covers_the_peak_that_the_results_page_gives(tmp_path, network, options, measured_gb):
    scan, model = save(tmp_path / "scan.nii", np.zeros((160, 144, 192), "u1")), tmp_path / "model.pt"
    save_model(network(**options), model, spacing=1.0)
    with pytest.raises(InputError, match=r"scan\.nii: registering this pair needs about") as refusal:
        register(scan, scan, model=model, max_memory=measured_gb)
    estimate = float(re.search(r"about ([\d.]+) GB", str(refusal.value))[1])
    assert measured_gb < estimate < 2 * measured_gb


@pytest.mark.parametrize(("shape", "voxel"), [((260, 260, 260), (1, 1, 1)), ((260, 260, 26), (1, 1, 10))])
def test_a_general_model_is_given_its_most_voxels_however_the_scans_are_sliced(shape, voxel):
    header = Header("scan", Grid(shape, np.diag([*voxel, 1.0])), None)
    native = 50 * 2 * header.grid.voxels
    assert 2e9 < memory_needed(header, header, Settings(model=load_model("general"))) - native < 4e9


def test_a_large_picture_is_not_charged_for_a_working_grid_that_it_does_not_get():
    header = Header("picture", Grid((8000, 8000), np.eye(3)), None)
    assert 3.3e9 < memory_needed(header, header, Settings()) < 5.5e9
