"""The figures of one registration, ours or another tool's, on the scans' own grids."""

from dataclasses import dataclass

import numpy as np
import torch

from ..errors import InputError, warn
from ..geometry import Deformation
from ..geometry.fields import DenseMap, voxel_field
from ..geometry.volume import Volume
from ..io.images import open_as_stored, read_labels, read_mask
from ..io.images.header import Header
from ..io.lists.cases import Item, Pair
from ..io.points import read_points
from ..metrics.overlap import dice_scores, hausdorff_distances, shared_labels
from ..metrics.regularity import folding_percent, non_diffeomorphic_percent, sampled_determinants
from ..ops import local_correlation
from ..ops.jacobian import jacobian_determinant
from ..ops.sampling import sample, within

Scores = dict[str, float]


@dataclass(frozen=True)
class Truth:
    """What a pair is scored against. ``region``, on the fixed grid, is where regularity matters."""

    fixed_label: Volume | None = None
    moving_label: Volume | None = None
    landmarks: tuple[np.ndarray, np.ndarray] | None = None
    region: np.ndarray | None = None


def read_truth(pair: Pair, item: Item, fixed: Header, moving: Header, points_space: str | None) -> Truth:
    """``item`` holds the images of ``pair``, or their paths."""
    fixed_label, moving_label = (
        read_labels(item[key], image) if key in item else None
        for key, image in (("fixed_label", fixed), ("moving_label", moving))
    )
    if fixed_label and moving_label and not shared_labels(fixed_label.values, moving_label.values):
        warn(fixed_label.name, f"shares no label with {moving_label.name}, so there is no overlap to score")
    outline = fixed_label or (read_mask(item["fixed_mask"], fixed) if "fixed_mask" in item else None)
    return Truth(
        fixed_label, moving_label, read_landmarks(pair, points_space), outline.values != 0 if outline else None
    )


def read_landmarks(pair: Pair, space: str | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The fixed and the moving points, in RAS. Indices count in the files, whatever was done to the images since."""
    if pair.fixed.points is None or pair.moving.points is None:
        if alone := pair.fixed.points or pair.moving.points:
            raise InputError(f"{alone}: landmarks are needed for both images, to be compared")
        return None
    fixed, moving = open_as_stored(pair.fixed.image), open_as_stored(pair.moving.image)
    start = read_points(pair.fixed.points, fixed.grid, pair.fixed.points_space or space).positions
    goal = read_points(pair.moving.points, moving.grid, pair.moving.points_space or space).positions
    if len(start) != len(goal):
        raise InputError(f"{pair.fixed.points}: has {len(start)} points, but {pair.moving.points} has {len(goal)}")
    return start, goal


def score(forward: DenseMap, inverse: DenseMap | None, truth: Truth, thorough: bool = False) -> Scores:
    """``thorough`` adds the slow figures: surface distances, and regularity between the voxels."""
    scores: Scores = {}
    by_label: Scores = {}
    if truth.fixed_label and truth.moving_label:
        fixed, warped = truth.fixed_label.values, forward.pull(truth.moving_label, nearest=True).values
        if labels := shared_labels(fixed, truth.moving_label.values):
            figures = {"dice": dice_scores(fixed, warped, labels)}
            if thorough:
                figures["hd95_mm"] = hausdorff_distances(fixed, warped, labels, forward.source.affine[:-1, :-1])
            for name, values in figures.items():
                scores[name] = torch.from_numpy(values).nanmean().item()
                by_label |= {f"{name}_{label}": float(value) for label, value in zip(labels, values, strict=True)}
    if truth.landmarks:
        start, goal = truth.landmarks
        scores["tre_mm"] = float(np.linalg.norm(forward.deformation.map_points(start) - goal, axis=1).mean())
    scores |= _regularity(forward, truth.region, thorough)
    if inverse is not None:
        scores["inverse_error_mm2"] = round_trip_error(forward, inverse, truth.region)
    return scores | by_label


def image_correlation(fixed: Volume, warped: Volume) -> float:
    """Mean squared local correlation over the fixed image's foreground: a score that needs no truth."""
    images, spatial = (fixed.tensor(), warped.tensor()), tuple(range(2, 2 + fixed.grid.ndim))
    first, second = (image / image.std(spatial, keepdim=True).clamp(min=1e-20) for image in images)
    return local_correlation(first, second, first[:, :1] > first[:, :1].min()).item()


def round_trip_error(there: DenseMap, back: DenseMap, region: np.ndarray | None) -> float:
    """Mean squared distance in mm² after both sampled fields, where the way stays on their grids."""
    points = there.points
    if not there.target.matches(back.source):
        points = Deformation().between(there.target, back.source)(points)
    returned = sample(torch.from_numpy(back.displacements).movedim(-1, 0)[None], points)[0].movedim(0, -1).numpy()
    counted = within(points, list(back.source.shape))[0, 0].numpy() & (True if region is None else region)
    missed = (there.displacements + returned)[counted]
    return float(np.einsum("ij,ij->i", missed, missed).mean(dtype=np.float64)) if len(missed) else np.nan


def _regularity(forward: DenseMap, region: np.ndarray | None, thorough: bool) -> Scores:
    grid = forward.source
    field = voxel_field(forward.displacements, grid)
    determinants = jacobian_determinant(field)
    inside = determinants[0] if region is None else determinants[0][region[(slice(-1),) * grid.ndim]]
    scores = {
        "folding_percent": folding_percent(determinants).item(),
        "sd_jacobian": determinants.std(correction=0).item(),
        "sd_log_jacobian": inside.clamp(min=1e-3).log().std(correction=0).item(),
    }
    if thorough:
        voxels = np.random.default_rng(0).uniform(0, np.array(grid.shape) - 1, (min(grid.voxels, 10**6), grid.ndim))
        # In the order of the array, the lookups stay in the processor's cache.
        voxels = voxels[np.argsort(np.ravel_multi_index(tuple(voxels.astype(int).T), grid.shape))]
        sampled = sampled_determinants(forward.deformation.between(grid, grid), voxels)
        scores["sampled_folding_percent"] = folding_percent(torch.from_numpy(sampled)[None]).item()
        scores["non_diffeomorphic_percent"] = non_diffeomorphic_percent(field).item()
    return scores
