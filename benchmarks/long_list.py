"""Resident memory along a list of 600 small pairs. Linux only.

python benchmarks/long_list.py
"""

import resource
import tempfile
from dataclasses import replace
from pathlib import Path

from sitreg_monai.batch.tasks import Method
from sitreg_monai.io.lists import read_pairs
from sitreg_monai.training.phantoms import write_phantoms
from sitreg_monai.workflows import Inference, Options

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        pairs = read_pairs(write_phantoms(Path(folder), 2)[1])
        task = Inference(method=Method(Options(preset="fast", prealign="centre")), output_dir=folder)
        records = []
        for number in range(1, 601):
            records.append(task(replace(pairs[number % len(pairs)], id=str(number))))
            if number in (20, 100, 300, 600):
                pages = int(Path("/proc/self/statm").read_text().split()[1])
                print(f"after {number} pairs: {pages * resource.getpagesize() / 1e6:.0f} MB")
