"""The paper's table: SITReg, its ablations and four baselines, trained without labels for the same time.

    python benchmarks/comparison.py DATA_DIR OUTPUT_DIR [SECONDS]

DATA_DIR holds train.csv and val_pairs.csv, with labels. Each method tries three learning rates for a fifth of SECONDS
each, and trains for SECONDS with the lowest one that is level with the best on held-out training scans. If that run
ends below its own trial, it has collapsed, and the next lower rate gets a run. Every run has one core.
The table goes into OUTPUT_DIR/table.md. Give the same command again to go on after an interruption.
"""

import csv
import json
import os
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from speed import LARGE, alone, fastest, smooth_noise

from sitreg_monai import load_model
from sitreg_monai.ops.devices import autocast

HERE = Path(__file__).resolve().parent
RATES = (0.003, 0.01, 0.03)
LEVEL = 0.005  # in Dice. A short trial favours a high rate, so a narrower lead does not count.
METHODS = {
    "sitreg": "SITReg",
    "non_symmetric": "SITReg, non-symmetric",
    "velocity": "SITReg, velocity field",
    "guided": "SITReg, guided",
    "voxelmorph": "VoxelMorph",
    "symnet": "SYMNet",
    "clapirn": "cLapIRN",
    "icon": "ByConstructionICON",
}
WITHOUT_OVERLAY = {"sitreg": {}, "guided": {"network_def#guided": True, "network_def#repeats": 2}}
WITHOUT_INVERSE = ("voxelmorph", "clapirn")
COLUMNS = {
    "dice": "Dice",
    "hd95_mm": "HD95, mm",
    "sampled_folding_percent": "Folding, %",
    "sd_jacobian": "SD of Jacobian",
    "cycle_error_mm2": "Cycle error, mm²",
    "inverse_error_mm2": "Inverse error, mm²",
}


def python(log, *arguments):
    with log.open("a") as file:
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run([sys.executable, *map(str, arguments)], stdout=file, stderr=file, env=environment, check=True)


def train(method, rate, seconds, data, out):
    folder = out / method / f"rate-{rate}-for-{seconds:g}s"
    if not (folder / "run.json").exists():
        settings = {
            "datalist": str(data / "train.csv"),
            "cache_dir": str(out / method / "cache"),
            "learning_rate": rate,
            **WITHOUT_OVERLAY.get(method, {}),
        }
        overlays = [] if method in WITHOUT_OVERLAY else [method]
        python(out / f"{method}.log", HERE / "timed_training.py", seconds, folder, json.dumps(settings), *overlays)
    return json.loads((folder / "run.json").read_text()) | {"rate": rate, "model": folder / "model.pt"}


def evaluate(method, run, variant, data, out):
    folder = run["model"].parent / variant
    if not (folder / "metrics.csv").exists():
        workflow = ["-m", "monai.bundle", "run", "--config_file", HERE.parent / "configs/evaluate.json"]
        options = ["--datalist", data / "val_pairs.csv", "--checkpoint", run["model"], "--variant", variant]
        python(out / f"{method}.log", *workflow, *options, "--output_dir", folder)
    return folder


def study(method, seconds, data, out):
    trials = [train(method, rate, seconds / 5, data, out) for rate in RATES]
    best = max(trial["val_dice"] for trial in trials)
    chosen = next(number for number, trial in enumerate(trials) if trial["val_dice"] >= best - LEVEL)
    for trial in trials[chosen::-1]:
        run = train(method, trial["rate"], seconds, data, out)
        if run["val_dice"] >= trial["val_dice"]:
            break
    else:
        print(f"{METHODS[method]} ended below its trial even at the lowest rate; see {method}.log", file=sys.stderr)
    variants = ("standard", "complete") if method == "sitreg" else ("standard",)
    return run | {"trials": trials, "scores": [evaluate(method, run, variant, data, out) for variant in variants]}


@torch.no_grad()
def cost(model):
    """Parameters in millions, and the seconds and gigabytes for both fields of a pair of a brain's size."""
    torch.manual_seed(0)
    network, pair = load_model(model).network, smooth_noise(2, LARGE)
    with autocast("auto", pair.device):
        seconds = fastest(lambda: network(pair), 3)
    weights = sum(weight.numel() for weight in network.parameters())
    return weights / 1e6, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def markdown(header, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def accuracy_table(runs, out):
    methods = [(method, number) for method, run in runs.items() for number in range(len(run["scores"]))]
    folders = [runs[method]["scores"][number] for method, number in methods]
    python(out / "compare.log", "-m", "sitreg_monai.cli", "compare", *folders, "--output-dir", out, "--overwrite")
    rows = []
    with (out / "comparison.csv").open(encoding="utf-8-sig") as file:
        for (method, number), row in zip(methods, csv.DictReader(file), strict=True):
            cells = [f"{float(row[name]):.3g} ({float(row[f'{name}_sd']):.2g})" for name in COLUMNS]
            cells[-1] = "" if method in WITHOUT_INVERSE else cells[-1]
            tests = [row[name] and f"{float(row[name]):.2g}" for name in ("dice_p", "hd95_mm_p")]
            rows.append([METHODS[method] + ", complete" * number, *cells, ", ".join(filter(None, tests))])
    return markdown(["Model", *COLUMNS.values(), "p of Dice, HD95"], rows)


def cost_table(runs):
    rows = []
    for method, run in runs.items():
        trials = ", ".join(f"{trial['val_dice']:.3f}" for trial in run["trials"])
        costs = [f"{figure:.1f}" for figure in alone(cost, run["model"])]
        rows.append([METHODS[method], trials, str(run["rate"]), f"{run['steps']:,}", *costs])
    tried = f"Held-out Dice at rates of {', '.join(map(str, RATES))}"
    return markdown(["Model", tried, "Rate", "Steps", "Million weights", "Seconds", "GB"], rows)


def main(data_dir, output_dir, seconds=900):
    data, out = Path(data_dir).resolve(), Path(output_dir).resolve()
    out.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        runs = dict(zip(METHODS, pool.map(lambda name: study(name, float(seconds), data, out), METHODS), strict=True))
    text = f"{accuracy_table(runs, out)}\n{cost_table(runs)}"
    (out / "table.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main(*sys.argv[1:])
