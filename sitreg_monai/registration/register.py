"""The one way from two scans to a result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..io.files import PathLike
from ..io.images import ImageSource
from ..io.images.arrays import is_plain, open_array
from ..io.subjects import Subject
from ..ops.devices import explaining_gpu_memory, usable_device
from .course import Course
from .opening import open_settings
from .pair.half_way import HalfWay
from .planner.plan import plan
from .quality.assessment import assess
from .reading import ReadPair, read_pair
from .recipe import Recipe
from .resampling import brightness
from .result import Distortion, Registration
from .settings import Settings, taking_settings
from .stages.given import Given
from .stages.stage import Context


@taking_settings
def register(
    fixed: ImageSource,
    moving: ImageSource,
    *,
    fixed_mask: ImageSource | None = None,
    moving_mask: ImageSource | None = None,
    fixed_exclude: ImageSource | None = None,
    moving_exclude: ImageSource | None = None,
    fixed_label: ImageSource | None = None,
    moving_label: ImageSource | None = None,
    fixed_points: PathLike | ArrayLike | None = None,
    moving_points: PathLike | ArrayLike | None = None,
    points_space: str | None = None,
    progress: bool = False,
    **options: Any,
) -> Registration:
    """Register two 2D or 3D images, which may lie on any grids. Swapping them gives the inverse.

    Args:
        fixed: a path, a ``MetaTensor``, or an image of nibabel, ITK or SimpleITK. A list of these gives the
            channels of one scan. Both scans may also be plain tensors or arrays, channel-first or without channels.
        moving: likewise.
        fixed_mask: compare only the voxels inside this mask of the fixed image.
        moving_mask: likewise.
        fixed_exclude: a mask of what the fixed image has and the other lacks, such as a lesion. It is not compared.
        moving_exclude: likewise.
        fixed_label: the fixed image's label map, for ``guide="labels"``. Labels that the other map lacks are ignored.
        moving_label: likewise.
        fixed_points: landmarks in the fixed image, for ``guide="points"``: a point file, or RAS points ``(N, n)``.
        moving_points: the same landmarks in the moving image, with the same names or in the same order.
        points_space: the space of point files that do not state theirs.
        progress: show a progress bar.
        **options: those of ``sitreg register``, such as ``preset="fast"`` or ``linear_only=True``. Three take more
            here. ``model`` may be a loaded model or a network; one that came from no model file gets the training
            workflow's default preprocessing. ``initial`` may be a homogeneous matrix from the fixed image's RAS points
            to the moving one's. For plain tensors and arrays, ``spacing`` is their own voxel size, as one number or
            one for each axis.

    Raises:
        InputError: if a file or option cannot be used.
    """
    if is_plain(fixed) and is_plain(moving):
        voxel_size = options.pop("spacing", None)
        fixed = open_array(fixed, "the fixed image", voxel_size)
        moving = open_array(moving, "the moving image", voxel_size)
    settings = open_settings(**options)
    guides = {"labels": (fixed_label, moving_label), "points": (fixed_points, moving_points)}
    for kind, parts in guides.items():
        if kind not in settings.guide and any(part is not None for part in parts):
            raise InputError(f"guide: the {kind} have no effect without guide={kind!r}")
    return register_subjects(
        Subject(fixed, fixed_label, fixed_mask, fixed_points, fixed_exclude, points_space),
        Subject(moving, moving_label, moving_mask, moving_points, moving_exclude, points_space),
        settings,
        progress,
    )


@torch.inference_mode(False)
@torch.no_grad()
def register_subjects(fixed: Subject, moving: Subject, settings: Settings, progress: bool = False) -> Registration:
    """Read the pair, run its stages, and assess the result."""
    read = read_pair(fixed, moving, settings)
    names = " and ".join(image.name for image in read.images)
    context = Context(settings.model, settings.variant, settings.precision, usable_device(settings.device), progress)
    course = Course(read.pair, context)
    with _blaming(names), explaining_gpu_memory():
        if settings.initial:
            course.add(Given(settings.initial.between(*(image.grid for image in read.images))))
        for stage in settings.recipe or plan(course, settings):
            course.add(stage)
        registration = _result_of(course, read, settings)
    for doubt in registration.doubts:
        warn(names, doubt)
    return registration


def _result_of(course: Course, read: ReadPair, settings: Settings) -> Registration:
    fixed, moving = read.images
    alignment = course.alignment
    recipe = _recipe_of(course, settings)
    quality, evidence = assess(course.pair, alignment, recipe, settings, fixed.grid)
    deformation = course.pair.as_given(alignment.halves).joined()
    half_way = None
    if alignment.is_split:
        half_way = HalfWay.of(course.pair, alignment.affines, alignment.deformable)
    return Registration(
        deformation,
        fixed.grid,
        moving.grid,
        images=(fixed.finite(), moving.finite()),
        masks=read.masks,
        quality=quality,
        evidence=asdict(evidence),
        recipe=recipe,
        half_way=half_way,
        distortion=Distortion.of(deformation, brightness(moving)) if settings.axis else None,
        device=course.context.device,
    )


def _recipe_of(course: Course, settings: Settings) -> Recipe:
    if settings.recipe:
        return settings.recipe
    stages = tuple(stage for stage in course.stages if not isinstance(stage, Given))
    model = settings.model.digest() if settings.model else None
    return Recipe(stages, model, settings.spacing, settings.axis)


@contextmanager
def _blaming(names: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{names}: {error}") from error
