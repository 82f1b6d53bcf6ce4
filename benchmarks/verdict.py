"""How often the verdict flags failed and good results, on real pairs and on copies that are spoilt on purpose.

    python benchmarks/verdict.py OUTPUT.csv LIST... [--rows 1] [--model NAME_OR_PATH]

Each list needs labels or landmarks. Scans are thinned to about 64 voxels a side, so that hundreds of trials are quick.
A trial has failed if it loses a third of the unspoilt pair's Dice or trebles its landmark error, or if its scans have
nothing in common. It is good if it loses at most a tenth, or adds at most half. The few between are left out.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from sitreg_monai import InputError, register
from sitreg_monai.errors import noted_warnings
from sitreg_monai.evaluation.scores import Truth, accuracy, read_truth
from sitreg_monai.geometry import Grid
from sitreg_monai.geometry.grid import homogeneous, transform_points
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.files import write_csv
from sitreg_monai.io.images import open_image, read_image
from sitreg_monai.io.lists import read_pairs
from sitreg_monai.io.lists.cases import Pair
from sitreg_monai.io.models import Model, read_model
from sitreg_monai.ops.separable import gaussian_filter
from sitreg_monai.registration import findings_of
from sitreg_monai.runtime.processes import in_processes

Work = tuple[int, Pair, Pair, str | None]


class Trial(NamedTuple):
    """``motion`` moved the moving scan's world. Without one, the scans have nothing in common."""

    name: str
    fixed: Volume
    moving: Volume
    motion: np.ndarray | None
    prealign: str | None = None


def thinned(path: Any) -> Volume:
    volume = read_image(path).canonical()
    spacing = volume.grid.extent.prod() ** (1 / volume.grid.ndim) / (64 if volume.grid.ndim == 3 else 200)
    cells = np.maximum(np.round(spacing / volume.grid.spacing), 1).astype(int)
    values = gaussian_filter(volume.tensor(), (0.4 * (cells - 1)).tolist(), cells.tolist())
    return Volume(values[0, 0].numpy(), volume.grid.coarsened(cells))


def moved(volume: Volume, motion: np.ndarray) -> Volume:
    return replace(volume, grid=Grid(volume.grid.shape, motion @ volume.grid.affine))


def trials(fixed: Volume, moving: Volume, stranger: Volume, random: np.random.Generator) -> Iterator[Trial]:
    n, centre = fixed.grid.ndim, moving.grid.centre

    def posed(name: str, prealign: str, degrees: float = 0, scale: float = 1, shift: float = 0) -> Trial:
        direction = random.normal(size=3)
        axis = direction / np.linalg.norm(direction) if n == 3 else np.array([0, 0, 1])
        linear = scale * Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()[:n, :n]
        place = fixed.grid.centre + shift * moving.grid.extent * direction[:n] / np.linalg.norm(direction[:n])
        motion = homogeneous(linear, place - linear @ centre)
        return Trial(name, fixed, moved(moving, motion), motion, prealign)

    yield Trial("unspoilt", fixed, moving, np.eye(n + 1))
    yield posed("turned", "affine", random.uniform(40, 180))
    yield posed("turned and scaled", "affine", random.uniform(40, 180), random.choice([0.55, 1.8]))
    yield posed("turned, not aligned", "centre", random.uniform(50, 180))
    yield posed("shifted, not aligned", "none", shift=0.4)
    yield posed("scaled, rigidly aligned", "rigid", scale=0.45)
    size = (moving.grid.extent.prod() / stranger.grid.extent.prod()) ** (1 / n)
    yield Trial("other anatomy", fixed, moved(stranger, homogeneous(size * np.eye(n), np.zeros(n))), None)
    yield Trial(
        "noise", fixed, replace(moving, values=random.permuted(moving.values.ravel()).reshape(moving.grid.shape)), None
    )


def judged(trial: Trial, truth: Truth, model: Model | None) -> dict[str, Any]:
    images = (nib.Nifti1Image(x.values, x.grid.stored_affine) for x in (trial.fixed, trial.moving))
    try:
        with noted_warnings(logged=False):
            registration = register(*images, model=model, prealign=trial.prealign)
    except InputError:
        return {"trial": trial.name, "verdict": "check"}
    row = {"trial": trial.name, "verdict": registration.verdict, **findings_of(registration).evidence}
    if trial.motion is None:
        return row
    if truth.landmarks:
        start, goal = truth.landmarks
        reached = transform_points(np.linalg.inv(trial.motion), registration.deformation.map_points(start))
        return row | {"error": np.linalg.norm(reached - goal, axis=1).mean()}
    assert truth.fixed_label
    assert truth.moving_label
    labels = truth.fixed_label.resampled(trial.fixed.grid, nearest=True), moved(truth.moving_label, trial.motion)
    return row | {
        "dice": accuracy(registration.forward, registration.forward.pull(labels[1], nearest=True), Truth(*labels))[
            "dice"
        ]
    }


def rows_of(work: Work) -> list[dict[str, Any]]:
    seed, pair, other, model_name = work
    model = None if model_name is None else read_model(model_name)
    truth = read_truth(pair, pair.item(), open_image(pair.fixed.image), open_image(pair.moving.image), None)
    scans = map(thinned, (pair.fixed.image, pair.moving.image, other.moving.image))
    rows = [judged(trial, truth, model) | {"id": pair.id} for trial in trials(*scans, np.random.default_rng(seed))]
    for row in rows:
        kept, grown = row.get("dice", 0) / rows[0].get("dice", 1), row.get("error", np.inf) / rows[0].get("error", 1)
        row["truth"] = "good" if kept >= 0.9 or grown <= 1.5 else "failed" if kept < 2 / 3 and grown > 3 else ""
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("lists", type=Path, nargs="+", help="of sets whose anatomy differs from that of the next")
    parser.add_argument("--rows", type=int, nargs="+", default=[1])
    parser.add_argument("--model", help="registers the pairs of the first list; the others only lend other anatomy")
    arguments = parser.parse_args()
    sets, work = [read_pairs(path) for path in arguments.lists], list[Work]()
    dimensions = [open_image(pairs[0].fixed.image).grid.ndim for pairs in sets]
    for index, pairs in enumerate(sets[:1] if arguments.model else sets):
        other = next(
            i % len(sets) for i in range(index + 1, 2 * len(sets)) if dimensions[i % len(sets)] == dimensions[index]
        )
        chosen = [row for row in arguments.rows if row < len(pairs)]
        work += [(100 * index + row, pairs[row], sets[other][0], arguments.model) for row in chosen]
    rows = [row for part in in_processes(rows_of, work, torch.get_num_threads()) for row in part]
    write_csv(arguments.output, rows, list(dict.fromkeys(key for row in rows for key in row)))
    for truth in ("failed", "good"):
        verdicts = [row["verdict"] for row in rows if row["truth"] == truth]
        print(f"{truth}: {verdicts.count('check')} of {len(verdicts)} are flagged")
    for name in ("turned", "turned and scaled"):
        truths = [row["truth"] for row in rows if row["trial"] == name]
        print(f"{name}: {len(truths) - truths.count('failed')} of {len(truths)} are recovered")


if __name__ == "__main__":
    main()
