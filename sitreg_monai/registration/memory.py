"""Refusing a pair that would not fit in memory, before it is read."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from ..io.images.header import Header
from ..io.models import AnyNetwork
from ..networks import CLapIRNBaseline, ICONBaseline, SITReg
from ..runs.memory import PROGRAM_BYTES, allowed_memory, too_large
from .pair.resolutions import MOST_VOXELS, NETWORK_VOXELS
from .settings import Settings

# Bytes at the peak, fitted to what benchmarks/large_pair.py, large_picture.py and comparison.py measure.
_PER_NATIVE_VOXEL = MappingProxyType({2: 36, 3: 50})
_PER_WORKING_VOXEL = 90
_MORE_FOR_MI = 150
_PER_NETWORK_VOXEL = 500
_PER_SEGMENTED_LABEL = 30
_MORE_IF_GUIDED = 350
_PER_BASELINE_VOXEL: Mapping[type, int] = MappingProxyType({ICONBaseline: 700, CLapIRNBaseline: 1150})


def memory_needed(fixed: Header, moving: Header, settings: Settings) -> float:
    """An estimate of the process's peak, in bytes."""
    return PROGRAM_BYTES + sum(_needs(fixed, moving, settings))


def check_memory(fixed: Header, moving: Header, settings: Settings) -> None:
    native, working = _needs(fixed, moving, settings)
    limit = allowed_memory(settings.max_memory)
    if PROGRAM_BYTES + native + working <= limit.size:
        return
    if (left := limit.size - PROGRAM_BYTES - native) > 0:
        spacing = _working_spacing(fixed, moving, settings) * (working / left) ** (1 / fixed.grid.ndim)
        remedy = f"pass --spacing {1.05 * spacing:.3g} or more"
    elif levels := [*fixed.levels, *moving.levels]:
        sizes = ", ".join(dict.fromkeys(f"{level.grid.spacing[:2].max():.3g}" for level in levels))
        remedy = f"pass the --spacing of a coarser level of its pyramid: {sizes}"
    else:
        remedy = "no --spacing helps, since results are on the scans' own grids: crop or downsample the scans"
    larger = max(fixed, moving, key=lambda header: header.grid.voxels)
    raise too_large(larger.name, "registering this pair", PROGRAM_BYTES + native + working, limit, remedy)


def _needs(fixed: Header, moving: Header, settings: Settings) -> tuple[float, float]:
    """For the scans' own grids, and for the working grid."""
    ndim = fixed.grid.ndim
    native = (_PER_NATIVE_VOXEL[ndim] + 8 * (fixed.channels - 1)) * (fixed.grid.voxels + moving.grid.voxels)
    per_voxel = (_PER_WORKING_VOXEL + _MORE_FOR_MI * (settings.similarity == "mi")) * (1 + fixed.channels) / 2
    voxels = _volume(fixed, moving) / _working_spacing(fixed, moving, settings) ** ndim
    needs = [voxels * per_voxel]
    if settings.refine:  # the optimiser also runs alone, at its own spacing
        needs.append(_needs(fixed, moving, replace(settings, model=None, refine=False, precision="auto"))[1])
    if model := settings.model:
        if model.is_general and not _given_spacing(settings):
            voxels = _voxels_for_a_general_model(fixed, moving)
        needs.append(voxels * network_bytes(model.network))
    return native, max(needs)


def _voxels_for_a_general_model(fixed: Header, moving: Header) -> float:
    """Thick slices are upsampled for it."""
    spacing = min(float(np.median(header.grid.spacing)) for header in (fixed, moving))
    return float(np.clip(_volume(fixed, moving) / spacing**fixed.grid.ndim, *NETWORK_VOXELS))


def _working_spacing(fixed: Header, moving: Header, settings: Settings) -> float:
    ndim = fixed.grid.ndim
    voxels = min(max(fixed.grid.voxels, moving.grid.voxels), MOST_VOXELS[3 if settings.model else ndim])
    return _given_spacing(settings) or (_volume(fixed, moving) / voxels) ** (1 / ndim)


def _given_spacing(settings: Settings) -> float | None:
    """The finest that a recipe, an option or a model asks for."""
    if settings.recipe:
        return min(filter(None, (getattr(stage, "spacing", None) for stage in settings.recipe)), default=None)
    if settings.model:
        return settings.spacing or settings.model.preprocessing.spacing
    return settings.spacing


def _volume(fixed: Header, moving: Header) -> float:
    return float(min(header.grid.extent.prod() for header in (fixed, moving)))


def network_bytes(network: AnyNetwork) -> float:
    """For each working voxel. A decoder's labels and the hints of guided heads lie at the finest head's level."""
    if not isinstance(network, SITReg):
        return _PER_BASELINE_VOXEL.get(type(network), _PER_NETWORK_VOXEL)
    labels = len(network.architecture.get("segmented_labels", ()))
    additions = _PER_SEGMENTED_LABEL * labels + _MORE_IF_GUIDED * network.architecture.get("guided", False)
    return _PER_NETWORK_VOXEL + additions / 2 ** (network.finest * network.spatial_dims)
