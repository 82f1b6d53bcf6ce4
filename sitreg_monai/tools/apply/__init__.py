"""Taking a file of any kind through transforms of any origin."""

from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError, warn
from ...io import meshes, points
from ...io.files import PathLike
from ...io.images import image_files, open_as_stored
from ...io.images.structures import StructuresHeader
from ...io.transforms import transform_files
from ...runs.inputs import Inputs
from ...runs.runner import Runner
from ..chain import Chain, as_paths
from .images import MoveImage
from .move import Move
from .structures import MoveStructures
from .vertices import MoveMesh, MovePoints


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
    directions: str | None = None,
    modulate: bool | None = None,
    overwrite: bool = False,
    max_memory: float | None = None,
) -> None:
    """What ``sitreg apply`` does: take a file from the moving space to the fixed one, with one interpolation.

    Args:
        transforms: one, or several that ``source`` goes through in turn. A motion correction's folder is one too.
        source: an image, series, label map, point file or mesh, or DICOM's structure set, segmentation or dose.
        output: the file to write. For DICOM it ends in ``.dcm``, or is a folder for an image's slices.
        inverse: go back through the whole chain.
        labels: it is a label map, whose values are copied. One that says so, or plainly is one, needs no such word.
        interpolation: ``linear``, ``nearest``, ``cubic``, or ``label`` for labels with smooth outlines.
        fill: the value outside the image. By default its background, which for labels is 0.
        reference: an image with the output's grid. For points, the moving image, where the transform lacks its grid.
        points_space: the space of a point file or mesh that does not state its own.
        directions: ``fsl`` or ``mrtrix``, for vectors or tensors whose file does not declare them; or ``none``.
        modulate: where an EPI's distortion is undone, whether its piled-up signal is too. By default, an image that
            is about as bright as the registered EPI is modulated.
        overwrite: replace an output that exists.
        max_memory: gigabytes above which an image is refused. By default all that the run may use.
    """
    source = Path(source)
    paths = as_paths(transforms)
    is_mesh = meshes.is_mesh(source)
    is_image = not is_mesh and (source.is_dir() or source.suffix.lower() not in points.SUFFIXES)
    if not is_image and any(option is not None for option in (interpolation, fill, directions, modulate)):
        raise InputError(
            f"{source}: holds points, so --interpolation, --fill, --directions and --modulate would have no effect"
        )
    # Not refused, since scripts pass the same flags for all their files.
    if is_image and points_space:
        warn(str(source), "is an image, so --points-space has no effect")
    if labels and not is_image:
        warn(str(source), "holds points, so --labels has no effect")
    read = [*image_files(source), *(file for path in paths for file in transform_files(path))]
    read += [] if reference is None else image_files(Path(reference))
    header = open_as_stored(source) if is_image else None
    given = None if reference is None else open_as_stored(reference)
    grid = given.grid if given else None
    if header is None:
        chain = Chain.opened(paths, moving=None if is_mesh else grid)
    else:
        chain = Chain.opened(paths, header.grid, grid) if inverse else Chain.opened(paths, grid, header.grid)
    if given and given.grid.ndim != chain.ndim:
        raise InputError(f"{reference}: is {given.grid.ndim}D, but the transform is {chain.ndim}D")
    way = chain, inverse, given, Path(output), max_memory
    if header is None:
        job: Move = (MoveMesh if is_mesh else MovePoints)(*way, source, points_space)
    elif not isinstance(header, StructuresHeader):
        job = MoveImage(*way, header, labels, interpolation, fill, directions, modulate)
    elif directions is None and modulate is None:
        job = MoveStructures(*way, header, labels, interpolation, fill)
    else:
        raise InputError(f"{source}: holds structures, so --directions and --modulate would have no effect")
    Runner(overwrite=overwrite, inputs=Inputs(read)).run(job)
