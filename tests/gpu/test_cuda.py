"""CUDA against the CPU. `make test-gpu` runs these."""

import csv
from copy import deepcopy
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import curve, dice, randomise, save_phantom, sitreg, smooth, train
from torch.testing import assert_close

from sitreg_monai import load_model, ops, register
from sitreg_monai.losses import LocalCorrelationLoss, MINDLoss, MutualInformationLoss, RegistrationLoss
from sitreg_monai.networks import SITReg
from sitreg_monai.workflows import SyntheticPairs

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU with CUDA")
SMALL = {"channels": (4, 8, 8), "head_channels": (0, 8, 8)}


@pytest.fixture
def exact_convolutions():
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        yield


def value_and_gradients(function, inputs, device):
    inputs = [x.to(device).requires_grad_() for x in deepcopy(inputs)]
    value = function(*inputs)
    direction = torch.randn(value.shape, generator=torch.Generator().manual_seed(0)).to(value)
    return [x.detach().cpu() for x in (value, *torch.autograd.grad((value * direction).sum(), inputs))]


@pytest.mark.parametrize("precision", ["highest", "high"])
@pytest.mark.parametrize(
    "function",
    [
        ops.warp,
        ops.compose,
        lambda a, b: ops.invert(a + b / 4, 1e-5),
        lambda a, b: ops.invert(a + b / 4, 1e-5, solver="anderson"),
        lambda a, b: ops.spline_upsample(100 + a + b, 2) - 100,
        LocalCorrelationLoss(),
        MINDLoss(),
        MutualInformationLoss(),
    ],
)
def test_operations_equal_the_cpus_even_where_tf32_is_allowed(function, precision):
    inputs = [smooth(3, (14, 19, 11), 0.8, batch=2, seed=seed) for seed in (0, 1)]
    expected = value_and_gradients(function, inputs, "cpu")
    torch.set_float32_matmul_precision(precision)
    try:
        found = value_and_gradients(function, inputs, "cuda")
    finally:
        torch.set_float32_matmul_precision("highest")
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() < 5e-3 * theirs.norm()


@pytest.mark.usefixtures("exact_convolutions")
@pytest.mark.parametrize(
    "options",
    [{}, {"affine_channels": 8, "guided": True}, {"update": "velocity"}, {"guided": True, "search_radii": (0, 0, 1)}],
)
def test_a_network_and_its_gradient_equal_the_cpus(options):
    pair = smooth(2, (22, 31, 18), 0.5, batch=2) + 0.5
    network = randomise(SITReg(**SMALL, **options), gain=0.7 if options.get("guided") else 1.2)
    results = []
    for device in ("cpu", "cuda"):
        fields = network.to(device)(pair.to(device))
        gradients = torch.autograd.grad(RegistrationLoss()(fields, pair.to(device)), list(network.parameters()))
        results.append((fields.detach().cpu(), torch.cat([x.flatten() for x in gradients]).cpu()))
    (expected, expected_gradient), (found, gradient) = results
    assert expected.abs().max() > 0.3
    assert_close(found, expected, rtol=0, atol=0.02)
    assert torch.cosine_similarity(gradient, expected_gradient, dim=0) > 0.999


@pytest.mark.parametrize(
    ("spatial_dims", "options"),
    [
        (2, {}),
        (2, {"similarity": "mi"}),
        (3, {}),
        (3, {"linear_only": True}),
        (3, {"model": "hippocampus", "spacing": 4}),
    ],
)
def test_a_registration_ends_where_the_cpus_does(tmp_path, spatial_dims, options):
    scans = [save_phantom(tmp_path, name, seed, spatial_dims=spatial_dims) for seed, name in enumerate("ab")]
    labels = [nib.load(tmp_path / f"{name}_label.nii.gz") for name in "ab"]
    on_cpu, on_gpu = (register(*scans, device=device, **options) for device in ("cpu", "cuda"))
    assert dice(on_gpu, *labels) == pytest.approx(dice(on_cpu, *labels), abs=0.01)
    assert (on_gpu.forward.field.cpu() - on_cpu.forward.field).abs().mean() < 0.15
    assert on_gpu.quality.verdict == on_cpu.quality.verdict


def test_a_guided_list_is_registered_from_the_command_line(flat):
    columns = ["fixed", "moving", "fixed_label", "moving_label"]
    with Path("pairs.csv").open("w", newline="") as file:
        rows = [[f"{a}.nii.gz", f"{b}.nii.gz", f"{a}_label.nii.gz", f"{b}_label.nii.gz"] for a, b in ("ab", "bc", "ca")]
        csv.writer(file).writerows([columns, *rows])
    pytest.importorskip("itk")
    assert (
        sitreg("register", "--pairs", "pairs.csv", "--output-dir", "out", "--device", "cuda", "--guide", "labels") == 0
    )
    assert len(list(Path("out").glob("*/report.html"))) == 3


@pytest.mark.parametrize("overlay", ["affine", "voxelmorph", "symnet", "clapirn", "icon", "group_consistency"])
def test_training_runs_and_its_model_opens_on_the_cpu(tmp_path, monkeypatch, overlay):
    monkeypatch.chdir(tmp_path)
    folder = train(overlay, tiny=False, device="cuda", dice_weight=1.0)
    assert np.isfinite(curve(folder, "loss")).all()
    assert {x.device.type for x in load_model(folder / "model.pt").network.parameters()} == {"cpu"}


def test_generated_pairs_stay_on_the_gpu_and_repeat():
    pairs = SyntheticPairs(size=32, device="cuda")
    first, other, again = pairs[3], pairs[4], pairs[3]
    assert all(tensor.is_cuda and tensor.isfinite().all() for tensor in first.values())
    assert_close(first["origins"], again["origins"], rtol=0, atol=1e-3)
    assert not torch.allclose(first["images"], other["images"])
