"""The motion of each volume as numbers, and the volumes that stand out."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from ...geometry import Grid
from ...geometry.grid import rigid_pose, transform_points
from ...registration.quality.cohort import robust_deviation

PARAMETERS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_HEAD_RADIUS = 50.0  # millimetres, as in Power et al. (2012)
_LEAST_JUMP = 0.5  # millimetres; fMRIPrep flags the same framewise displacement
_CERTAIN_JUMP = 2.5  # millimetres, about a voxel of fMRI; the head then moved within the volume too
_LEAST_DROP = 0.05  # of the median agreement, since volumes without noise hardly differ
_LEAST_GROUP = 4


def parameters_of(pose: np.ndarray, grid: Grid) -> np.ndarray:
    """Millimetres along R, A and S, and radians about those axes in turn, through the middle of ``grid``."""
    points = grid.to_world(grid.some_voxels(2))
    centre = grid.out_of_plane(grid.centre)
    starts = grid.out_of_plane(points) - centre
    matrix = rigid_pose(starts, grid.out_of_plane(transform_points(pose, points)) - centre)
    return np.append(matrix[:3, 3], Rotation.from_matrix(matrix[:3, :3]).as_euler("xyz"))


def framewise_displacement(parameters: np.ndarray) -> np.ndarray:
    """Power's: the summed changes since the volume before, with angles as arcs. The first volume's is 0."""
    changes = np.diff(parameters, axis=0, prepend=parameters[:1])
    angles = (changes[:, 3:] + np.pi) % (2 * np.pi) - np.pi
    return np.abs(changes[:, :3]).sum(axis=1) + _HEAD_RADIUS * np.abs(angles).sum(axis=1)


def jumps(displacements: np.ndarray) -> dict[int, str]:
    """By volume, the framewise displacements that are far beyond the series' usual one, or are large in any series."""
    limit = np.clip(3 * np.median(displacements[1:]), _LEAST_JUMP, _CERTAIN_JUMP)
    return {
        index: f"it moved by {value:.2g} mm since the volume before"
        for index, value in enumerate(displacements.tolist())
        if value > limit
    }


def mismatches(agreements: np.ndarray, kinds: Sequence[float]) -> dict[int, str]:
    """The volumes that agree with the reference much less than the others of their kind, such as a diffusion shell."""
    found = {}
    for kind in set(kinds):
        indices = np.flatnonzero(np.equal(kinds, kind))
        middle = np.median(agreements[indices])
        spread = robust_deviation(agreements[indices].tolist())
        is_low = agreements[indices] < middle - max(4 * spread, _LEAST_DROP * middle)
        for index in indices[is_low].tolist() if len(indices) >= _LEAST_GROUP else ():
            found[index] = "it matches the reference much less than the other volumes do"
    return found
