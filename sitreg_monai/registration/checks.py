"""What can be said against a pair from its headers alone."""

import os
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.header import Header, warn
from ..io.models import Model
from .options import Options
from .working_grid import MOST_DEFAULT_VOXELS

# Bytes per voxel at the peak, measured on brains and rounded up.
_PER_NATIVE_VOXEL = 70
_PER_WORKING_VOXEL = {"correlation": 250, "mi": 300, "network": 500}


def check_pair(fixed: Header, moving: Header, model: Model | None, options: Options) -> None:
    if fixed.grid.ndim != moving.grid.ndim:
        raise InputError(f"{fixed.name}: is {fixed.grid.ndim}D, but {moving.name} is {moving.grid.ndim}D")
    if model is not None and model.network.spatial_dims != fixed.grid.ndim:
        raise InputError(f"{fixed.name}: is {fixed.grid.ndim}D, but the model is {model.network.spatial_dims}D")
    if model is not None and model.network.in_channels != 1:
        raise InputError(f"model: takes {model.network.in_channels} channels, but images are read as one")
    if model is not None and not options.refine and (options.smoothness, options.preset) != (1, "accurate"):
        warn("smoothness and preset", "belong to the optimisation, which with a model runs only on --refine")
    _check_memory(fixed, moving, model, options)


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


def _check_memory(fixed: Header, moving: Header, model: Model | None, options: Options) -> None:
    larger = max(fixed, moving, key=lambda header: header.grid.voxels)
    spacing = options.spacing or (model and model.preprocessing.spacing)
    n, volume = fixed.grid.ndim, min(x.grid.voxels * x.grid.spacing.prod() for x in (fixed, moving))
    working = volume / spacing**n if spacing else min(larger.grid.voxels, MOST_DEFAULT_VOXELS)
    per_voxel = max(_PER_WORKING_VOXEL[options.similarity], _PER_WORKING_VOXEL["network"] if model else 0)
    native = _PER_NATIVE_VOXEL * (fixed.grid.voxels + moving.grid.voxels)
    need, limit = (
        max(native, per_voxel * working),
        options.max_memory * 1e9 if options.max_memory else _machine_memory(),
    )
    if need <= limit:
        return
    if native <= limit:
        remedy = f"pass --spacing {1.05 * (volume * per_voxel / limit) ** (1 / n):.3g} or more"
    else:
        remedy = "no --spacing helps, since results are on the scans' own grids: crop or downsample the scans"
    raise InputError(
        f"{larger.name}: registering this pair needs about {need / 1e9:.3g} GB of memory, above the "
        f"{limit / 1e9:.3g} GB of --max-memory; {remedy}"
    )


def _machine_memory() -> float:
    if not hasattr(os, "sysconf"):
        return np.inf
    physical, container = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), Path("/sys/fs/cgroup/memory.max")
    allowed = container.read_text().strip() if container.exists() else ""
    return min(physical, int(allowed)) if allowed.isdigit() else physical


def _sizes(values: np.ndarray) -> str:
    return "×".join(f"{value:.3g}" for value in values)
