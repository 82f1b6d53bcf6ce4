"""Time and memory on CUDA beside the CPU, for one pair and for the paper's network. Run it on an idle machine.

    python benchmarks/gpu.py [FIXED MOVING]

Without scans it takes two phantoms of 160×192×144 voxels. Each time is that of a second run, with both fields.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import nibabel as nib
import numpy as np
import torch

from sitreg_monai import register
from sitreg_monai.geometry import Grid
from sitreg_monai.networks import SITReg
from sitreg_monai.ops.devices import autocast
from sitreg_monai.training.phantoms import phantom


def large_phantom(seed: int) -> nib.Nifti1Image:
    image = phantom(seed)[0]
    grid = Grid(tuple(4 * size for size in image.grid.shape), image.grid.affine @ np.diag([0.25, 0.25, 0.25, 1]))
    return nib.Nifti1Image(image.resampled(grid).values, grid.affine)


def measured(title: str, work: Callable[[], torch.Tensor]) -> torch.Tensor:
    work()
    torch.cuda.synchronize()
    torch.cuda.reset_peak_memory_stats()
    start = time.perf_counter()
    result = work()
    torch.cuda.synchronize()
    print(f"{title}: {time.perf_counter() - start:.3f} s, {torch.cuda.max_memory_allocated() / 1e9:.2f} GB on the GPU")
    return result.cpu()


def fields(scans: list, device: str) -> torch.Tensor:
    registration = register(*scans, device=device)
    registration.inverse.points  # noqa: B018
    return registration.forward.field


@torch.no_grad()
def one_pass(network: SITReg, pair: torch.Tensor) -> torch.Tensor:
    with autocast("auto", pair.device):
        return network(pair)


def main() -> None:
    if not torch.cuda.is_available():
        print("Skipped: the benchmark needs a GPU with CUDA.")
        return
    print(f"{torch.cuda.get_device_name()}, PyTorch {torch.__version__}, {torch.get_num_threads()} CPU threads")
    scans = sys.argv[1:] or [large_phantom(seed) for seed in (0, 1)]
    on_cpu, on_gpu = (measured(f"The optimiser on {x}", partial(fields, scans, x)) for x in ("cpu", "cuda"))
    print(f"Their fields differ by {(on_cpu - on_gpu).norm(dim=1).mean():.3f} voxels on average.")
    pair = torch.rand(1, 2, 160, 144, 192, device="cuda")
    measured("The network on cuda", partial(one_pass, SITReg().eval().cuda(), pair))


if __name__ == "__main__":
    main()
