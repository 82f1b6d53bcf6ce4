"""A reference that favours no volume: the average of some, in their mean position and shape."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ...errors import InputError
from ...geometry import Deformation, Grid
from ...geometry.deformation import is_linear
from ...geometry.grid import homogeneous, rigid_pose, transform_points
from ...geometry.interpolation import interpolated
from ...geometry.volume import Volume
from ...io.images.series import Series
from ...io.models import Preprocessing
from ...registration.pair.preparation import prepare_scan
from ...runs.runner import Runner
from ..template.average import damped_inverse
from .aligning import Aligning, is_blank

_MOST_VOLUMES = 16  # the average of more is hardly better


def grid_of(series: Series) -> Grid:
    """That of the first volume. If the volumes' headers differ, it is moved to their mean place."""
    first = series.grids[0]
    if all(first.matches(grid) for grid in series.grids):
        return first
    shift = np.mean([grid.centre for grid in series.grids], axis=0) - first.centre
    return Grid(first.shape, homogeneous(np.eye(first.ndim), shift) @ first.affine).in_plane_of(first)


def average_of(series: Series, aligning: Aligning, runner: Runner) -> Volume:
    """The volumes are first aligned with the most typical one, and then all moved back by their mean transform.

    Their median keeps the contrast that most of them have, and no artefact of a few.
    """
    grid = grid_of(series)
    chosen = np.linspace(0, len(series) - 1, _MOST_VOLUMES).round()
    volumes = [volume for index, volume in enumerate(series) if index in chosen and not is_blank(volume)]
    if not volumes:
        raise InputError(f"{series.name}: its volumes are blank, so there is nothing to align")
    scaled = [_scaled(volume) for volume in volumes]
    typical = volumes[_most_typical(scaled)]
    aligned = list(runner.map(aligning.onto(typical), volumes, len(volumes)))
    still = Deformation.from_matrix(np.eye(grid.ndim + 1))
    kept = [
        (found.deformation or still, own)
        for found, volume, own in zip(aligned, volumes, scaled, strict=True)
        if found.doubt is None or volume is typical
    ]
    back = _undoing_the_mean([deformation for deformation, _ in kept], typical.grid)
    moved = [_continued(volume, back.then(deformation), grid) for deformation, volume in kept]
    return Volume(np.median(moved, axis=0), grid, f"the average of {series.name}")


def mean_pose(poses: Sequence[np.ndarray], grid: Grid) -> np.ndarray:
    """The rigid transform that is nearest to the mean of ``poses`` across ``grid``."""
    points = grid.to_world(grid.some_voxels(2))
    return rigid_pose(points, transform_points(np.mean(poses, axis=0), points))


def _scaled(volume: Volume) -> Volume:
    """From 0 to 1, so that dark volumes count as much as bright ones."""
    scan = prepare_scan(volume.finite(), None, Preprocessing())
    return replace(volume, values=scan.image[0, 0].numpy(), grid=scan.grid)


def _most_typical(volumes: Sequence[Volume]) -> int:
    """The one that correlates best with the others before any is moved."""
    coarse = volumes[0].grid.coarsened(np.maximum(np.array(volumes[0].grid.shape) // 32, 1))
    rows = np.array([volume.resampled(coarse).values.ravel() for volume in volumes], np.float64)
    rows -= rows.mean(axis=1, keepdims=True)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12
    return int((rows @ rows.T).sum(axis=1).argmax())


def _undoing_the_mean(deformations: Sequence[Deformation], grid: Grid) -> Deformation:
    if all(map(is_linear, deformations)):
        return Deformation.from_matrix(mean_pose([x.matrix for x in deformations], grid)).inverse()
    voxels = grid.to_world(grid.some_voxels(8))
    pose = Deformation.from_matrix(rigid_pose(voxels, np.mean([x.map_points(voxels) for x in deformations], axis=0)))
    fields = (x.then(pose.inverse()).between(grid, grid).field(grid.shape) for x in deformations)
    mean = sum(fields, torch.zeros(())) / len(deformations)
    return pose.inverse().then(Deformation.from_fields(damped_inverse(mean)).in_world(grid))


def _continued(volume: Volume, deformation: Deformation, grid: Grid) -> np.ndarray:
    """By its edge value beyond its field of view, which would otherwise draw an edge through the average."""
    points = deformation.between(grid, volume.grid).map_voxels(grid.shape)
    last = points.new_tensor(volume.grid.shape).reshape(1, -1, *[1] * grid.ndim) - 1
    return interpolated(volume, points.clamp(min=0).minimum(last), "cubic", 0).clip(0, 1)
