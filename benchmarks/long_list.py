"""Resident memory along a list of 2,000 small pairs, and the time of a command that finds them all done. Linux only.

python benchmarks/long_list.py
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from sitreg_monai.io.lists import read_pairs
from sitreg_monai.registration.settings import Settings
from sitreg_monai.runs.runner import Runner
from sitreg_monai.tools.register import RegisterPair
from sitreg_monai.training.phantoms import write_phantoms

PAIRS = 2000


def write_list(folder):
    pairs = read_pairs(write_phantoms(folder, 2)[1])
    rows = [f"{pair.fixed.image},{pair.moving.image}" for pair in pairs]
    listed = folder / "long.csv"
    listed.write_text("id,fixed,moving\n" + "".join(f"{n},{rows[n % len(rows)]}\n" for n in range(PAIRS)))
    return listed


def register_all(listed, results):
    settings = Settings(preset="fast", prealign="centre")
    records = []
    for number, pair in enumerate(read_pairs(listed), 1):
        records.append(Runner().run(RegisterPair(pair, settings, results / pair.id)))
        if number in (20, 200, PAIRS):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            print(f"after {number} pairs: {pages * resource.getpagesize() / 1e6:.0f} MB", flush=True)


def resume(listed, results):
    command = [sys.executable, "-m", "sitreg_monai.cli", "register", "--pairs", listed, "--output-dir", results]
    start = time.perf_counter()
    process = subprocess.Popen([*command, "--preset", "fast", "--prealign", "centre"], stdout=subprocess.PIPE)
    process.stdout.readline()
    silent = time.perf_counter() - start
    assert process.stdout.read().count(b"skipped") >= PAIRS - 1
    usage = os.wait4(process.pid, 0)[2]
    print(f"resuming: {usage.ru_utime + usage.ru_stime:.1f} s of processor time, the first line after {silent:.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        listed = write_list(Path(scratch))
        register_all(listed, Path(scratch, "results"))
        resume(listed, Path(scratch, "results"))
