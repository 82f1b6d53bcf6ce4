"""Taking a file of any kind through transforms of any origin."""

from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, warn
from ..io import meshes, points
from ..io.files import PathLike
from ..io.images import image_files, open_as_stored
from ..io.inputs import Inputs
from ..io.transforms import transform_files
from .chain import Chain, as_paths
from .images import move_image
from .job import Job
from .structures import move_structures
from .vertices import move_mesh, move_points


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
        transforms: one, or several that ``source`` goes through in turn. A motion correction's folder is one too.
        source: an image, series, label map, point file or mesh, or DICOM's structure set, segmentation or dose.
        output: the file to write. For DICOM it ends in ``.dcm``, or is a folder for an image's slices.
        inverse: go back through the whole chain.
        labels: it is a label map, whose values are copied.
        interpolation: ``linear``, ``nearest``, ``cubic``, or ``label`` for labels with smooth outlines.
        fill: the value outside the image. By default its background, which for labels is 0.
        reference: an image with the output's grid. For points, the moving image, where the transform lacks its grid.
        points_space: the space of a point file or mesh that does not state its own.
        overwrite: replace an output that exists.
    """
    source = Path(source)
    paths = as_paths(transforms)
    is_mesh = meshes.is_mesh(source)
    is_image = not is_mesh and (source.is_dir() or source.suffix.lower() not in points.SUFFIXES)
    if not is_image and (interpolation or fill is not None):
        raise InputError(f"{source}: holds points, so --interpolation and --fill would have no effect")
    if points_space if is_image else labels:  # not refused, since scripts pass the same flags for all their files
        warn(
            str(source),
            "is an image, so --points-space has no effect" if is_image else "holds points, so --labels has no effect",
        )
    read = [*image_files(source), *(file for path in paths for file in transform_files(path))]
    read += [] if reference is None else image_files(Path(reference))
    header = open_as_stored(source) if is_image else None
    chain = Chain.opened(paths, None if inverse or not header else header.grid)
    given = None if reference is None else open_as_stored(reference)
    if given and given.grid.ndim != chain.ndim:
        raise InputError(f"{reference}: is {given.grid.ndim}D, but the transform is {chain.ndim}D")
    job = Job(chain, inverse, given, Path(output), overwrite, Inputs(read))
    if header is None:
        (move_mesh if is_mesh else move_points)(job, source, points_space)
        return
    job.check_frames(header)
    (move_structures if header.structures else move_image)(job, header, interpolation, labels, fill)
