"""The fused kernels against the plain PyTorch path."""

import os
import subprocess
import sys

import pytest
import torch
from helpers import smooth
from torch.testing import assert_close

from sitreg_monai import ops
from sitreg_monai.ops.demons import demons_force
from sitreg_monai.ops.inversion import undisplace
from sitreg_monai.ops.overlap import warped_label_volumes
from sitreg_monai.ops.sampling import displace
from sitreg_monai.ops.separable import cell_means, field_on_cells

SHAPES = [(13, 10), (9, 12, 7), (1, 6, 5), (2, 2, 2)]


def image(channels, seed=0):
    return lambda shape: smooth(channels, shape, batch=2, seed=seed) + 0.1 * noise(channels, shape, seed)


def field(amplitude, seed=1):
    return lambda shape: smooth(len(shape), shape, amplitude, batch=2, seed=seed)


def noise(channels, shape, seed):
    return torch.rand(2, channels, *shape, generator=torch.Generator().manual_seed(seed))


def masked_correlation(a, b):
    return ops.local_correlation(a, b, noise(1, a.shape[2:], 5) > 0.3, window=5)


def label_volumes(fields):
    moving, fixed = ((3 * smooth(1, fields.shape[2:], seed=seed) + 3).long()[0, 0] for seed in (6, 7))
    return warped_label_volumes(fields[:1], moving, fixed - 2, 7)


CASES = {
    "warp image": (ops.warp, image(1), field(4)),
    "warp three channels": (ops.warp, image(3), field(4)),
    "warp features": (ops.warp, image(20), field(4)),
    "sample": (ops.sample, image(1), field(9)),
    "compose": (ops.compose, field(2, seed=2), field(4)),
    "displace": (displace, field(2, seed=2), field(9)),
    "invert": (lambda u: ops.invert(u, tolerance=1e-6), field(0.2)),
    "spline": (lambda c: ops.spline_upsample(c, 2), field(1)),
    "box": (lambda x: ops.box_filter(x, 5), image(2)),
    "cell means": (lambda x: cell_means(x, 4), image(1)),
    "field on cells": (lambda u: field_on_cells(u, 4), field(1)),
    "correlation": (ops.local_correlation, image(2), image(2, seed=3)),
    "masked correlation": (masked_correlation, image(1), image(1, seed=3)),
    "demons force": (lambda a, b: demons_force(a, b, 0.1), image(16), image(16, seed=3)),
    "demons force on cells": (lambda a, b: demons_force(a, b, 0.1, 2), image(1), image(1, seed=3)),
    "label volumes": (label_volumes, field(4)),
    "gradient energy": (ops.gradient_energy, field(3)),
}


def value_and_gradients(function, inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    value = function(*inputs)
    weights = torch.rand(value.shape, generator=torch.Generator().manual_seed(9))
    return value, *torch.autograd.grad((value * weights).sum(), inputs)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("case", CASES)
def test_values_and_gradients_equal_the_plain_path(case, shape):
    function, *makers = CASES[case]
    inputs = [make(shape) for make in makers]
    with ops.plain_pytorch():
        expected = value_and_gradients(function, inputs)
    for ours, plain in zip(value_and_gradients(function, inputs), expected, strict=True):
        assert_close(ours, plain, rtol=1e-3, atol=1e-4 * plain.abs().max().item())


@pytest.mark.parametrize("case", CASES)
def test_results_do_not_depend_on_threads_or_memory_layout(case):
    function, *makers = CASES[case]
    inputs = [make((40, 36, 32)) for make in makers]
    scrambled = [x.transpose(2, 4).contiguous().transpose(2, 4) for x in inputs]
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        expected = value_and_gradients(function, inputs)
        torch.set_num_threads(3)
        threaded = value_and_gradients(function, scrambled)
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, threaded, expected))


@pytest.mark.parametrize("planes", [1, 4, 7])
def test_winograd_equals_a_direct_convolution(planes):
    layer, volume = torch.nn.Conv3d(5, 9, 3, padding=1), smooth(5, (planes, 6, 7), batch=2)
    assert_close(ops.fused.convolve(volume, layer.weight, layer.bias), layer(volume), rtol=0, atol=1e-5)


def test_points_are_inverted_alike():
    u, points = field(1)((9, 12, 7)), field(9, seed=4)((5, 4, 3))
    with ops.plain_pytorch():
        expected = undisplace(u, points, 1e-5)
    assert_close(undisplace(u, points, 1e-5), expected, rtol=0, atol=1e-4)
    assert_close(displace(u, expected), points, rtol=0, atol=1e-4)


@pytest.mark.usefixtures("each_path")
def test_nan_coordinates_read_nan_and_infinite_ones_the_border():
    volume = torch.arange(64.0).reshape(1, 1, 4, 4, 4).requires_grad_()
    u = torch.zeros(1, 3, 4, 4, 4)
    u[0, 1, 0, 0, 0], u[0, 0, 1, 1, 1], u[0, 2, 2, 2, 2] = torch.nan, torch.inf, -1e30
    warped = ops.warp(volume, u.requires_grad_())
    assert warped.isnan().nonzero().tolist() == [[0, 0, 0, 0, 0]]
    assert [warped[0, 0, 1, 1, 1].item(), warped[0, 0, 2, 2, 2].item()] == pytest.approx([53, 40])
    warped.sum().backward()
    assert volume.grad[0, 0, 3, 1, 1].item() == pytest.approx(2)


class Warped(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return ops.warp(smooth(1, (48, 48, 48), seed=index), smooth(3, (48, 48, 48)))


def test_forked_workers_run_kernels_after_the_parent_has():
    expected = [Warped()[0], Warped()[1]]
    loader = torch.utils.data.DataLoader(Warped(), None, num_workers=2, multiprocessing_context="fork", timeout=60)
    assert_close(list(loader), expected)


@pytest.mark.parametrize(
    ("setup", "fused"),
    [
        ("import sys; sys.modules['numba'] = None", False),
        ("import numba.core.caching as c; c.CacheImpl._locator_classes = []", True),
    ],
    ids=["without Numba", "nowhere to cache"],
)
@pytest.mark.slow
def test_restricted_installs_work(setup, fused):
    check = (
        "import torch; from sitreg_monai import ops; x = torch.ones(1, 2, 3, 3);"
        "print(ops.fused.handles([x]), ops.warp(x, x).sum().item())"
    )
    environment = os.environ | {"SITREG_PLAIN_PYTORCH": "0"}
    output = subprocess.check_output([sys.executable, "-c", f"{setup}; {check}"], text=True, env=environment)
    assert output.split() == [str(fused), "18.0"]


FIELD_BEFORE_A_FORBIDDEN_PAGE = """
import ctypes, mmap, numpy as np, torch
from sitreg_monai.geometry import Deformation

memory = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), np.float32)
assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + mmap.PAGESIZE), mmap.PAGESIZE, 0) == 0
field = torch.from_numpy(memory[: mmap.PAGESIZE // 4][-4 * 5 * 6 * 3 :]).fill_(1).reshape(1, 4, 5, 6, 3)
assert (Deformation.from_fields(field.movedim(-1, 1)).field((4, 5, 6)) == 1).all()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs mprotect")
def test_a_chain_reads_nothing_beyond_a_fields_last_cell():
    subprocess.run([sys.executable, "-c", FIELD_BEFORE_A_FORBIDDEN_PAGE], check=True)


def test_a_volume_too_large_for_32_bit_indices_takes_the_plain_path():
    assert ops.fused.handles([torch.zeros(1).expand(2**16, 2**16 - 1)])
    assert not ops.fused.handles([torch.zeros(1).expand(2**16, 2**16)])
