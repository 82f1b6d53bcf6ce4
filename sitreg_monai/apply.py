"""Taking a file of any kind through transforms of any origin."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .errors import InputError, warn
from .geometry import Deformation, Grid
from .geometry.deformation import dimensions_of
from .geometry.fields import DenseMap
from .geometry.interpolation import interpolated
from .geometry.volume import Volume
from .io import meshes, points
from .io.claims import claimed_file
from .io.files import PathLike
from .io.images import check_writable, image_files, nifti, open_as_stored, picture, write_image
from .io.images.header import Header
from .io.inputs import Inputs
from .io.transforms import open_transform, transform_files
from .io.transforms.npz import Transform
from .metrics.overlap import labels_in
from .registration import chosen_interpolation, read_to_resample, resample


def apply_transforms(
    transforms: PathLike | Sequence[PathLike],
    source: PathLike,
    output: PathLike,
    *,
    inverse: bool = False,
    labels: bool = False,
    interpolation: str | None = None,
    fill: float | None = None,
    reference: PathLike | None = None,
    points_space: str | None = None,
    overwrite: bool = False,
) -> None:
    """What ``sitreg apply`` does: take a file from the moving space to the fixed one, with one interpolation.

    Args:
        transforms: one, or several that ``source`` goes through in turn.
        source: an image, series, label map, point file or mesh.
        output: the file to write.
        inverse: go back through the whole chain.
        labels: it is a label map, whose values are copied.
        interpolation: ``linear``, ``nearest``, ``cubic``, or ``label`` for labels with smooth outlines.
        fill: the value outside the image. By default its background, which for labels is 0.
        reference: an image with the output's grid. For points, the moving image, where the transform lacks its grid.
        points_space: the space of a point file or mesh that does not state its own.
        overwrite: replace an output that exists.
    """
    source, output = Path(source), Path(output)
    paths = [transforms] if isinstance(transforms, str | os.PathLike) else list(transforms)
    is_image = source.suffix.lower() not in (*points.SUFFIXES, *meshes.SUFFIXES)
    if not is_image and (interpolation or fill is not None):
        raise InputError(f"{source}: holds points, so --interpolation and --fill would have no effect")
    if points_space if is_image else labels:  # not refused, since scripts pass the same flags for all their files
        warn(
            str(source),
            "is an image, so --points-space has no effect" if is_image else "holds points, so --labels has no effect",
        )
    read = [*image_files(source), *(file for path in paths for file in transform_files(path))]
    read += [] if reference is None else image_files(Path(reference))
    with claimed_file(output, overwrite, Inputs(read)):
        # Images are pulled and points are pushed, so to travel together they need opposite maps.
        deformation, fixed, moving = _chained(paths, backwards=inverse == is_image)
        given, n = None if reference is None else open_as_stored(reference).grid, dimensions_of(deformation)
        if given is not None and given.ndim != n:
            raise InputError(f"{reference}: is {given.ndim}D, but the transform is {n}D")

        if source.suffix.lower() in meshes.SUFFIXES:
            if n != 3 or reference:
                raise InputError(f"{source}: is a mesh, which needs a 3D transform and no --reference")
            start = fixed if inverse else moving
            meshes.move_mesh(source, output, lambda x: deformation.map_points(_checked(x, start, source)), points_space)
        elif not is_image:
            start, end = (fixed, given or moving) if inverse else (given or moving, fixed)
            _move_points(source, output, deformation, start, end, points_space)
        elif grid := given or (moving if inverse else fixed):
            check_writable(output)
            header = open_as_stored(source)
            if header.grid.ndim != n:
                raise InputError(f"{source}: is {header.grid.ndim}D, but the transform is {n}D")
            _move_image(header, output, DenseMap(deformation, grid, header.grid), interpolation, labels, fill)
        else:
            path, side = (paths[0], "moving") if inverse else (paths[-1], "fixed")
            raise InputError(f"{path}: does not record the {side} image's grid; give that image as --reference")


def _chained(paths: Sequence[PathLike], backwards: bool) -> Transform:
    if not paths:
        raise InputError("transforms: expected at least one")
    links, deformation = [open_transform(path) for path in paths], Deformation()
    for path, link in zip(paths, links, strict=True):
        if dimensions_of(link.deformation) != dimensions_of(links[0].deformation):
            raise InputError(f"{path}: does not have the dimensions of {paths[0]}")
        if backwards and link.deformation.inverse_steps is None:
            raise InputError(f"{path}: has no inverse field, which this needs; give a folder with both fields")
        deformation = link.deformation.then(deformation)
    return Transform(deformation.inverse() if backwards else deformation, links[-1].fixed, links[0].moving)


def _checked(vertices: np.ndarray, grid: Grid | None, source: Path) -> np.ndarray:
    if (
        grid is not None
        and (outside := (np.abs(grid.to_voxels(vertices) / grid.shape - 0.5) > 0.55).any(axis=1)).mean() > 0.1
    ):
        warn(
            str(source),
            f"{outside.mean():.0%} of its vertices lie outside the image; is it in the other --points-space?",
        )
    return vertices


def _move_points(
    source: Path, output: Path, deformation: Deformation, start: Grid | None, end: Grid | None, space: str | None
) -> None:
    stand_in = start or end or Grid.of_indices([2] * dimensions_of(deformation))
    read = points.read_points(source, start or stand_in, space, placed=start is not None)
    if (start is None or end is None) and read.table.space not in ("ras", "lps"):
        raise InputError(f"{source}: has voxel indices, but the transform lacks an image's grid; give --reference")
    moved = deformation.map_points(np.nan_to_num(read.positions)) + 0 * read.positions  # what is not placed stays NaN
    points.write_points(output, replace(read, positions=moved), end or stand_in)


def _move_image(
    header: Header, output: Path, mapping: DenseMap, asked: str | None, labels: bool, fill: float | None
) -> None:
    (interpolation, labels), source = chosen_interpolation(asked, labels), Path(header.name)
    if labels and output.suffix.lower() in (".jpg", ".jpeg"):
        raise InputError(f"{output}: JPEG would change the labels; use PNG")
    is_series = header.kind == "series" and header.channels > 1 and not (labels and header.as_labels)
    streams = is_series and all(str(path).lower().endswith((".nii", ".nii.gz")) for path in (source, output))
    if streams:
        volumes = (
            read_to_resample(Header(header.name, header.grid, x.view), labels) for x in nifti.each_volume(source)
        )
    else:
        volumes = (read_to_resample(whole, labels) for whole in [header])
    first = next(volumes)
    if not labels and asked is None and _looks_like_labels(first):
        warn(header.name, "has a few whole values, which were blended; if it is a label map, pass --labels")
    outside = fill if fill is not None else 0 if labels else first.background
    moved = resample(mapping, first, interpolation, outside)
    if streams:
        others = (interpolated(volume, mapping.points, interpolation, outside) for volume in volumes)
        nifti.write_series(output, itertools.chain([moved.values], others), mapping.source, source)
        return
    if first.channels > 1 and not first.is_colour:
        loss = "volumes are written without their times" if is_series else "channels are written as a further axis"
        warn(header.name, f"its {first.channels} {loss}")
    if first.values.dtype.kind in "iu" and (first.is_colour or output.suffix.lower() in picture.SUFFIXES):
        limits = np.iinfo(first.values.dtype)
        if not limits.min <= np.min(outside) <= np.max(outside) <= limits.max:
            raise InputError(f"fill: {outside} does not fit the {limits.dtype} values of {header.name}")
        moved = replace(moved, values=moved.values.round().clip(limits.min, limits.max).astype(limits.dtype))
    if labels and header.kind == "colour" and output.suffix.lower() in picture.SUFFIXES and not header.as_labels:
        moved = _in_their_colours(moved, header)
    write_image(output, moved)


def _in_their_colours(labels: Volume, source: Header) -> Volume:
    """The way back from the numbers that :func:`read_labels` gives to colours."""
    if labels.values.dtype != np.int64:  # they were all grey
        return labels
    kind = source.load().dtype
    colours = labels.values[..., None] >> 8 * kind.itemsize * np.array([2, 1, 0])
    return replace(labels, values=colours.astype(kind), is_colour=True)


def _looks_like_labels(volume: Volume) -> bool:
    """Whole numbers, which are few or lie in flat patches."""
    values = volume.values
    if volume.channels > 1 or not np.isfinite(values).all() or (values != np.round(values)).any():
        return False
    shown = values[..., 1:] != values.flat[0]
    return 1 < (count := len(labels_in(values))) <= 32 or (
        1 < count < 3000 and (np.diff(values)[shown] == 0).mean() > 0.7
    )
