"""Refusing a pair that would not fit in memory, before it is read."""

import os
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.images.header import Header
from ..io.models import Model, Network
from ..networks import SITReg
from .options import Options
from .working_grid import MOST_DEFAULT_VOXELS

# Estimates of the bytes per voxel at the peak.
_PER_NATIVE_VOXEL = 70
_PER_WORKING_VOXEL = {"correlation": 250, "mi": 300}
_PER_NETWORK_VOXEL, _PER_SEGMENTED_LABEL = 500, 30


def check_memory(fixed: Header, moving: Header, model: Model | None, options: Options) -> None:
    larger = max(fixed, moving, key=lambda header: header.grid.voxels)
    spacing = options.spacing or (model and model.preprocessing.spacing)
    n, volume = fixed.grid.ndim, min(x.grid.voxels * x.grid.spacing.prod() for x in (fixed, moving))
    working = volume / spacing**n if spacing else min(larger.grid.voxels, MOST_DEFAULT_VOXELS)
    per_voxel = max(_PER_WORKING_VOXEL[options.similarity], _network_bytes(model.network) if model else 0)
    native = _PER_NATIVE_VOXEL * (fixed.grid.voxels + moving.grid.voxels)
    need = max(native, per_voxel * working)
    limit = options.max_memory * 1e9 if options.max_memory else _machine_memory()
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


def _network_bytes(network: Network) -> float:
    """For each working voxel. A decoder holds its labels at the level of the finest head."""
    if not isinstance(network, SITReg):
        return _PER_NETWORK_VOXEL
    labels = len(network.architecture.get("segmented_labels", ()))
    return _PER_NETWORK_VOXEL + _PER_SEGMENTED_LABEL * labels / 2 ** (network.finest * network.spatial_dims)


def _machine_memory() -> float:
    if not hasattr(os, "sysconf"):
        return np.inf
    physical, container = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), Path("/sys/fs/cgroup/memory.max")
    allowed = container.read_text().strip() if container.exists() else ""
    return min(physical, int(allowed)) if allowed.isdigit() else physical
