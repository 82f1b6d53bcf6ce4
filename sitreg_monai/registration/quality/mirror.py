"""Whether a mirror image would fit better, as after a scan was stored with an axis reversed."""

from dataclasses import replace

import numpy as np

from ...geometry.deformation import linear_part
from ...geometry.fields import DenseMap
from ...geometry.grid import homogeneous, transform_points
from ..objective.agreement import agreement, log_odds
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair
from ..pair.resolutions import AFFINE_VOXELS
from ..pair.scan import Scan
from ..poses.fit import fit_affine
from ..poses.search import SEARCH_TERMS


def mirror_gain(pair: ImagePair, halves: Halves) -> float:
    """In log odds of agreement, between affine fits with and without a reflection of the fixed scan."""
    affines = _nearest_affines(pair, halves)
    spacing = pair.coarse_spacing()
    small = pair.map(lambda scan: scan.thinned(pair.coarse_spacing(AFFINE_VOXELS)))
    candidates = [_mirrored(small, affines, axis) for axis in range(pair.ndim)]
    likeliest = max(candidates, key=lambda candidate: agreement(candidate[0], candidate[1], spacing))
    if not small.meets(affines):
        return 0.0
    return _fitted(*likeliest) - _fitted(small, affines)


def _nearest_affines(pair: ImagePair, halves: Halves) -> Halves:
    """The start will not do, since a deformation may have made up for a poor one."""
    points = pair.fixed.samples
    start = linear_part(halves.joined()).copy()
    arms = np.column_stack([points - pair.fixed.centroid, np.ones(len(points))])
    reached = DenseMap(halves.joined(), pair.fixed.grid, pair.moving.grid).reached(points)
    deformed = reached - transform_points(start, points)
    change = np.linalg.lstsq(arms, deformed)[0].T
    start[:-1] += change @ homogeneous(np.eye(pair.ndim), -pair.fixed.centroid)
    return pair.halves_of(start)


def _fitted(pair: ImagePair, affines: Halves) -> float:
    affines = fit_affine(pair, affines, pair.coarse_spacing(), SEARCH_TERMS, False, 8)
    return log_odds(agreement(pair, affines, pair.coarse_spacing(AFFINE_VOXELS)) * pair.overlap(affines) ** 0.5)


def _mirrored(pair: ImagePair, affines: Halves, axis: int) -> tuple[ImagePair, Halves]:
    """The fixed scan's voxels are reversed along ``axis``, and its centre goes where it went."""
    scan = pair.fixed
    flip = np.eye(pair.ndim + 1)
    flip[axis, [axis, -1]] = -1, scan.grid.shape[axis] - 1
    flip = scan.grid.affine @ flip @ np.linalg.inv(scan.grid.affine)
    mask = None if scan.mask is None else scan.mask.flip(axis + 2)
    outline, centroid = (transform_points(flip, points) for points in (scan.outline, scan.centroid))
    mirrored = Scan(scan.image.flip(axis + 2), mask, scan.grid, outline, centroid)
    pose = affines.pose @ homogeneous(np.eye(pair.ndim), scan.centroid - centroid)
    return replace(pair, fixed=mirrored), Halves.of_pose(pose, scan.grid.middle_voxel)
