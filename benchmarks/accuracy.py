"""Time the whole ``sitreg register`` command on a pair list, and print its mean figures.

python benchmarks/accuracy.py PAIRS NEW_OUTPUT_DIR [flags of sitreg register]
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from sitreg_monai.io.lists import read_pairs

SITREG = sys.executable, "-m", "sitreg_monai.cli"
FIGURES = ("dice", "tre_mm", "folding_percent", "sd_log_jacobian", "inverse_error_mm2")


def seconds_of(*command):
    start = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def measure(pairs, output_dir, *flags):
    Path(output_dir).mkdir(parents=True)  # a new one, since finished pairs would be skipped
    seconds = seconds_of(*SITREG, "register", "--pairs", pairs, "--output-dir", output_dir, "--quiet", *flags)
    records = [json.loads(Path(output_dir, pair.id, "metrics.json").read_text()) for pair in read_pairs(pairs)]
    means = {name: np.mean([record[name] for record in records]) for name in FIGURES if name in records[0]}
    return means | {"s_per_pair": seconds / len(records)}


def main(*arguments):
    figures = measure(*arguments) | {"peak_gb": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6}
    print(", ".join(f"{name} {value:.4g}" for name, value in figures.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])
