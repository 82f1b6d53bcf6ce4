"""A small pair of each kind that the product registers, each with its true deformation.

Run it to record this version's results in fixtures/results_by_version.json.
"""

import json
from contextlib import contextmanager
from dataclasses import dataclass, field

import nibabel as nib
import numpy as np
import torch
from helpers import FIXTURES, affine, grid_of
from scipy import ndimage

import sitreg_monai
from sitreg_monai.geometry import Grid
from sitreg_monai.geometry.grid import transform_points

RECORDED = FIXTURES / "results_by_version.json"
RADII = np.array([26, 32, 22])
TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64, 64)), 2.5)
POINTS = np.random.default_rng(1).uniform(-0.5, 0.5, (200, 3)) * RADII
FIXED_GRID = grid_of("LAS", (32, 42, 30), (2.2, 2, 2))
MOVING_GRID = grid_of("oblique", (44, 40, 30), (2, 2.2, 2.5), (3, -2, 1))
POSE = affine((1.06, 0.95, 1), (8, -6, 12), (3, -2, 2))


def egg(points):
    """A textured egg around the origin."""
    texture = ndimage.map_coordinates(TEXTURE, np.moveaxis(points / 1.5 + 32, -1, 0), order=1)
    radius = np.linalg.norm(points / RADII, axis=-1)
    return np.clip(12 * (1 - radius), 0, 1) * (1.5 + np.tanh(texture / TEXTURE.std()))


def wave(points):
    return points + 2.5 * np.sin(points[..., ::-1] / 7 + [0, 1, 2])


def posed(points):
    return transform_points(POSE, points.reshape(-1, 3)).reshape(points.shape)


def along_y(points):
    return points + [0, 3, 0] * np.sin(points[..., :1] / 6 + 1)


def in_plane(points):
    return points + [2.5, 2.5, 0] * np.sin(points[..., [1, 0, 2]] / 7 + [0, 1, 0])


def opposite(values):
    return np.where(values > 0.4, 3 - values, values)


def scan(grid, anatomy=egg):
    points = grid.to_world(np.indices(grid.shape).reshape(3, -1).T).reshape(*grid.shape, 3)
    return nib.Nifti1Image(anatomy(points).astype(np.float32), grid.affine)


def lobes(points):
    """Four labels inside the egg."""
    return (np.linalg.norm(points / RADII, axis=-1) < 0.7) * (1 + (points[..., 0] > 0) + 2 * (points[..., 1] > 0))


@contextmanager
def one_thread():
    """The number of threads decides the order of sums, whose rounding grows to 0.05 mm in an optimisation."""
    usual = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(usual)


@dataclass
class Kind:
    """``to_fixed`` takes moving points to their place in the fixed scan. A right result misses it by at most ``mm``."""

    mm: float
    to_fixed: object = wave
    contrast: object = np.asarray
    grids: tuple = (FIXED_GRID, MOVING_GRID)
    options: dict = field(default_factory=dict)

    @property
    def points(self):
        return POINTS if self.grids[0].shape[2] > 1 else POINTS * [1, 1, 0]

    def found(self):
        """Where the result takes the ``points``."""
        fixed = scan(self.grids[0])
        moving = scan(self.grids[1], lambda points: self.contrast(egg(self.to_fixed(points))))
        with one_thread():
            registration = sitreg_monai.register(fixed, moving, **self.options)
        ndim = registration.forward.source.ndim
        return np.pad(registration.apply_to_points(self.points[:, :ndim]), [(0, 0), (0, 3 - ndim)])

    def error(self, found):
        return np.linalg.norm(found - self.to_fixed(self.points), axis=1).mean()


_PLANES = Grid((64, 76, 1), affine((1, 1, 1), origin=(-32, -38, 0))), Grid(
    (60, 70, 1), affine((-1.2, 1.1, 1), origin=(36, -38, 0))
)
_LABELS = {"fixed_label": scan(FIXED_GRID, lobes), "moving_label": scan(MOVING_GRID, lambda x: lobes(wave(x)))}
_LANDMARKS = {"fixed_points": wave(POINTS[:40]), "moving_points": POINTS[:40]}
_GENERAL = {"model": "general", "precision": "float32", "spacing": 1.5}
KINDS = {
    "volume": Kind(0.4),
    "plane": Kind(0.3, in_plane, grids=_PLANES),
    "thick slices": Kind(0.8, grids=(FIXED_GRID, grid_of("LPS", (44, 44, 12), (1.6, 1.8, 5)))),
    "opposite contrast": Kind(0.65, contrast=opposite),
    "far away": Kind(0.45, lambda x: wave(posed(x))),
    "fast": Kind(0.4, options={"preset": "fast"}),
    "mutual information": Kind(0.5, options={"similarity": "mi"}),
    "masked": Kind(0.8, options={"fixed_mask": scan(FIXED_GRID, lambda x: lobes(x / 1.25) > 0)}),
    "linear only": Kind(0.1, posed, options={"linear_only": True}),
    "initial": Kind(0.4, lambda x: wave(posed(x)), options={"initial": np.linalg.inv(POSE), "prealign": "none"}),
    "one axis": Kind(
        0.3, along_y, grids=(FIXED_GRID, grid_of("LPS", (36, 40, 28), (2, 2.2, 2.2))), options={"axis": "j"}
    ),
    "guided by labels": Kind(0.55, options={"guide": "labels", **_LABELS}),
    "guided by points": Kind(0.2, options={"guide": "points", **_LANDMARKS}),
    "network": Kind(0.6, options=_GENERAL),
    "refined network": Kind(0.4, options=_GENERAL | {"refine": True}),
}
# A histogram's derivative jumps from bin to bin, so that another processor's rounding moves that result by 0.05 mm.
PINNED = [name for name in KINDS if name != "mutual information"]


if __name__ == "__main__":
    results = {name: KINDS[name].found()[:4].round(3).tolist() for name in PINNED}
    lines = [f'    "{name}": {json.dumps(points)}' for name, points in results.items()]
    RECORDED.write_text(f'{{"{sitreg_monai.__version__}": {{\n' + ",\n".join(lines) + "\n}}\n")
