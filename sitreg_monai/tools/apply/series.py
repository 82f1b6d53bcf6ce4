"""A series through a transform, one volume at a time, and perhaps each by a transform of its own."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...io.images import nifti
from ...io.images.header import Header
from ...io.images.series import each_volume
from ...registration.resampling import Resampling, modulated, nothing_reached
from .move import Move


def write_moved_series(
    output: Path, job: Move, header: Header, how: Resampling, factors: Iterator[np.ndarray | None]
) -> None:
    """Backwards through a motion correction, a single image becomes a series that follows the motion."""
    count = job.chain.volumes or header.channels
    is_spread = job.inverse and header.channels == 1
    if header.channels != count and not is_spread:
        raise InputError(
            f"{header.name}: has {header.channels} volume{'s' * (header.channels > 1)}, but the motion correction has "
            f"{count}"
        )
    if not nifti.is_nifti(job.output):
        raise InputError(f"{job.output}: a motion correction gives a series, whose name ends in .nii or .nii.gz")
    grid = job.output_grid()

    def each_moved() -> Iterator[np.ndarray]:
        is_reached = has_content = False
        volumes = itertools.repeat(how.read(header), count) if is_spread else map(how.read, each_volume(header))
        mappings = job.chain.mappings(job.inverse, grid, header.grid)
        for volume, mapping, factor in zip(volumes, mappings, factors, strict=False):
            moved = how.moved(mapping, volume, may_be_empty=True)
            is_reached = is_reached or np.ptp(moved.values) != 0
            has_content = has_content or np.ptp(volume.values) != 0
            yield (moved if factor is None else modulated(moved, factor, how.fill)).values
        if has_content and not is_reached:
            raise nothing_reached(header.name)

    nifti.write_series(output, each_moved(), grid, count, header)
