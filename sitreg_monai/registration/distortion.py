"""A deformation along one axis of a scan, as an echo-planar image has along its phase-encoding axis."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..geometry import Grid
from ..ops.separable import gaussian_filter
from .candidates import masked
from .evidence import Trial
from .halves import Halves
from .initialise import Start
from .pair import ImagePair
from .recipe import AXES
from .scan import Scan
from .tracking import Tracker

_ROUNDS = 3
_NEIGHBOURHOOD = 1.5  # voxels of the distorted scan
_DARKEST = 0.2  # of the range of intensities; keeps the noise of the background small


def direction_of(axis: str, grid: Grid, name: str) -> np.ndarray:
    """The RAS unit vector along an ``axis`` of the array as the file ``name`` stores it."""
    kept = [letter for letter, size in zip(AXES, grid.stored_shape, strict=False) if size > 1]
    if axis not in kept:
        raise InputError(f"{name}: is one voxel thick along {axis}; its axes are {' and '.join(kept)}")
    return grid.direction[:, kept.index(axis)]


def evened(pair: ImagePair) -> ImagePair:
    """Each scan relative to its local mean. Signal piles up where a distortion squeezes it, which misleads a fit."""
    distorted = pair.fixed if pair.moving.distorted_along is None else pair.moving
    sigma = _NEIGHBOURHOOD * np.median(distorted.grid.spacing)

    def of(scan: Scan) -> Scan:
        image = scan.filled_from_inside()
        relative = image / (gaussian_filter(image, (sigma / scan.grid.spacing).tolist()) + _DARKEST)
        return replace(scan, image=(relative / 2).clamp(max=1))

    return pair.map(of)


def realigned(pair: ImagePair, start: Start) -> Start:
    """A distortion drags a rigid fit across its axis too. So each is estimated in turn, with the other undone."""
    if start.how.kind != "rigid":
        return start
    pair = masked(pair, start.how)
    affines = start.affines
    for _ in range(_ROUNDS):
        undistorted = _undistorted(pair, affines, Trial.of(pair, affines, 0.0).deformable)
        pose = Tracker(undistorted.fixed, None, start.how).refined(undistorted.moving, affines)
        affines = Halves.of_pose(pose.matrix, pair.fixed.grid.middle_voxel)
    return replace(start, affines=affines)


def _undistorted(pair: ImagePair, affines: Halves, deformable: Halves) -> ImagePair:
    def of(scan: Scan) -> Scan:
        if scan.distorted_along is None:
            return scan
        if scan is pair.moving:
            distortion = affines.moving.inverse().then(deformable.joined()).then(affines.moving)
        else:
            distortion = affines.fixed.inverse().then(deformable.swapped().joined()).then(affines.fixed)
        view = scan.at(distortion.between(scan.grid, scan.grid).map_voxels(scan.grid.shape))
        return replace(scan, image=view.image, mask=None if scan.mask is None else view.weights)

    return pair.map(of)
