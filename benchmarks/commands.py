"""Time whole commands on a pair list beside greedy, in one run. The machine should be idle.

python benchmarks/commands.py PAIRS.csv PYTHON_THAT_HAS_GREEDY
"""

import sys
import tempfile
import time
from pathlib import Path

from accuracy import SITREG, measure, seconds_of

from sitreg_monai import register, save_result
from sitreg_monai.io.lists import read_pairs


def processor_seconds(pair, folder):
    """Of registering and of writing."""
    start = time.process_time()
    registration = register(pair.fixed.image, pair.moving.image)
    registered = time.process_time()
    save_result(registration, folder)
    return registered - start, time.process_time() - registered


def main(listed, peer_python, scratch):
    pairs = read_pairs(listed)
    first = "--fixed", pairs[0].fixed.image, "--moving", pairs[0].moving.image

    def ours(name, *flags):
        return seconds_of(*SITREG, "register", *flags, "--output-dir", scratch / name, "--quiet")

    def report(work, seconds, baseline, of):
        print(f"{work}: {seconds:.1f} s, {seconds / baseline:.2f} of {of} ({baseline:.1f} s)", flush=True)

    for similarity in ("auto", "mi"):  # the first run after an install compiles
        ours(f"warm_{similarity}", *first, "--similarity", similarity)
    peer = peer_python, Path(__file__).with_name("other_tools.py"), "greedy"
    greedy = seconds_of(*peer, listed, scratch / "greedy") / len(pairs)
    in_a_list = {}
    for preset in ("accurate", "fast"):
        figures = measure(listed, scratch / preset, "--preset", preset)
        in_a_list[preset] = figures["s_per_pair"]
        report(f"A pair of a list, {preset}, Dice {figures['dice']:.4f}", in_a_list[preset], greedy, "greedy")
    report("One pair as a command", ours("single", *first), greedy, "greedy")
    scoring = "evaluate", "--pairs", listed, "--results", scratch / "accurate", "--output-dir", scratch / "scores"
    report("Evaluating a pair", seconds_of(*SITREG, *scoring) / len(pairs), in_a_list["accurate"], "registering")
    auto, mi = (ours(f"linear_{name}", *first, "--linear-only", "--similarity", name) for name in ("auto", "mi"))
    report("A linear fit by mutual information", mi, auto, "the default")
    processor_seconds(pairs[-1], scratch / "warm")
    registering, writing = processor_seconds(pairs[0], scratch / "written")
    report("Writing, in processor time", writing, registering, "registering")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(*sys.argv[1:], Path(folder))
