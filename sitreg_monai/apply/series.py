"""A series through a transform, one volume at a time, and perhaps each by a transform of its own."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..io.images import nifti
from ..io.images.header import Header
from ..io.images.series import each_volume, is_nifti
from ..registration import nothing_reached
from .job import Job


def write_moved_series(
    output: Path, job: Job, header: Header, read: Callable[[Header], Volume], move: Callable[[DenseMap, Volume], Volume]
) -> None:
    """Backwards through a motion correction, a single image becomes a series that follows the motion."""
    count = job.chain.volumes or header.channels
    is_spread = job.inverse and header.channels == 1
    if header.channels != count and not is_spread:
        raise InputError(
            f"{header.name}: has {header.channels} volume{'s' * (header.channels > 1)}, but the motion correction has "
            f"{count}; its folder 'transforms' holds the transform of each"
        )
    if not is_nifti(job.output):
        raise InputError(f"{job.output}: a motion correction gives a series, whose name ends in .nii or .nii.gz")
    timed = Path(header.name) if is_nifti(header.name) and not is_spread else None
    if timed is None and not is_spread:
        warn(header.name, f"its {count} volumes are written without their times")
    grid = job.output_grid()

    def each_moved() -> Iterator[np.ndarray]:
        is_reached = has_content = False
        volumes = itertools.repeat(read(header), count) if is_spread else map(read, each_volume(header))
        for volume, mapping in zip(volumes, job.chain.mappings(job.inverse, grid, header.grid), strict=False):
            values = move(mapping, volume).values
            is_reached = is_reached or np.ptp(values) != 0
            has_content = has_content or np.ptp(volume.values) != 0
            yield values
        if has_content and not is_reached:
            raise nothing_reached(header.name)

    nifti.write_series(output, each_moved(), grid, count, timed)
