"""Time the whole ``sitreg register`` command on a pair list, and print its mean figures.

    python benchmarks/accuracy.py PAIRS OUTPUT_DIR [--other-contrast] [flags of sitreg register]

``--other-contrast`` first inverts each moving image and bends its intensities.
"""

import csv
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.images import read_image, write_image
from sitreg_monai.io.lists import read_pairs

FIGURES = ("dice", "tre_mm", "folding_percent", "sd_log_jacobian", "inverse_error_mm2")


def with_other_contrast(pairs, folder):
    rows = [["id", "fixed", "moving", "fixed_label", "moving_label"]]
    for pair in read_pairs(pairs):
        moving, changed = read_image(pair.moving.image), folder / f"{pair.id}.nii.gz"
        scaled = np.clip(moving.values / np.percentile(moving.values, 99), 0, 1)
        write_image(changed, Volume(((1 - scaled) ** 2).astype(np.float32), moving.grid))
        files = pair.fixed.image, changed, pair.fixed.label, pair.moving.label
        rows.append([pair.id, *(file.resolve() for file in files)])
    with (folder / "pairs.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return folder / "pairs.csv"


def main(pairs, output_dir, *flags):
    if "--other-contrast" in flags:
        pairs = with_other_contrast(pairs, Path(output_dir, "inputs"))
    command = [sys.executable, "-m", "sitreg_monai.cli", "register", "--pairs", pairs, "--output-dir", output_dir]
    start = time.perf_counter()
    subprocess.run([*command, "--quiet", "--overwrite", *(f for f in flags if f != "--other-contrast")], check=True)
    seconds = time.perf_counter() - start
    records = [json.loads(Path(output_dir, pair.id, "metrics.json").read_text()) for pair in read_pairs(pairs)]
    means = {name: np.mean([record[name] for record in records]) for name in FIGURES if name in records[0]}
    means |= {
        "s_per_pair": seconds / len(records),
        "peak_gb": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6,
    }
    print(", ".join(f"{name} {value:.4g}" for name, value in means.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])
