"""Speed and memory of the network, side by side. Run it on an idle machine.

    python benchmarks/speed.py [inference] [training] [inversion] [scaling] [memory] [shortcuts]

Every figure of memory comes from a process of its own, so that the peaks do not mix. ``inversion`` compares with the
authors' package, so it needs ``pip install deformation-inversion-layer``.
"""

import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import torch
import torch.nn.functional as F

from sitreg_monai import load_model, ops
from sitreg_monai.losses import RegistrationLoss
from sitreg_monai.networks import SITReg
from sitreg_monai.networks.updates import control_point_limit, update_fields

LARGE, SMALL = (160, 144, 192), (48, 64, 48)
PATHS = {"plain float32": (False, False), "fused float32": (True, False), "fused bfloat16": (True, True)}


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def fastest(call, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def smooth_noise(channels, shape):
    return F.interpolate(torch.rand(1, channels, *(size // 8 for size in shape)), shape, mode="trilinear")


def busy_network():
    """Large random weights: near the identity, inversion would be free."""
    torch.manual_seed(0)
    network = SITReg()
    for weight in network.parameters():
        if weight.ndim > 1:
            torch.nn.init.kaiming_uniform_(weight, a=1)
    return network


@torch.no_grad()
def time_inference(shape, fused, mixed, repeats):
    network, pair = busy_network(), smooth_noise(2, shape)
    with nullcontext() if fused else ops.plain_pytorch(), torch.autocast("cpu", torch.bfloat16, mixed):
        network(smooth_noise(2, (16, 16, 16)))
        seconds = fastest(lambda: network(pair), repeats)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def time_training(fused, mixed):
    network, pair, loss = busy_network(), smooth_noise(2, SMALL), RegistrationLoss()
    optimiser = torch.optim.Adam(network.parameters(), 1e-6)

    def step():
        optimiser.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, mixed):
            fields = network(pair)
        loss(fields, pair).backward()
        optimiser.step()

    with nullcontext() if fused else ops.plain_pytorch():
        return fastest(step, 5)


def time_loading():
    import nibabel as nib

    from sitreg_monai.workflows import Preprocessing, TrainingPairs, load_cohort, survey_scans, training_items

    with tempfile.TemporaryDirectory() as folder:
        for index in range(10):
            image = nib.Nifti1Image(smooth_noise(1, SMALL)[0, 0].numpy(), torch.eye(4).numpy())
            nib.save(image, Path(folder, f"{index}.nii.gz"))
        data = training_items(dataset_dir=folder, datalist=None, spatial_dims=3, output_dir=folder)
        survey = survey_scans(data=data, output_dir=folder)
        cohort = load_cohort(survey=survey, preprocessing=Preprocessing(), spatial_dims=3)
        pairs = TrainingPairs(data, spacing=1, cohort=cohort)
        return fastest(lambda: [pairs[index] for index in range(20)], 2) / 20


def control_points(level, shape):
    noise = torch.randn(1, 3, *(size // 2**level for size in shape), generator=torch.Generator().manual_seed(level))
    return control_point_limit(3, level) * noise.tanh()


def time_inversion(ours):
    """Both stop at 0.01 voxel, the default of the authors' package."""
    from deformation_inversion_layer import fixed_point_invert_deformation

    shape = (96, 96, 96)
    field = ops.spline_upsample(control_points(2, shape), 4)
    field = (field if ours else field.contiguous()).requires_grad_()
    invert = (lambda: ops.invert(field, 0.01)) if ours else (lambda: fixed_point_invert_deformation(field))
    inverse = invert()
    gradient = torch.randn_like(inverse)
    return fastest(invert, 3), fastest(lambda: torch.autograd.grad(inverse, field, gradient, retain_graph=True), 3)


def kept_for_backward(update):
    """Gigabytes that one update δ holds between the passes at 256³, itself included."""
    shape, kept = (256, 256, 256), {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    c12, c21 = control_points(3, shape).requires_grad_(), -control_points(3, shape).flip(2).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        both = [keep(field) for field in update_fields(c12, c21, 3, list(shape), update)]
    return sum(kept.values()) / 2**30 / len(both)


def time_with_and_without(work, switch):
    """Medians of alternating runs, so that a machine's drift falls on both alike."""
    work()
    with_it, without = [], []
    for _ in range(7):
        with_it.append(fastest(work, 1))
        with patch(f"sitreg_monai.networks.{switch}", lambda _: False):
            without.append(fastest(work, 1))
    return statistics.median(with_it), statistics.median(without)


def inference():
    for name, (fused, mixed) in PATHS.items():
        seconds, peak = alone(time_inference, LARGE, fused, mixed, 2 if fused else 1)
        print(f"inference at {LARGE}, {name}: {seconds:.2f} s, peak {peak:.2f} GB")


def training():
    times = {name: alone(time_training, *path) for name, path in PATHS.items()}
    for name, seconds in times.items():
        print(f"training step at {SMALL}, {name}: {seconds:.2f} s, {times['plain float32'] / seconds:.1f}× plain")
    print(f"loading one training pair: {alone(time_loading):.3f} s")


def inversion():
    for name, ours, theirs in zip(
        ("forward", "backward"), alone(time_inversion, True), alone(time_inversion, False), strict=True
    ):
        print(f"inversion at 96³, {name}: {ours:.3f} s against the authors' {theirs:.3f} s, {theirs / ours:.0f}×")


def scaling():
    for size in (64, 128, 256):
        seconds, peak = alone(time_inference, (size,) * 3, True, False, 1 if size > 128 else 2)
        print(f"inference at {size}³, float32: {seconds:.2f} s, {seconds / size**3:.2e} a voxel, peak {peak:.2f} GB")


def memory():
    for update in ("symmetric", "velocity"):
        print(f"kept for the backward pass at 256³, {update} update: {alone(kept_for_backward, update):.2f} GiB")


def shortcuts():
    """A shortcut is worth its code if it gains a tenth."""
    network, large = busy_network(), smooth_noise(2, (128, 128, 128))
    hippocampus, small = load_model("hippocampus").network, smooth_noise(2, (40, 56, 40))
    infer = torch.no_grad()(lambda: network(large))
    cases = {
        "Winograd's convolution, inference at 128³": (infer, "shortcuts._takes_winograd"),
        "small volumes in halves, a hippocampus step": (
            lambda: RegistrationLoss()(hippocampus(small), small).backward(),
            "shortcuts._misses_onednn",
        ),
    }
    if torch.ops.mkldnn._is_mkldnn_bf16_supported():
        in_bfloat16 = torch.autocast("cpu", torch.bfloat16)(infer)
        cases["slabs in bfloat16, inference at 128³"] = (in_bfloat16, "slabs.is_large_in_inference")
    for name, (work, switch) in cases.items():
        with_it, without = time_with_and_without(work, switch)
        print(f"{name}: {with_it:.2f} s, and {without:.2f} s without")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (inference, training, inversion, scaling, memory, shortcuts)}
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
