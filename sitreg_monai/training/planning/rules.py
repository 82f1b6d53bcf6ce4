"""From what is known of the scans to the settings of a run. Nothing here reads a file or asks the machine."""

import math
from collections.abc import Sequence
from statistics import median
from types import MappingProxyType

import numpy as np

from .facts import Facts
from .probe import Misalignment

CPU_PATCH = MappingProxyType({2: 256, 3: 64})  # voxels a side; on a CPU, more steps teach more than larger ones
GPU_PATCH = MappingProxyType({2: 512, 3: 128})
_MOST_UPSAMPLING = 5  # voxels to a thick slice
_MOTIONS_IN_A_PATCH = 6  # with fewer, much of a patch has its counterpart outside it
_WORTH_A_FIT = 1.5, 4.0  # a linear fit must cut the motion by this factor, and by so many voxels
_NEARLY_AS_GOOD = 1.15  # up to this factor on the motion, the simpler alignment is taken
_LEVELS = 4, 7
_SMALL_SIDE = 64  # voxels; up to here, structures are so thin that they need a head at full resolution
_MOST_SEGMENTED = 23  # more classes would widen what every head compares
_LEAST_CELLS = 22  # along a side; on fewer, a window holds several organs, which do not move as one
_LEAST_PATCH = 24
_VALIDATIONS = 10


def prealign(facts: Facts, motion: Misalignment) -> str:
    """The simplest alignment that leaves a network about as little to do as a fitted one would."""
    left = motion.usual
    voxel = median(facts.voxel)
    unfitted = "none" if _headers_serve(facts, motion) else "centre"
    factor, voxels = _WORTH_A_FIT
    if left[unfitted] > factor * left["affine"] and left[unfitted] > left["affine"] + voxels * voxel:
        return fitted_prealign(facts, motion)
    return unfitted


def _headers_serve(facts: Facts, motion: Misalignment) -> bool:
    """Those of a listed pair, or of one subject, have the benefit of the doubt. Other people's agree by chance."""
    by_headers = motion.usual["none"]
    by_centres = motion.usual["centre"]
    allowed = by_centres * _NEARLY_AS_GOOD if facts.is_paired else by_centres / _NEARLY_AS_GOOD
    are_alike = abs(by_headers - by_centres) < median(facts.voxel) / 10
    return motion.headers_meet and (are_alike or by_headers <= allowed)


def fitted_prealign(facts: Facts, motion: Misalignment) -> str:
    left = motion.usual
    return "rigid" if left["rigid"] <= _NEARLY_AS_GOOD * left["affine"] + median(facts.voxel) / 10 else "affine"


def spacing(facts: Facts, motion: float, patch: int, most_voxels: float) -> float:
    """The scans' own, unless ``motion`` would leave a ``patch``, or a scan would have more than ``most_voxels``."""
    own = max(median(facts.voxel), max(facts.voxel) / _MOST_UPSAMPLING)
    for_motion = min(_MOTIONS_IN_A_PATCH * motion, facts.side) / patch
    for_memory = (math.prod(facts.largest_extent) / most_voxels) ** (1 / facts.ndim)
    if for_motion < _NEARLY_AS_GOOD * own and for_memory < own:
        return float(f"{own:.4g}")
    return float(f"{max(for_motion, for_memory):.2g}")


def levels(motion: float, side: float) -> int:
    """So many that the coarsest cells are about as large as the ``motion``. Both arguments are in voxels."""
    for_motion = int(np.clip(math.ceil(math.log2(max(motion, 1))), *_LEVELS))
    return max(min(for_motion, int(math.log2(side))), 2)


def channels(count: int, side: float) -> list[int]:
    finest = 8 if side <= _SMALL_SIDE else 4
    return [finest, 16, *[32] * count][:count]


def head_channels(count: int, side: float) -> list[int]:
    finest = 16 if side <= _SMALL_SIDE or count == 1 else 0
    return [finest, *[32] * count][:count]


def scales(count: int, side: float) -> list[int]:
    """The cells in which the images are compared: those of the ``count`` levels, while a side has enough of them."""
    return [1, *(2**level for level in range(1, count) if side / 2**level >= _LEAST_CELLS)]


def segmented_labels(facts: Facts) -> list[int]:
    return list(facts.labels) if len(facts.labels) <= _MOST_SEGMENTED else []


def dice_weight(facts: Facts) -> float:
    """Many labels have far more border than a few, and so pull harder at the same weight."""
    if not facts.labels:
        return 0.0
    return 20.0 if len(facts.labels) <= _MOST_SEGMENTED else 5.5


def patch_size(shape: Sequence[int], side: int, most_voxels: float) -> int | None:
    """``None`` if scans of this ``shape`` can be taken whole. A thin slab gets a wider patch than a cube's ``side``."""
    wanted = side ** len(shape)
    if math.prod(shape) <= min(1.5 * wanted, most_voxels):
        return None
    sizes = range(_LEAST_PATCH, max(shape), 8)
    fitting = (size for size in sizes if np.minimum(shape, size).prod() <= min(wanted, most_voxels))
    return max(fitting, default=_LEAST_PATCH)


def val_interval(epochs: int, epochs_per_validation: float = 0.0) -> int:
    """A few validations are enough to choose a model, and they take no more than about an eighth of the time."""
    return min(max(math.ceil(epochs / _VALIDATIONS), math.ceil(7 * epochs_per_validation)), epochs)
