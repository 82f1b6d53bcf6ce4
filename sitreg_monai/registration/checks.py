"""What can be said against a pair from its headers alone."""

import numpy as np

from ..errors import InputError, warn
from ..io.images import ImageSource, open_image
from ..io.images.header import Header
from ..io.models import Model
from .memory import check_memory
from .options import Options


def open_scan(source: ImageSource, role: str, model: Model | None) -> Header:
    """The header, with the channels that the method takes."""
    return open_image(source, role, None if model is None else model.network.in_channels)


def check_pair(fixed: Header, moving: Header, model: Model | None, options: Options) -> None:
    if fixed.grid.ndim != moving.grid.ndim:
        raise InputError(f"{fixed.name}: is {fixed.grid.ndim}D, but {moving.name} is {moving.grid.ndim}D")
    if fixed.channels != moving.channels:
        raise InputError(f"{fixed.name} and {moving.name}: have {fixed.channels} and {moving.channels} channels")
    if model is not None and model.network.spatial_dims not in (None, fixed.grid.ndim):
        raise InputError(f"{fixed.name}: is {fixed.grid.ndim}D, but the model is {model.network.spatial_dims}D")
    if model is not None:
        model.warn_of_missing_transforms()
    if model is None and (options.refine, options.variant, options.precision) != (False, "complete", "auto"):
        warn("refine, variant and precision", "belong to a network, and there is none without --model")
    if model is not None and not options.refine and (options.smoothness, options.preset) != (1, "accurate"):
        warn("smoothness and preset", "belong to the optimisation, which with a model runs only on --refine")
    check_memory(fixed, moving, model, options)


def warn_if_unlike_training(name: str, spacing: np.ndarray, extent: np.ndarray, model: Model) -> None:
    """``spacing`` and ``extent``, that of the foreground, are in millimetres along the canonical axes."""
    usual_spacing, usual_extent = model.preprocessing.spacing, model.preprocessing.field_of_view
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
