"""A deformation along one axis of a scan, as an echo-planar image has along its phase-encoding axis."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..geometry import Deformation, Grid
from .candidates import masked
from .evidence import Trial
from .halves import Halves
from .initialise import Start, made_precise
from .pair import ImagePair
from .recipe import AXES
from .scan import Scan

_ROUNDS = 3


def direction_of(axis: str, grid: Grid, name: str) -> np.ndarray:
    """The RAS unit vector along an ``axis`` of the array as the file ``name`` stores it."""
    kept = [letter for letter, size in zip(AXES, grid.stored_shape, strict=False) if size > 1]
    if axis not in kept:
        raise InputError(f"{name}: is one voxel thick along {axis}; its axes are {' and '.join(kept)}")
    return grid.direction[:, kept.index(axis)]


def realigned(pair: ImagePair, start: Start) -> Start:
    """A distortion drags a rigid fit across its axis too. So each is estimated in turn, with the other undone."""
    if start.how.kind != "rigid":
        return start
    for _ in range(_ROUNDS):
        deformable = Trial.of(masked(pair, start.how), start.affines, 0.0).deformable
        start = made_precise(_undistorted(pair, start.affines, deformable), start, None)
    return start


def _undistorted(pair: ImagePair, affines: Halves, deformable: Halves) -> ImagePair:
    def of(scan: Scan) -> Scan:
        if scan.distorted_along is None:
            return scan
        own_first = (affines, deformable) if scan is pair.moving else (affines.swapped(), deformable.swapped())
        to_scan = own_first[0].moving
        distortion: Deformation = to_scan.inverse().then(own_first[1].joined()).then(to_scan)
        view = scan.at(distortion.between(scan.grid, scan.grid).map_voxels(scan.grid.shape))
        return replace(scan, image=view.image, mask=None if scan.mask is None else view.weights)

    return pair.map(of)
