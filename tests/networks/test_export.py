"""Graphs that leave Python, and operations that other devices lack."""

import nibabel as nib
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import randomise, smooth
from scipy.linalg import expm
from torch.utils._python_dispatch import TorchDispatchMode

from sitreg_monai import load_model, ops, register
from sitreg_monai.networks import SITReg
from sitreg_monai.ops.matrices import exponential
from sitreg_monai.ops.tensors import converted_like
from sitreg_monai.registration.stages.network import _ready_on
from sitreg_monai.workflows import SyntheticPairs

needs_onnx_exporter = pytest.mark.skipif(torch.__version__ < "2.9", reason="the exporter is the default from 2.9 on")


class Watching(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        self.calls.append((function.overloadpacket.__name__, arguments, result))
        return result


@pytest.mark.parametrize("record", [lambda net, x: torch.export.export(net, (x,)).module(), torch.jit.trace])
def test_a_recorded_graph_equals_eager_on_another_pair(record):
    net = randomise(SITReg(2, channels=(4, 8), head_channels=(8, 8)), gain=2).requires_grad_(False)
    recorded, pair = record(net, torch.zeros(1, 2, 21, 16)), smooth(2, (21, 16))
    assert net(pair).abs().max() > 1
    torch.testing.assert_close(recorded(pair), net(pair), rtol=0, atol=0.05)


@needs_onnx_exporter
@pytest.mark.slow
def test_onnxruntime_equals_eager(tmp_path):
    architecture = {"channels": (4, 8), "head_channels": (0, 8), "affine_channels": 4, "segmented_labels": [1]}
    net, pair = randomise(SITReg(3, **architecture, guided=True), gain=1.2), smooth(2, (12, 15, 10))
    net.requires_grad_(False)
    torch.onnx.export(net, (torch.zeros_like(pair),), tmp_path / "model.onnx", input_names=["pair"])
    (fields,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"pair": pair.numpy()})
    assert np.abs(fields).max() > 0.5
    np.testing.assert_allclose(fields, net(pair), rtol=0, atol=0.05)


@needs_onnx_exporter
@pytest.mark.slow
def test_the_general_model_exports(tmp_path):
    net = load_model("general").network.requires_grad_(False)
    pair = SyntheticPairs(size=32, seed=5)[0]["images"][None]
    expected = net(pair)
    assert expected.abs().max() > 1
    np.testing.assert_allclose(torch.jit.script(net)(pair), expected, rtol=0, atol=0.05)
    torch.onnx.export(net, (torch.zeros_like(pair),), tmp_path / "model.onnx", input_names=["pair"])
    (fields,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"pair": pair.numpy()})
    np.testing.assert_allclose(fields, expected, rtol=0, atol=0.05)


@pytest.mark.parametrize("size", [1e-3, 1, 8])
def test_the_matrix_exponential_equals_scipys(size):
    logarithm = size * np.random.default_rng(0).normal(size=(4, 4)) * [0.2, 0.2, 0.2, 5] * [[1], [1], [1], [0]]
    np.testing.assert_allclose(exponential(torch.from_numpy(logarithm)), expm(logarithm), rtol=1e-10, atol=1e-12)


@pytest.fixture
def tf32_allowed():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.usefixtures("tf32_allowed")
@pytest.mark.slow
def test_coordinates_meet_no_rounding_matrix_product_and_nothing_that_mps_lacks():
    net, pair = randomise(SITReg(2, channels=(4, 8), head_channels=(8, 8), affine_channels=4)), smooth(2, (24, 24))
    images = [nib.Nifti1Image(image.numpy(), np.eye(4)) for image in pair.abs()[0]]
    with ops.plain_pytorch(), Watching() as watching:
        net(pair).sum().backward()
        registration = register(*images, model=net, refine=True, prealign="affine", precision="float32")
        assert registration.forward.displacements.any()
    names = {name for name, _, _ in watching.calls}
    assert "grid_sampler_2d" in names
    assert not [name for name in names if "linalg" in name.replace("linalg_vector_norm", "") or "bmm" in name]


@pytest.mark.parametrize(("source", "target"), [(("cpu", "f8"), ("meta", "f4")), (("cpu", "f2"), ("meta", "f8"))])
def test_float64_does_not_cross_between_devices(source, target):
    tensor, other = (torch.from_numpy(np.zeros(1, dtype)).to(device) for device, dtype in (source, target))
    with Watching() as watching:
        converted = converted_like(tensor, other)
    assert (converted.device, converted.dtype) == (other.device, other.dtype)
    for _, (before, *_), after in watching.calls:
        assert before.device == after.device or torch.float64 not in (before.dtype, after.dtype)


def test_the_callers_network_keeps_its_device_and_mode():
    network = SITReg(2, channels=(4,), head_channels=(4,))
    moved = _ready_on(torch.device("meta"), network)
    assert {(x.device.type, y.device.type) for x, y in zip(network.parameters(), moved.parameters(), strict=True)} == {
        ("cpu", "meta")
    }
    assert (network.training, moved.training) == (True, False)
