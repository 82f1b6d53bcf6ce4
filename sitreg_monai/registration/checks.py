"""What can be said against a pair from its headers alone."""

import numpy as np

from ..errors import InputError, warn
from ..geometry import Grid
from ..geometry.deformation import dimensions_of
from ..io.images import ImageSource, open_as_stored, open_image
from ..io.images.arrays import is_plain, open_array
from ..io.images.header import Header
from ..io.models import Model
from .memory import check_memory
from .settings import AXES, Settings

_MOST_SIZE_RATIO = 50  # well below a hundredfold, since the fields of view differ too


def open_pair(fixed: ImageSource, moving: ImageSource, settings: Settings) -> tuple[Header, Header]:
    """The headers, with the channels that are registered, if they make a pair for these ``settings``."""
    if is_plain(fixed) != is_plain(moving):
        raise InputError(
            f"the {'fixed' if is_plain(fixed) else 'moving'} image: is a plain array, which has no place beside the "
            "other; give it an affine as a MetaTensor"
        )
    if is_plain(fixed):
        fixed = open_array(fixed, "the fixed image")
        moving = open_array(moving, "the moving image")
    stored = open_as_stored(fixed, "the fixed image"), open_as_stored(moving, "the moving image")
    spacing = settings.recipe.spacing if settings.recipe else settings.spacing
    stored = stored[0].at_spacing(spacing), stored[1].at_spacing(spacing)
    channels = _channels_taken(stored, settings.model)
    headers = open_image(stored[0], channels=channels), open_image(stored[1], channels=channels)
    _check_pair(*headers, settings)
    return headers


def _channels_taken(headers: tuple[Header, Header], model: Model | None) -> int | None:
    if model:
        return model.network.in_channels
    if all(header.kind == "colour" and header.channels >= 3 for header in headers):
        return 3
    return None


def _check_pair(fixed: Header, moving: Header, settings: Settings) -> None:
    ndim = fixed.grid.ndim
    if ndim != moving.grid.ndim:
        raise InputError(f"{fixed.name}: is {ndim}D, but {moving.name} is {moving.grid.ndim}D")
    if fixed.channels != moving.channels:
        raise InputError(f"{fixed.name} and {moving.name}: have {fixed.channels} and {moving.channels} channels")
    if model := settings.model:
        if model.network.spatial_dims not in (None, ndim):
            raise InputError(f"{fixed.name}: is {ndim}D, but the model is {model.network.spatial_dims}D")
        model.check_transforms()
    if settings.axis:
        direction_of(settings.axis, moving)
    if settings.initial is None:
        check_units((fixed.name, moving.name), (fixed.grid, moving.grid), settings.prealign == "none")
    elif (given := dimensions_of(settings.initial.deformation)) != ndim:
        raise InputError(f"{fixed.name}: is {ndim}D, but the initial transform is {given}D")
    check_memory(fixed, moving, settings)


def direction_of(axis: str, image: Header) -> np.ndarray:
    """The RAS unit vector along an ``axis`` of the array, as the file stores it."""
    kept = [letter for letter, size in zip(AXES, image.grid.stored_shape, strict=False) if size > 1]
    if axis not in kept:
        raise InputError(f"{image.name}: is one voxel thick along {axis}; its axes are {' and '.join(kept)}")
    return image.grid.direction[:, kept.index(axis)]


def check_units(names: tuple[str, str], grids: tuple[Grid, Grid], placed_by_headers: bool = False) -> None:
    """Headers may place a small scan inside a far larger one, but then its voxels are not as much smaller too."""
    sizes = [grid.extent.max() for grid in grids]
    voxels = [grid.spacing.min() for grid in grids]
    ratio = max(sizes) / min(sizes)
    if ratio > _MOST_SIZE_RATIO and not (placed_by_headers and max(voxels) / min(voxels) < _MOST_SIZE_RATIO):
        raise InputError(
            f"{names[0]}: measures {_sizes(grids[0].extent)} mm, but {names[1]} measures {_sizes(grids[1].extent)} mm, "
            f"which differs {ratio:.0f}-fold. Do their units differ, as with µm and mm? Correct the voxel size in the "
            "header, or give the pose with --initial"
        )


def warn_if_unlike_training(name: str, spacing: np.ndarray, extent: np.ndarray, model: Model) -> None:
    """``spacing`` and ``extent``, that of the foreground, are in millimetres along the canonical axes."""
    usual_spacing = np.array(model.voxel_size or [model.preprocessing.spacing or np.nan])
    usual_extent = model.preprocessing.field_of_view
    if np.abs(np.log(spacing / usual_spacing)).max() > np.log(1.9):
        learnt = _sizes(usual_spacing)
        warn(name, f"its voxels of {_sizes(spacing)} mm are far from the {learnt} mm that the model learnt on")
    if usual_extent and np.abs(np.log(extent / usual_extent)).max() > np.log(1.6):
        warn(
            name,
            f"its field of view of {_sizes(extent)} mm is far from the {_sizes(np.array(usual_extent))} mm that the "
            "model learnt on; registering without a model may do better",
        )


def _sizes(values: np.ndarray) -> str:
    return "×".join(f"{value:.3g}" for value in values)
