"""Register a CSV pair list with ANTs or greedy, into folders that ``sitreg evaluate --results`` scores.

    python benchmarks/other_tools.py {ants,greedy} PAIRS OUTPUT_DIR [START METRIC SIGMA]

It needs ``antspyx`` or ``picsl-greedy``, best in an environment of their own, and not sitreg-monai. To tune greedy,
give its start (headers, rigid or affine), its metric (NCC or NMI), and the voxels by which it smooths its gradient.
"""

import csv
import sys
import time
from pathlib import Path


def with_ants(fixed, moving, folder):
    import ants

    ants.registration(ants.image_read(str(fixed)), ants.image_read(str(moving)), "SyN", outprefix=f"{folder}/ants")


def with_greedy(fixed, moving, folder, start="affine", metric="NCC", sigma="1.732"):
    import numpy as np
    import SimpleITK as sitk
    from picsl_greedy import Greedy2D, Greedy3D

    size = sitk.ReadImage(str(fixed)).GetSize()
    # A level of its pyramid needs four slices.
    levels = 1 + (min(size) >= 8) + (min(size) >= 16)
    affine, deformable = ("x".join(["100", "50", last][:levels]) for last in ("0", "10"))
    matrix, warp = folder / "affine.mat", folder / "deformable.nii"
    images = f"-i {fixed} {moving} -m {metric} {'x'.join('2' * len(size)) if metric == 'NCC' else ''}"
    linear = f"-n {affine} -a {'-dof 6 -ia-identity' if start == 'rigid' else '-ia-image-centers'}"
    steps = [
        f"{images} {linear} -o {matrix}",
        f"{images} -n {deformable} -s {sigma}vox {float(sigma) / 2.45}vox -it {matrix} -o {warp}",
        f"-rf {fixed} -r {warp} {matrix} -rc {folder / 'forward.nii'}",
    ]
    if start == "headers":
        np.savetxt(matrix, np.eye(len(size) + 1))
        del steps[0]
    for step in steps:
        (Greedy2D if len(size) == 2 else Greedy3D)().execute(f"-float -V 0 {step}")


def main(tool, pairs, output_dir, *settings):
    rows = list(csv.DictReader(Path(pairs).read_text().splitlines()))
    start = time.perf_counter()
    for row in rows:
        folder = Path(output_dir, row["id"])
        folder.mkdir(parents=True)
        scans = (Path(pairs).parent / row[side] for side in ("fixed", "moving"))
        {"ants": with_ants, "greedy": with_greedy}[tool](*scans, folder, *settings)
    print(f"{(time.perf_counter() - start) / len(rows):.2f} s per pair")


if __name__ == "__main__":
    main(*sys.argv[1:])
