"""Register a CSV pair list with ANTs or greedy, into folders that ``sitreg evaluate --results`` scores.

    python benchmarks/other_tools.py {ants,greedy} PAIRS OUTPUT_DIR

It needs ``antspyx`` or ``picsl-greedy``, best in an environment of their own, and not sitreg-monai.
"""

import csv
import sys
import time
from pathlib import Path


def with_ants(fixed, moving, folder):
    import ants

    ants.registration(ants.image_read(str(fixed)), ants.image_read(str(moving)), "SyN", outprefix=f"{folder}/ants")


def with_greedy(fixed, moving, folder):
    import SimpleITK as sitk
    from picsl_greedy import Greedy2D, Greedy3D

    size = sitk.ReadImage(str(fixed)).GetSize()
    # A level of its pyramid needs four slices.
    levels = 1 + (min(size) >= 8) + (min(size) >= 16)
    affine, deformable = ("x".join(["100", "50", last][:levels]) for last in ("0", "10"))
    matrix, warp = folder / "affine.mat", folder / "deformable.nii"
    images = f"-i {fixed} {moving} -m NCC {'x'.join('2' * len(size))}"
    for step in (
        f"{images} -n {affine} -a -ia-image-centers -o {matrix}",
        f"{images} -n {deformable} -it {matrix} -o {warp}",
        f"-rf {fixed} -r {warp} {matrix} -rc {folder / 'forward.nii'}",
    ):
        (Greedy2D if len(size) == 2 else Greedy3D)().execute(f"-float -V 0 {step}")


def main(tool, pairs, output_dir):
    rows = list(csv.DictReader(Path(pairs).read_text().splitlines()))
    start = time.perf_counter()
    for row in rows:
        folder = Path(output_dir, row["id"])
        folder.mkdir(parents=True)
        scans = (Path(pairs).parent / row[side] for side in ("fixed", "moving"))
        {"ants": with_ants, "greedy": with_greedy}[tool](*scans, folder)
    print(f"{(time.perf_counter() - start) / len(rows):.2f} s per pair")


if __name__ == "__main__":
    main(*sys.argv[1:])
