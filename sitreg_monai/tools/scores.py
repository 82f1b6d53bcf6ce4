"""The figures of one registration, ours or another tool's, on the scans' own grids."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..errors import warn
from ..geometry import Deformation
from ..geometry.fields import DenseMap, slab_slices, voxel_field
from ..geometry.volume import Volume
from ..io.images import read_mask
from ..io.images.header import Header
from ..io.images.label_pairs import LabelPair, read_label_pair
from ..io.points import Landmarks
from ..io.subjects import Pair
from ..metrics.figures import FIGURES, STEERED
from ..metrics.overlap import dice_scores, shared_labels, surface_distances, value_ranges
from ..metrics.regularity import folding_percent, non_diffeomorphic_percent, sampled_determinants
from ..ops.correlation import sampled_correlation
from ..ops.jacobian import jacobian_determinant
from ..ops.sampling import identity_grid, sample, within

Scores = dict[str, Any]


@dataclass(frozen=True)
class Truth:
    """What a pair is scored against. ``region``, on the fixed grid, is where regularity matters.

    ``landmarks`` are the fixed and the moving points in one order, and NaN where one is missing or was not placed.
    """

    maps: LabelPair = field(default_factory=LabelPair)
    landmarks: tuple[Landmarks, Landmarks] | None = None
    region: np.ndarray | None = None

    @cached_property
    def layers(self) -> list[tuple[Volume, Volume, list[int]]]:
        """A fixed and a moving map, and the labels that they share."""
        if self.maps.fixed is None or self.maps.moving is None:
            return []
        pairs = self.maps.layers or [(self.maps.fixed, self.maps.moving)]
        layers = [(fixed, moving, shared_labels(fixed.values, moving.values)) for fixed, moving in pairs]
        return [layer for layer in layers if layer[2]]


def read_truth(pair: Pair, fixed: Header, moving: Header) -> Truth:
    """Read the labels, landmarks and mask of ``pair``, whose images have these headers."""
    maps = read_label_pair([pair.fixed.label, pair.moving.label], [fixed, moving])
    outline = maps.fixed
    if outline is None and pair.fixed.mask is not None:
        outline = read_mask(pair.fixed.mask, fixed)
    truth = Truth(maps, pair.landmarks(), outline.values != 0 if outline else None)
    if maps.fixed and maps.moving and not truth.layers:
        warn(maps.fixed.name, f"shares no label with {maps.moving.name}, so there is no overlap to score")
    return truth


def steered_figures(guide: Sequence[str]) -> list[str]:
    """The figures that are no independent measure of a result with these guides."""
    return [figure for kind in guide for figure in STEERED[kind]]


def score(forward: DenseMap, inverse: DenseMap | None, truth: Truth) -> Scores:
    """All figures, with the slow ones: surface distances, and regularity between the voxels."""
    scores = accuracy(forward, None, truth, surfaces=True) | regularity(forward, forward.displacements, truth.region)
    if inverse is not None:
        scores["inverse_error_mm2"] = round_trip_error(forward, inverse, truth.region)
    return scores | _regularity_between_voxels(forward)


def accuracy(forward: DenseMap, warped_label: Volume | None, truth: Truth, surfaces: bool = False) -> Scores:
    """``warped_label`` is the moving label map on the fixed grid, if that is at hand already."""
    scores = _landmark_errors(forward, *truth.landmarks) if truth.landmarks else {}
    by_label: dict[str, dict[int, float]] = {}
    volume_change = forward.volume_change().values if surfaces and truth.layers else None
    for fixed, moving, labels in truth.layers:
        warped = warped_label if warped_label and not truth.maps.layers else forward.resample(moving, nearest=True)
        figures = {"dice": dice_scores(fixed.values, warped.values, labels)}
        if volume_change is not None:
            axes = forward.source.affine[:-1, :-1]
            figures["hd95_mm"], figures["msd_mm"] = surface_distances(fixed.values, warped.values, labels, axes)
            figures["jacobian_min"], figures["jacobian_max"] = value_ranges(volume_change, fixed.values, labels)
        for name, values in figures.items():
            by_label.setdefault(name, {}).update(zip(labels, values.tolist(), strict=True))
    for name, of_labels in by_label.items():
        if name in FIGURES:
            scores[name] = torch.tensor(list(of_labels.values()), dtype=torch.float64).nanmean().item()
        scores |= {f"{name}_{label}": of_labels[label] for label in sorted(of_labels)}
    names = {str(label): name for label, name in truth.maps.names.items()}
    return scores | ({"label_names": names} if names else {})


def _landmark_errors(forward: DenseMap, fixed: Landmarks, moving: Landmarks) -> Scores:
    """Each landmark keeps its number in the fixed file, counted from 1."""
    start, goal = fixed.positions, moving.positions
    placed = np.flatnonzero(np.isfinite(start + goal).all(axis=1))
    errors = np.linalg.norm(forward.reached(start[placed]) - goal[placed], axis=1)
    each = {str(index + 1): round(error, 4) for index, error in zip(placed.tolist(), errors.tolist(), strict=True)}
    scores = {"tre_mm": float(errors.mean()), "tre_max_mm": float(errors.max()), "landmark_errors_mm": each}
    if fixed.names:
        scores["landmark_names"] = {number: fixed.names[int(number) - 1] for number in each}
    return scores


def image_correlation(fixed: Volume, warped: Volume) -> float:
    """Mean squared local correlation over the fixed image's foreground: a score that needs no truth."""
    image = fixed.tensor()
    foreground = image[:, :1] > image[:, :1].min()
    return sampled_correlation(image, warped.tensor(), foreground, step=3 if fixed.grid.voxels > 10**6 else 1)


def round_trip_error(there: DenseMap, back: DenseMap, region: np.ndarray | None) -> float:
    """Mean squared distance in mm² after both sampled fields, where the way stays on their grids."""
    grid = there.source
    n = grid.ndim
    steps = grid.affine[:n, :n]
    reached = there.points_in(back.source)
    last = torch.tensor(back.source.shape).reshape(1, n, *[1] * n) - 1.0
    to_source = torch.from_numpy(np.linalg.solve(steps, back.source.affine[:n, :n])).float()
    into_grid = Deformation().between(back.target, grid)
    to_mm = torch.tensor(steps).float()
    total = count = 0.0
    for slab in slab_slices(grid):
        points = reached[:, :, slab].contiguous()
        # In the outer half of the outer voxels, a field continues by its edge value.
        edge = points.clamp(min=0).minimum(last)
        ends = into_grid(sample(back.points, edge))
        starts = identity_grid(list(points.shape[2:]), points)
        starts[:, 0] += slab.start
        missed = (ends - starts).reshape(n, -1) + to_source @ (points - edge).reshape(n, -1)
        is_scored = within(points, list(back.source.shape)).flatten().numpy()
        is_scored = is_scored if region is None else is_scored & region[slab].ravel()
        total += (to_mm @ missed).square().sum(dim=0).numpy()[is_scored].sum(dtype=float)
        count += np.count_nonzero(is_scored)
    return total / count if count else np.nan


def regularity(forward: DenseMap, displacements: np.ndarray, region: np.ndarray | None) -> Scores:
    """Of the forward ``displacements``, as files hold them."""
    grid = forward.source
    folded = 0
    sums = np.zeros((2, 3))
    for cells in slab_slices(grid):
        slab = slice(cells.start, cells.stop + 1)
        determinants = jacobian_determinant(voxel_field(displacements[slab], grid).contiguous())[0].numpy()
        inside = determinants if region is None else determinants[region[slab][(slice(-1),) * grid.ndim]]
        folded += int(np.count_nonzero(~(determinants > 0)))
        sums += [
            (x.size, x.sum(), np.square(x).sum())
            for x in (determinants.astype(float), np.log(inside.clip(1e-3), dtype=float))
        ]
    deviations = [
        np.sqrt(max(squares / n - (total / n) ** 2, 0)) if n else np.nan for n, total, squares in sums.tolist()
    ]
    return {
        "folding_percent": 100 * folded / sums[0, 0].item(),
        "sd_jacobian": float(deviations[0]),
        "sd_log_jacobian": float(deviations[1]),
    }


def _regularity_between_voxels(forward: DenseMap) -> Scores:
    grid = forward.source
    voxels = np.random.default_rng(0).uniform(0, np.array(grid.shape) - 1, (min(grid.voxels, 10**6), grid.ndim))
    # In the order of the array, the lookups stay in the processor's cache.
    voxels = voxels[np.argsort(np.ravel_multi_index(tuple(voxels.astype(int).T), grid.shape))]
    sampled = sampled_determinants(forward.deformation.between(grid, grid), voxels)
    return {
        "sampled_folding_percent": folding_percent(torch.from_numpy(sampled)[None]).item(),
        "non_diffeomorphic_percent": non_diffeomorphic_percent(voxel_field(forward.displacements, grid)).item(),
    }
