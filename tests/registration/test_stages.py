"""Each stage on its own, so that a later one cannot hide its faults, on grids of unlike shape and orientation."""

from itertools import islice

import numpy as np
import pytest
from helpers import ORIENTATIONS, affine, grid_of
from scipy import ndimage

from sitreg_monai.geometry import Deformation
from sitreg_monai.geometry.grid import nearest_orthonormal, transform_points
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.models import Preprocessing
from sitreg_monai.registration.affine import affine_steps
from sitreg_monai.registration.agreement import UNMOVED
from sitreg_monai.registration.mismatch import BOTH
from sitreg_monai.registration.optimise import optimise
from sitreg_monai.registration.options import Options
from sitreg_monai.registration.poses import halves, pose_of
from sitreg_monai.registration.prealign import Start, as_started, prealign
from sitreg_monai.registration.pyramid import Pyramid
from sitreg_monai.registration.rotations import best_rotations
from sitreg_monai.registration.scan import prepare_scan
from sitreg_monai.registration.translations import best_translations

TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64, 64)), 2.5)
RADII = np.array([26, 32, 22])
POINTS = np.random.default_rng(1).uniform(-0.5, 0.5, (200, 3)) * RADII
each_orientation = pytest.mark.parametrize("orientation", ORIENTATIONS)


def egg(points, shell=0.0):
    """A textured egg around the origin, and perhaps a bright shell around it."""
    texture = ndimage.map_coordinates(TEXTURE, np.moveaxis(points / 1.5 + 32, -1, 0), order=1)
    radius = np.linalg.norm(points / RADII, axis=-1)
    inside = np.clip(12 * (1 - radius), 0, 1)
    return inside * (1.5 + np.tanh(texture / TEXTURE.std())) + shell * (np.abs(radius - 1.17) < 0.09)


def scan(grid, anatomy=egg):
    points = grid.to_world(np.indices(grid.shape).reshape(3, -1).T).reshape(*grid.shape, 3)
    return Pyramid(prepare_scan(Volume(anatomy(points), grid), None, Preprocessing()))


def pair(orientation, to_fixed, contrast=lambda values: values):
    """Moving first. ``to_fixed`` takes the moving scan's points to where the fixed one has the same anatomy."""
    moving = scan(grid_of(orientation, (44, 40, 30), (2, 2.2, 2.5), (3, -2, 1)), lambda x: contrast(egg(to_fixed(x))))
    return moving, scan(grid_of("LAS", (32, 42, 30), (2.2, 2, 2)))


def posed(orientation, pose):
    return pair(orientation, lambda x: transform_points(np.linalg.inv(pose), x))


def error(found, pose):
    return np.linalg.norm(transform_points(found, POINTS) - transform_points(pose, POINTS), axis=1).mean()


@each_orientation
@pytest.mark.parametrize("centre", [(-12, 14, -9), (12, -14, 9)])
@pytest.mark.parametrize("part_is_fixed", [True, False])
def test_the_translation_search_finds_shifts_of_either_sign(orientation, centre, part_is_fixed):
    pose = affine(origin=(70, -50, 30))
    whole = scan(grid_of(orientation, (34, 38, 28), (2, 2.2, 2.2), pose[:3, 3]), lambda x: egg(x - pose[:3, 3]))
    part = scan(grid_of("RAS", (18, 20, 14), (2, 2, 2), centre))
    (found,) = best_translations((whole, part) if part_is_fixed else (part, whole), np.eye(3), 2.5, 1)
    assert error(found.pose if part_is_fixed else np.linalg.inv(found.pose), pose) < 2.5


@each_orientation
def test_the_rotation_search_comes_within_reach_of_the_affine_fit(orientation):
    pose = affine(degrees=(20, -150, 65))
    found = best_rotations(posed(orientation, pose), [1.0], 2, 1.0)[0]
    assert np.degrees(np.arccos((np.trace(nearest_orthonormal(found).T @ pose[:3, :3]) - 1) / 2)) < 10


@each_orientation
@pytest.mark.parametrize("scales", [(1, 1, 1), (1.08, 0.94, 1.03)], ids=["rigid", "affine"])
def test_the_affine_fit_finds_a_nearby_pose(orientation, scales):
    pose, rigid = affine(scales, (5, -4, 7), (3, -2, 2)), scales == (1, 1, 1)
    *_, placements = islice(
        affine_steps(posed(orientation, pose), halves(np.eye(4), np.zeros(3)), 2.5, BOTH, rigid), 25
    )
    assert error(pose_of(placements), pose) < 0.3


def wave(points):
    return points + 2.5 * np.sin(points[..., ::-1] / 11 + [0, 1, 2])


def deformed(pyramids):
    """The mean error after the deformable stage alone, and what that compared."""
    same = Deformation.from_matrix(np.eye(4))
    (to_moving, to_fixed), compared_by = optimise(pyramids, (same, same), UNMOVED, None, Options())
    return np.linalg.norm(
        to_moving.inverse().then(to_fixed).map_points(POINTS) - wave(POINTS), axis=1
    ).mean(), compared_by


@each_orientation
def test_the_deformable_stage_finds_a_known_wave(orientation):
    assert deformed(pair(orientation, wave))[0] < 0.5 < 2.5 < np.linalg.norm(wave(POINTS) - POINTS, axis=1).mean()


def test_opposite_contrasts_are_compared_mostly_by_mind():
    missed, compared_by = deformed(pair("LPS", wave, lambda values: np.where(values > 0.4, 3 - values, values)))
    assert missed < 0.8
    assert all("0.3 × correlation and 4 × mind" in level for level in compared_by)


@pytest.mark.parametrize("stripped", [0, 1])
def test_the_background_of_the_stripped_scan_is_what_is_masked(stripped):
    noise = np.random.default_rng(0).random
    whole = scan(
        grid_of("LPS", (36, 42, 32), (2.2, 2.2, 2.2)),
        lambda x: 0.4 * egg(x) + egg(x, 6) - egg(x) + 0.6 * noise(x.shape[:3]),
    )
    pyramids = [whole, whole]
    pyramids[stripped] = scan(grid_of("oblique", (32, 42, 30), (2.2, 2, 2)))
    start = prealign(tuple(pyramids), "affine")
    assert isinstance(start, Start)
    assert [x.scan.mask is not None for x in as_started(pyramids, start)] == [index == stripped for index in (0, 1)]
    assert error(pose_of(start.placements), np.eye(4)) < 1
