"""Fit the exponents of the error map, on known deformations and on pairs with landmarks.

    python benchmarks/error_map.py --scans LIST... --landmarks LIST...

The fixed scan of each row of ``--scans`` is thinned, and registered to a copy that is bent, and perhaps torn along a
sliding boundary. Both get noise, a bias field and texture of their own, and half of the copies another contrast. Each
list of ``--landmarks`` counts alike, and so do the bent scans of each dimension.
"""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import nibabel as nib
import numpy as np
import torch
from scipy import ndimage
from verdict import thinned

from sitreg_monai import register
from sitreg_monai.errors import noted_warnings
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.lists import read_pairs
from sitreg_monai.io.subjects import Pair
from sitreg_monai.registration.quality.error import ErrorMap, error_features
from sitreg_monai.runs.processes import in_processes
from sitreg_monai.training.cohort import read_landmarks


class Sample(NamedTuple):
    """The features of each source of error at a pair's points, and the logarithms of their true errors in voxels."""

    group: str
    features: list[np.ndarray]
    errors: np.ndarray


def sampled(group: str, fixed: Any, moving: Any, start: np.ndarray, goal: np.ndarray) -> Sample:
    with (
        patch("sitreg_monai.registration.quality.assessment.ErrorMap", wraps=ErrorMap) as made,
        noted_warnings(logged=False),
    ):
        errors = np.linalg.norm(register(fixed, moving).deformation.map_points(start) - goal, axis=1)
    pair, halves, signals = made.call_args.args
    voxels = signals.grid.to_voxels(pair.as_given(halves).fixed.inverse().map_points(start)).T
    features = [
        np.column_stack([ndimage.map_coordinates(x, voxels, order=1, mode="nearest") for x in source.numpy()])
        for source in error_features(signals)
    ]
    return Sample(group, features, np.log(errors / signals.spacing + 0.02))


def bent(volume: Volume, random: np.random.Generator) -> Sample:
    grid = volume.grid
    side = grid.extent.prod() ** (1 / grid.ndim)
    along = (grid.ndim, *[1] * grid.ndim)

    def smooth(cells: int, channels: int = 1) -> np.ndarray:
        shape = np.maximum(np.round(cells * grid.extent / side), 2).astype(int)
        noises = random.normal(size=(channels, *shape))
        return np.stack([ndimage.zoom(noise, grid.shape / shape, mode="nearest") for noise in noises])

    field = smooth(4, grid.ndim) * random.uniform(0.003, 0.025) + smooth(12, grid.ndim) * random.uniform(5e-4, 0.005)
    if random.random() < 0.6:
        field += (smooth(3) > 0.3) * random.normal(size=along) * random.uniform(0.01, 0.035)
    reached = np.indices(grid.shape) + side * field / grid.spacing.reshape(along)
    moving = volume.values - volume.values.min()
    moving /= np.percentile(moving, 99.5)
    fixed = ndimage.map_coordinates(moving, reached, order=1)
    is_known = (fixed > 0.1) & ((reached > 1) & (reached < np.reshape(grid.shape, along) - 2)).all(axis=0)
    if random.random() < 0.5:
        fixed = np.interp(fixed, np.linspace(0, 1, 6), [0, *random.uniform(0.2, 1, 5)])
    noise, texture = random.uniform(0.005, 0.08), random.uniform(0, 0.15)

    def acquired(values: np.ndarray) -> nib.Nifti1Image:
        own = texture * smooth(30)[0] * (values > 0.1) + noise * random.normal(size=grid.shape) * (values > 0.02)
        return nib.Nifti1Image((values * np.exp(0.1 * smooth(3)[0]) + own).astype(np.float32), grid.stored_affine)

    voxels = random.choice(np.argwhere(is_known), 400)
    goal = grid.to_world(reached[(slice(None), *voxels.T)].T)
    return sampled(f"bent in {grid.ndim}D", acquired(fixed), acquired(moving), grid.to_world(voxels), goal)


def sample_of(work: tuple[int, str, Pair]) -> Sample:
    seed, group, pair = work
    if not group:
        return bent(thinned(pair.fixed.image, 96), np.random.default_rng(seed))
    landmarks = read_landmarks(pair, None)
    assert landmarks
    return sampled(group, pair.fixed.image, pair.moving.image, *landmarks)


def fitted(samples: list[Sample]) -> list[list[float]]:
    """Each source's exponents, by ridge regression of the 90th percentile under a smoothed pinball loss."""
    pairs = Counter(sample.group for sample in samples)
    shares = torch.cat([torch.full([len(x.errors)], 1 / len(x.errors) / pairs[x.group] / len(pairs)) for x in samples])
    sources = [torch.from_numpy(np.concatenate(parts)) for parts in zip(*(x.features for x in samples), strict=True)]
    errors = torch.from_numpy(np.concatenate([sample.errors for sample in samples]))
    exponents = [torch.full([source.shape[1]], 0.05, requires_grad=True) for source in sources]
    solver = torch.optim.LBFGS(exponents, max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        solver.zero_grad()
        log_squares = torch.stack([2 * source @ own for source, own in zip(sources, exponents, strict=True)])
        above = errors - log_squares.logsumexp(dim=0) / 2
        value = (shares * (0.9 * above + 0.1 * torch.nn.functional.softplus(-above / 0.1))).sum()
        value = value + 0.002 * sum(own[:-1].square().sum() for own in exponents)
        value.backward()
        return value

    solver.step(loss)
    return [[round(x, 2) for x in own.tolist()] for own in exponents]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scans", type=Path, nargs="+", required=True)
    parser.add_argument("--landmarks", type=Path, nargs="+", required=True)
    arguments = parser.parse_args()
    pairs = [("", pair) for path in arguments.scans for pair in read_pairs(path)]
    pairs += [(str(path), pair) for path in arguments.landmarks for pair in read_pairs(path)]
    work = [(seed, group, pair) for seed, (group, pair) in enumerate(pairs)]
    print(fitted(list(in_processes(sample_of, work, torch.get_num_threads()))))


if __name__ == "__main__":
    main()
