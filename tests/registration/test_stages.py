"""Each stage on its own, so that a later one cannot hide its faults, on grids of unlike shape and orientation."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ORIENTATIONS, affine, grid_of
from scipy import ndimage

from sitreg_monai.geometry.grid import nearest_orthonormal, transform_points
from sitreg_monai.geometry.volume import Volume
from sitreg_monai.io.models import Preprocessing
from sitreg_monai.registration.course import Course
from sitreg_monai.registration.objective.terms import MIND
from sitreg_monai.registration.pair.halves import Halves
from sitreg_monai.registration.pair.image_pair import ImagePair
from sitreg_monai.registration.pair.preparation import prepare_scan
from sitreg_monai.registration.planner.levels import all_levels
from sitreg_monai.registration.planner.start import linear_as_in_training, start_for_a_network, start_for_the_optimiser
from sitreg_monai.registration.poses.fit import fit_affine
from sitreg_monai.registration.poses.rotations import best_rotations
from sitreg_monai.registration.poses.search import SEARCH_TERMS
from sitreg_monai.registration.poses.translations import best_translations
from sitreg_monai.registration.settings import Settings
from sitreg_monai.registration.stages.stage import Alignment, Context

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
    return prepare_scan(Volume(anatomy(points), grid), None, Preprocessing())


def pair(orientation, to_fixed, contrast=lambda values: values):
    """``to_fixed`` takes the moving scan's points to where the fixed one has the same anatomy."""
    moving = scan(grid_of(orientation, (44, 40, 30), (2, 2.2, 2.5), (3, -2, 1)), lambda x: contrast(egg(to_fixed(x))))
    return ImagePair(scan(grid_of("LAS", (32, 42, 30), (2.2, 2, 2))), moving)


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
    (found,) = best_translations(ImagePair(part, whole) if part_is_fixed else ImagePair(whole, part), np.eye(3), 2.5, 1)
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
    found = fit_affine(posed(orientation, pose), Halves.of_pose(np.eye(4), np.zeros(3)), 2.5, SEARCH_TERMS, rigid, 25)
    assert error(found.pose, pose) < 0.3


def wave(points):
    return points + 2.5 * np.sin(points[..., ::-1] / 11 + [0, 1, 2])


def unmoved(scans):
    return Course(scans, Context(), Alignment(Halves.of_pose(np.eye(4), np.zeros(3))))


def deformed(scans):
    """The mean error after the B-spline levels alone, and the finest of them."""
    course = unmoved(scans)
    for level in all_levels(course, Settings(), None):
        course.add(level)
    found = course.alignment.halves.joined().inverse().map_points(POINTS)
    return np.linalg.norm(found - wave(POINTS), axis=1).mean(), level


@each_orientation
def test_the_deformable_stage_finds_a_known_wave(orientation):
    missed, finest = deformed(pair(orientation, wave))
    assert missed < 0.5 < 2.5 < np.linalg.norm(wave(POINTS) - POINTS, axis=1).mean()
    assert MIND(4) not in finest.terms


@each_orientation
def test_the_discrete_search_finds_an_organ_that_has_moved_further_than_its_size(orientation):
    def body(centre):
        def anatomy(points):
            radius = np.linalg.norm(points / [66, 66, 58], axis=-1)
            spine = np.linalg.norm(points[..., :2] - [0, -40], axis=-1) < 8
            organ = np.linalg.norm((points - centre) / [16, 16, 20], axis=-1) < 1
            return ndimage.gaussian_filter(
                (radius < 1) * (0.3 + 0.25 * (radius > 0.88) + 0.4 * spine + 0.5 * organ), 0.7
            )

        return anatomy

    here, there = np.array([[-20, 12, 0], [20, 12, 0]])
    fixed = scan(grid_of("LAS", (72, 70, 64), (2, 2, 2)), body(here))
    scans = ImagePair(fixed, scan(grid_of(orientation, (74, 76, 60), (2, 2, 2.2)), body(there)))

    def missed(is_searched):
        course = unmoved(scans)
        coarsest = next(all_levels(course, Settings(smoothness=0.6), None))
        course.add(coarsest if is_searched else replace(coarsest, search=None))
        return np.linalg.norm(course.alignment.halves.joined().map_points(here[None]) - there)

    assert missed(True) < 6 < 25 < missed(False)


def test_the_fast_preset_leaves_out_the_discrete_search():
    course = unmoved(pair("LPS", wave))
    accurate, fast = (next(all_levels(course, Settings(preset=preset), None)) for preset in ("accurate", "fast"))
    assert accurate.search
    assert not fast.search


def test_opposite_contrasts_keep_mind_to_the_end():
    missed, finest = deformed(pair("LPS", wave, lambda values: np.where(values > 0.4, 3 - values, values)))
    assert missed < 0.8
    assert MIND(4) in finest.terms
    assert finest.terms[0].weight < 0.5


@pytest.mark.parametrize("for_network", [False, True])
@pytest.mark.parametrize("stripped", [0, 1])
def test_the_background_of_the_stripped_scan_is_what_is_masked(stripped, for_network):
    noise = np.random.default_rng(0).random
    whole = scan(
        grid_of("LPS", (36, 42, 32), (2.2, 2.2, 2.2)),
        lambda x: 0.4 * egg(x) + egg(x, 6) - egg(x) + 0.6 * noise(x.shape[:3]),
    )
    scans = [whole, whole]
    scans[stripped] = scan(grid_of("oblique", (32, 42, 30), (2.2, 2, 2)))
    ordered = ImagePair(*scans).in_own_order()
    if for_network:
        start = start_for_a_network(ordered, Alignment(), linear_as_in_training("affine"))
    else:
        start = start_for_the_optimiser(ordered, Alignment(), Settings(prealign="affine"))
    assert start.stage.masked == (("fixed", "moving")[stripped],)
    assert [x.mask is not None for x in ordered.masked(start.stage.masked).scans] == [False, True]
    assert error(start.alignment.pose, np.eye(4)) < 1
