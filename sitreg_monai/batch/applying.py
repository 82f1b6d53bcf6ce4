"""Taking a file of any kind through a transform of any origin."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..geometry import Grid
from ..geometry.deformation import dimensions_of
from ..geometry.fields import DenseMap
from ..io import points
from ..io.files import refuse_existing
from ..io.images import check_writable, open_image, read_image, read_labels, write_image
from ..io.transforms import open_transform
from ..metrics.overlap import labels_in
from ..registration.result import resample


def apply_to_file(
    transform: Path,
    source: Path,
    output: Path,
    *,
    inverse: bool,
    labels: bool,
    reference: Path | None,
    points_space: str | None,
    overwrite: bool,
) -> None:
    """Take ``source`` from the moving space to the fixed one, or with ``inverse`` the other way.

    ``reference`` gives an image's output grid. For points it gives the moving grid, where the transform lacks it.
    """
    refuse_existing(output, overwrite)
    deformation, fixed, moving = open_transform(transform)
    are_points = source.suffix.lower() in points.SUFFIXES
    # Images are pulled and points are pushed, so to travel together they need opposite maps.
    if inverse != are_points:
        if deformation.inverse_steps is None:
            raise InputError(f"{transform}: has no inverse field, which this needs; give a folder with both fields")
        deformation = deformation.inverse()
    given = None if reference is None else open_image(reference).grid
    if given is not None and given.ndim != dimensions_of(deformation):
        raise InputError(f"{reference}: is {given.ndim}D, but the transform is {dimensions_of(deformation)}D")

    if are_points:
        start, end = (fixed, given or moving) if inverse else (given or moving, fixed)
        stand_in = start or end or Grid.of_indices([2] * dimensions_of(deformation))
        read = points.read_points(source, start or stand_in, points_space, placed=start is not None)
        if (start is None or end is None) and read.table.space not in ("ras", "lps"):
            raise InputError(f"{source}: has voxel indices, but {transform} lacks the moving grid; give --reference")
        points.write_points(
            output,
            replace(read, positions=deformation.map_points(np.nan_to_num(read.positions)) + 0 * read.positions),
            end or stand_in,
        )
        return
    check_writable(output)
    grid = given or (moving if inverse else fixed)
    if grid is None:
        raise InputError(f"{transform}: does not record the grid of the output; give that image as --reference")
    volume = read_labels(source) if labels else read_image(source)
    if not labels and np.array_equal(volume.values, volume.values.round()) and 1 < len(labels_in(volume.values)) <= 32:
        warn(volume.name, "has a few whole values, which were blended; if it is a label map, pass --labels")
    write_image(output, resample(DenseMap(deformation, grid, volume.grid), volume, labels))
