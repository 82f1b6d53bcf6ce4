"""Generated head-like scans with labels, for trying the workflows without data."""

from functools import partial
from pathlib import Path

import numpy as np

from ..geometry import Deformation, Grid
from ..geometry.grid import homogeneous
from ..geometry.volume import Volume
from ..io.files import remove_leftovers, write_csv
from ..io.images import write_image
from ..networks.updates import random_deformation
from ..runs.locks import make_once

SHAPE = (40, 48, 36)
SPACING = 4.0
TRAINING_SCANS = 24
VALIDATION_SCANS = 6
# Label, intensity, centre and radii in halves of the field of view. Later ellipsoids cover earlier ones.
_ELLIPSOIDS = (
    (1, 0.45, (0, 0, 0), (0.80, 0.82, 0.78)),
    (2, 0.85, (0, 0, 0.02), (0.62, 0.66, 0.58)),
    (3, 0.15, (-0.17, 0.12, 0.10), (0.11, 0.32, 0.20)),
    (3, 0.15, (0.17, 0.12, 0.10), (0.11, 0.32, 0.20)),
    (4, 0.60, (-0.36, -0.16, -0.08), (0.15, 0.17, 0.22)),
    (5, 0.60, (0.36, -0.16, -0.08), (0.15, 0.17, 0.22)),
    (6, 0.30, (0, -0.42, -0.12), (0.22, 0.13, 0.24)),
)
LABELS = tuple(sorted({label for label, *_ in _ELLIPSOIDS}))


def phantom(seed: int, spatial_dims: int = 3, pose: Deformation | None = None) -> tuple[Volume, Volume]:
    """An image and its labels. ``pose`` takes the scan's world points to those of the upright phantom."""
    random = np.random.default_rng(seed)
    shape = SHAPE[:spatial_dims]
    half = (np.array(shape) - 1) / 2
    grid = Grid(shape, homogeneous(SPACING * np.eye(spatial_dims), -SPACING * half))
    anatomy = Deformation() if pose is None else pose.between(grid, grid)
    for level in (3, 4):
        anatomy = anatomy.then(random_deformation(shape, level, 0.55, random))
    points = anatomy.map_voxels(shape)[0].movedim(0, -1).numpy() / half - 1
    image = np.zeros(shape)
    labels = np.zeros(shape, np.uint8)
    for label, intensity, centre, radii in _ELLIPSOIDS:
        distance = np.linalg.norm((points - centre[:spatial_dims]) / radii[:spatial_dims], axis=-1)
        coverage = np.clip(0.5 + (1 - distance) * np.mean(radii) * half.mean(), 0, 1)
        image += coverage * (intensity - image)
        labels[distance < 1] = label
    image *= 1 + 0.08 * np.sin(11 * points).prod(axis=-1) + random.normal(0, 0.01, shape)
    return Volume((random.uniform(500, 2000) * image).astype(np.float32), grid), Volume(labels, grid)


def write_phantoms(folder: Path, spatial_dims: int) -> tuple[Path, Path]:
    """Write the scans, unless they are there, and return the lists of training subjects and validation pairs."""
    subjects = folder / "train.csv"
    pairs = folder / "val_pairs.csv"
    make_once(pairs, partial(_write_phantoms, subjects, pairs, spatial_dims, TRAINING_SCANS, VALIDATION_SCANS))
    return subjects, pairs


def _write_phantoms(subjects: Path, pairs: Path, spatial_dims: int, training: int, validation: int) -> None:
    rows = [{"image": f"images/{i:02}.nii.gz", "label": f"labels/{i:02}.nii.gz"} for i in range(training + validation)]
    for seed, row in enumerate(rows):
        for name, volume in zip(row.values(), phantom(seed, spatial_dims), strict=True):
            remove_leftovers(pairs.parent / name)
            write_image(pairs.parent / name, volume)
    held_out = rows[training:]
    listed = [
        {"fixed": a["image"], "moving": b["image"], "fixed_label": a["label"], "moving_label": b["label"]}
        for a, b in zip(held_out, held_out[1:] + held_out[:1], strict=True)
    ]
    write_csv(subjects, rows[:training], list(rows[0]))
    write_csv(pairs, listed, list(listed[0]))
