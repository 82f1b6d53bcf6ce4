"""What can be said against a pair from its headers alone."""

import numpy as np

from ..errors import InputError, warn
from ..geometry import Grid
from ..io.images import ImageSource, open_as_stored, open_image
from ..io.images.arrays import is_plain, open_array
from ..io.images.header import Header
from ..io.models import Model
from .distortion import direction_of
from .memory import check_memory
from .options import Options

_MOST_SIZE_RATIO = 50  # well below a hundredfold, since the fields of view differ too


def open_pair(fixed: ImageSource, moving: ImageSource, model: Model | None, options: Options) -> tuple[Header, Header]:
    """The headers, with the channels that the method takes, if they make a pair for it."""
    if is_plain(fixed) != is_plain(moving):
        raise InputError(
            f"the {'fixed' if is_plain(fixed) else 'moving'} image: is a plain array, which has no place beside the "
            "other; give it an affine as a MetaTensor"
        )
    if is_plain(fixed):
        fixed = open_array(fixed, "the fixed image")
        moving = open_array(moving, "the moving image")
    stored = open_as_stored(fixed, "the fixed image"), open_as_stored(moving, "the moving image")
    spacing = options.given_recipe.spacing if options.given_recipe else options.spacing
    stored = stored[0].at_spacing(spacing), stored[1].at_spacing(spacing)
    in_colour = all(header.kind == "colour" and header.channels >= 3 for header in stored)
    channels = (3 if in_colour else None) if model is None else model.network.in_channels
    headers = open_image(stored[0], channels=channels), open_image(stored[1], channels=channels)
    _check_pair(*headers, model, options)
    return headers


def _check_pair(fixed: Header, moving: Header, model: Model | None, options: Options) -> None:
    if fixed.grid.ndim != moving.grid.ndim:
        raise InputError(f"{fixed.name}: is {fixed.grid.ndim}D, but {moving.name} is {moving.grid.ndim}D")
    if fixed.channels != moving.channels:
        raise InputError(f"{fixed.name} and {moving.name}: have {fixed.channels} and {moving.channels} channels")
    if model is not None and model.network.spatial_dims not in (None, fixed.grid.ndim):
        raise InputError(f"{fixed.name}: is {fixed.grid.ndim}D, but the model is {model.network.spatial_dims}D")
    if model is not None and options.linear_only:
        raise InputError("linear_only: deforms nothing, so it cannot go with a model")
    if model is not None and options.axis:
        raise InputError("axis: restricts the optimisation, and a model deforms along all axes; drop --model")
    if options.axis:
        direction_of(options.axis, moving.grid, moving.name)
    if model is not None and options.initial_deformation:
        raise InputError(
            f"{options.initial}: is not a linear transform, and a model starts only from one; drop --model"
        )
    if model is not None and options.guide and not (options.refine or options.recipe):
        raise InputError("guide: steers the optimisation, which with a model runs only on --refine")
    if options.initial_pose is not None and len(options.initial_pose) != fixed.grid.ndim + 1:
        raise InputError(
            f"{fixed.name}: is {fixed.grid.ndim}D, but the initial transform is {len(options.initial_pose) - 1}D"
        )
    if (recipe := options.given_recipe) and recipe.model != (model and model.digest()[:16]):
        needed = "without a model" if recipe.model is None else f"with the model of digest {recipe.model}"
        raise InputError(f"{options.recipe}: was made {needed}, so it must be replayed that way")
    if options.initial is None:
        check_units((fixed.name, moving.name), (fixed.grid, moving.grid), options.prealign == "none")
    if model is not None:
        model.check_transforms()
    if model is None and (options.refine or options.variant != "complete" or options.precision == "bfloat16"):
        raise InputError("refine, variant and precision: belong to a network, and there is none without --model")
    learnt = getattr(model and model.network, "stiffness_range", None)
    if learnt and not learnt[0] <= options.smoothness <= learnt[1]:
        raise InputError(
            f"smoothness: this model has learnt values from {learnt[0]:g} to {learnt[1]:g}, got {options.smoothness}"
        )
    is_tuned = options.preset != "accurate" or (options.smoothness != 1 and not learnt)
    if model is not None and not options.refine and is_tuned:
        raise InputError("smoothness and preset: belong to the optimisation, which with a model runs only on --refine")
    if model is not None and not options.refine and options.similarity != "auto":
        aligns = (options.prealign or model.preprocessing.prealign) in ("rigid", "affine")
        if not aligns and options.similarity != "correlation":  # which released configs name by default
            raise InputError("similarity: belongs to the pre-alignment and the optimisation, and neither runs here")
    check_memory(fixed, moving, model, options)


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
    usual_spacing = model.preprocessing.spacing
    usual_extent = model.preprocessing.field_of_view
    if usual_spacing and np.abs(np.log(spacing / usual_spacing)).max() > np.log(1.9):
        warn(name, f"its voxels of {_sizes(spacing)} mm are far from the {usual_spacing:g} mm that the model learnt on")
    if usual_extent and np.abs(np.log(extent / usual_extent)).max() > np.log(1.6):
        warn(
            name,
            f"its field of view of {_sizes(extent)} mm is far from the {_sizes(np.array(usual_extent))} mm that the "
            "model learnt on; registering without a model may do better",
        )


def _sizes(values: np.ndarray) -> str:
    return "×".join(f"{value:.3g}" for value in values)
