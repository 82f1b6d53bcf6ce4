"""Time and memory of the whole command on a pair, and on a copy with ten times its voxels, beside the memory estimate.

python benchmarks/large_pair.py FIXED MOVING [flags of sitreg register]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from sitreg_monai.io.images import open_image
from sitreg_monai.registration.memory import memory_needed
from sitreg_monai.registration.settings import Settings

# In a process of its own, since a child's peak of memory starts from its parent's size.
ENLARGE = """
import sys, numpy as np
from sitreg_monai.geometry import Grid
from sitreg_monai.io.images import read_image, write_image
scan, ratio = read_image(sys.argv[1]), 10 ** (1 / 3)
finer = Grid(tuple(np.round(np.multiply(scan.grid.shape, ratio))), scan.grid.affine @ np.diag([1 / ratio] * 3 + [1]))
write_image(sys.argv[2], scan.resampled(finer))
"""


def measure(fixed, moving, folder, flags):
    command = [sys.executable, "-m", "sitreg_monai.cli", "register", "--fixed", fixed, "--moving", moving, "--quiet"]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen([*command, "--output-dir", folder, *flags]).pid, 0)
    assert status == 0
    seconds, headers = time.perf_counter() - start, (open_image(fixed), open_image(moving))
    estimate, size = memory_needed(*headers, Settings()), sum(file.stat().st_size for file in folder.iterdir())
    print(
        f"{headers[0].grid.voxels / 1e6:.1f} million voxels: {seconds:.1f} s, peak {usage.ru_maxrss * 1024e-9:.2f} GB, "
        f"estimate {estimate / 1e9:.2f} GB, folder {size / 1e6:.0f} MB"
    )


def main(fixed, moving, *flags):
    with tempfile.TemporaryDirectory() as scratch:
        measure(fixed, moving, Path(scratch, "small"), flags)
        larger = [Path(scratch, f"{name}.nii.gz") for name in ("fixed", "moving")]
        for source, copy in zip((fixed, moving), larger, strict=True):
            subprocess.run([sys.executable, "-c", ENLARGE, source, copy], check=True)
        measure(*larger, Path(scratch, "large"), flags)


if __name__ == "__main__":
    main(*sys.argv[1:])
