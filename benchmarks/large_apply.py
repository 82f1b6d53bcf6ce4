"""Peak memory of `sitreg apply`, `convert` and `measure` on a large generated scan, beside the estimate of each.

python benchmarks/large_apply.py [VOXELS_A_SIDE]
"""

import os
import re
import subprocess
import sys
import tempfile

# In a process of its own, since a child's peak of memory starts from its parent's size.
PREPARE = """
import sys, nibabel as nib, numpy as np
from sitreg_monai import register
from sitreg_monai.geometry import Grid
from sitreg_monai.io.images import write_image
from sitreg_monai.training.phantoms import phantom
(fixed, _), (moving, labels) = phantom(0), phantom(1)
side = int(sys.argv[1])
fine = Grid((side,) * 3, moving.grid.affine @ np.diag([*np.divide(moving.grid.shape, side), 1]))
write_image("fixed.nii", fixed.resampled(fine))
write_image("moving.nii", moving.resampled(fine))
write_image("labels.nii", labels.resampled(fine, nearest=True))
nib.save(nib.concat_images(["fixed.nii", "moving.nii", "fixed.nii"]), "series.nii")
register("fixed.nii", "moving.nii", spacing=4).save("result.npz")
"""
COMMANDS = (
    "apply --input moving.nii --output linear.nii",
    "apply --input moving.nii --output cubic.nii --interpolation cubic",
    "apply --input labels.nii --output nearest.nii",
    "apply --input labels.nii --output label.nii --interpolation label",
    "apply --input series.nii --output streamed.nii",
    "apply --input series.nii --output whole.mgz",
    "convert --to itk --output itk.nii",
    "convert --to fsl --output fsl.nii",
    "measure --labels labels.nii --output-dir volumes",
    "measure --labels labels.nii --output-dir relative --without-affine",
)


def measure(words):
    command = [sys.executable, "-m", "sitreg_monai.cli", *words.split(), "--transform", "result.npz"]
    refusal = subprocess.run([*command, "--max-memory", "0.01"], capture_output=True, text=True, check=False).stderr
    estimate = re.search(r"needs about (\S+) GB", refusal)[1]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    print(f"{words}: peak {usage.ru_maxrss * 1024e-9:.2f} GB, estimate {estimate} GB", flush=True)


def main(side="320"):
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        subprocess.run([sys.executable, "-c", PREPARE, side], check=True)
        for words in COMMANDS:
            measure(words)


if __name__ == "__main__":
    main(*sys.argv[1:])
