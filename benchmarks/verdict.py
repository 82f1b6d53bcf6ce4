"""How often the verdict flags failed and good results, on real pairs and on copies that are spoilt on purpose.

    python benchmarks/verdict.py OUTPUT.csv LIST... [--rows 1] [--model NAME_OR_PATH]

Scans are thinned to about 64 voxels a side, so that hundreds of trials are quick. The unspoilt pair's result is taken
for right. A trial is right if it ends within 3% of the scan's side of that result, and wrong beyond 8%, or if its scans
have no true alignment. A lesion is right if it keeps 60% of its volume. The few trials between are left out.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from sitreg_monai import InputError, register
from sitreg_monai.errors import noted_warnings
from sitreg_monai.geometry import Grid
from sitreg_monai.geometry.grid import homogeneous, transform_points
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.files import write_csv
from sitreg_monai.io.images import open_image, read_image
from sitreg_monai.io.lists import read_pairs
from sitreg_monai.io.models import read_model
from sitreg_monai.io.subjects import Pair
from sitreg_monai.ops.separable import gaussian_filter
from sitreg_monai.runs.processes import in_processes

Work = tuple[int, Pair, Pair, str | None]


class Trial(NamedTuple):
    """``motion`` moved the moving scan's world. Without one, the scans have no true alignment."""

    name: str
    fixed: Volume
    moving: Volume
    motion: np.ndarray | None
    prealign: str | None = None
    lesion: Volume | None = None


def thinned(path: Any, voxels: int = 64) -> Volume:
    volume = read_image(path).canonical()
    spacing = volume.grid.extent.prod() ** (1 / volume.grid.ndim) / (
        voxels if volume.grid.ndim == 3 else 3.125 * voxels
    )
    cells = np.maximum(np.round(spacing / volume.grid.spacing), 1).astype(int)
    values = gaussian_filter(volume.tensor(), (0.4 * (cells - 1)).tolist(), cells.tolist())
    return Volume(values[0, 0].numpy(), volume.grid.coarsened(cells))


def moved(volume: Volume, motion: np.ndarray) -> Volume:
    return replace(volume, grid=Grid(volume.grid.shape, motion @ volume.grid.affine))


def part_of(volume: Volume, axis: int, start: float, stop: float) -> Volume:
    first, last = (round(share * volume.grid.shape[axis]) for share in (start, stop))
    values = volume.values.take(range(first, last), axis)
    return Volume(values, volume.grid.cropped(first * np.eye(volume.grid.ndim)[axis], values.shape))


def foreground(volume: Volume) -> np.ndarray:
    low, high = np.percentile(volume.values, [1, 99])
    return np.abs(volume.values - volume.background) > 0.15 * (high - low)


def with_lesion(volume: Volume, random: np.random.Generator) -> tuple[Volume, Volume]:
    """A dark cavity of about 4% of the foreground."""
    inside = ndimage.binary_fill_holes(foreground(volume))
    radius = (0.04 * inside.sum() * volume.grid.spacing.prod() / (volume.grid.ndim + 1.2)) ** (1 / volume.grid.ndim)
    depth = ndimage.distance_transform_edt(np.pad(inside, 1), volume.grid.spacing)[(slice(1, -1),) * inside.ndim]
    centre = random.choice(np.argwhere(depth >= min(radius, depth.max())))
    offsets = (np.moveaxis(np.indices(inside.shape), 0, -1) - centre) * volume.grid.spacing
    lesion = np.linalg.norm(offsets, axis=-1) < radius
    values = np.where(lesion, np.percentile(volume.values[inside], 3), volume.values).astype(np.float32)
    return replace(volume, values=values), Volume(lesion, volume.grid)


def trials(fixed: Volume, moving: Volume, stranger: Volume, random: np.random.Generator) -> Iterator[Trial]:
    n, centre = fixed.grid.ndim, moving.grid.centre

    def posed(name: str, prealign: str | None, degrees: float = 0, scale: float = 1, shift: float = 0) -> Trial:
        direction = random.normal(size=3)
        axis = direction / np.linalg.norm(direction) if n == 3 else np.array([0, 0, 1])
        linear = scale * Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()[:n, :n]
        place = fixed.grid.centre + shift * moving.grid.extent * direction[:n] / np.linalg.norm(direction[:n])
        motion = homogeneous(linear, place - linear @ centre)
        return Trial(name, fixed, moved(moving, motion), motion, prealign)

    yield posed("turned", None, random.uniform(40, 180))
    yield posed("turned, not aligned", "centre", random.uniform(50, 180))
    yield posed("shifted, not aligned", "none", shift=0.4)
    yield posed("scaled, rigidly aligned", "rigid", scale=0.45)
    size = (moving.grid.extent.prod() / stranger.grid.extent.prod()) ** (1 / n)
    yield Trial("other anatomy", fixed, moved(stranger, homogeneous(size * np.eye(n), np.zeros(n))), None)
    yield Trial(
        "noise", fixed, replace(moving, values=random.permuted(moving.values.ravel()).reshape(moving.grid.shape)), None
    )
    axis = n - 1 if fixed.grid.shape[-1] > 30 else 1
    yield Trial("partial overlap", part_of(fixed, axis, 0, 0.7), part_of(moving, axis, 0.25, 1), np.eye(n + 1))
    yield Trial("slabs that share no slice", part_of(fixed, axis, 0.1, 0.45), part_of(fixed, axis, 0.55, 0.9), None)
    yield Trial("mirrored", fixed, replace(moving, values=moving.values[::-1].copy()), None)
    slab = part_of(fixed, axis, 0.42, 0.58).values
    tiles = np.concatenate([slab, np.flip(slab, axis)] * 4, axis)
    periodic = Volume(tiles, Grid(tiles.shape, fixed.grid.affine))
    yield Trial("periodic", periodic, part_of(periodic, axis, 0.3, 0.75), None)
    ill, lesion = with_lesion(moving, random)
    yield Trial("lesion", fixed, ill, np.eye(n + 1), lesion=lesion)


def rows_of(work: Work) -> list[dict[str, Any]]:
    seed, pair, other, model_name = work
    model = None if model_name is None else read_model(model_name)
    fixed, moving, stranger = map(thinned, (pair.fixed.image, pair.moving.image, other.moving.image))
    random = np.random.default_rng(seed)
    points = fixed.grid.to_world(random.choice(np.argwhere(foreground(fixed)), 2000))
    side = np.ptp(points, axis=0).prod() ** (1 / fixed.grid.ndim)
    rows = []
    for trial in (
        Trial("unspoilt", fixed, moving, np.eye(fixed.grid.ndim + 1)),
        *trials(fixed, moving, stranger, random),
    ):
        row = {"id": pair.id, "trial": trial.name, "dimensions": fixed.grid.ndim, "truth": "wrong", "verdict": "check"}
        rows.append(row)
        images = [nib.Nifti1Image(x.values, x.grid.stored_affine) for x in (trial.fixed, trial.moving)]
        try:
            with noted_warnings(logged=False):
                registration = register(*images, model=model, prealign=trial.prealign)
        except InputError:
            continue
        row |= {"verdict": registration.verdict, **registration.evidence}
        if trial.motion is None:
            continue
        reached = transform_points(np.linalg.inv(trial.motion), registration.deformation.map_points(points))
        if trial.name == "unspoilt":
            usual, goal = registration, reached
        shared = contains(trial.fixed.grid, points) & contains(trial.moving.grid, transform_points(trial.motion, goal))
        row["miss"] = np.linalg.norm(reached - goal, axis=1)[shared].mean() / side
        row["truth"] = "right" if row["miss"] < 0.03 else "wrong" if row["miss"] > 0.08 else ""
        if trial.lesion:
            volumes = [x.forward.resample(trial.lesion, nearest=True).values.sum() for x in (registration, usual)]
            row["truth"] = "wrong" if volumes[0] < 0.6 * volumes[1] else row["truth"]
    return rows


def contains(grid: Grid, points: np.ndarray) -> np.ndarray:
    return (np.abs(grid.to_voxels(points) - grid.to_voxels(grid.centre)) < np.array(grid.shape) / 2).all(axis=1)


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
    for truth in ("wrong", "right"):
        counts = Counter(row["trial"] for row in rows if row["truth"] == truth)
        flagged = Counter(row["trial"] for row in rows if row["truth"] == truth and row["verdict"] == "check")
        kinds = ", ".join(f"{name} {flagged[name]}/{count}" for name, count in counts.items())
        print(f"{truth}: {flagged.total()} of {counts.total()} are flagged ({kinds})")


if __name__ == "__main__":
    main()
