"""Templates of a cohort, and labels from atlases."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from ..batch.tasks import Method
from ..io.files import PathLike
from ..io.images import ImageSource, read_image, read_labels
from ..io.images.meta_tensor import meta_tensor_of
from ..io.lists import read_subjects
from ..io.models import Model
from ..registration import Options, as_model
from .segmentation import Segmenter, volumes_of
from .sources import as_files
from .template import Template

if TYPE_CHECKING:
    from monai.data import MetaTensor

__all__ = ["build_template", "fuse_labels"]


class Segmentation(NamedTuple):
    labels: "MetaTensor"
    confidence: "MetaTensor"
    volumes: dict[int, float]


def build_template(
    images: PathLike | Sequence[Any],
    output_dir: PathLike | None = None,
    *,
    rounds: int = 3,
    model: PathLike | Model | torch.nn.Module | None = None,
    jobs: int | None = 1,
    overwrite: bool = False,
    **options: Any,
) -> "MetaTensor":
    """The unbiased average of a cohort, with intensities from 0 to 1.

    Args:
        images: a subject list or a folder; or images, tuples of an image and its labels, or dictionaries with the
            keys ``image`` and perhaps ``id``, ``label`` and ``mask``.
        output_dir: where to write what ``sitreg template`` writes, and to resume from.
        rounds: of deformable registration and averaging.
        model: as for :func:`sitreg_monai.register`.
        jobs: processes that share the registrations. ``None`` takes as many as suit.
        overwrite: replace a template from other inputs or options.
        **options: those of :func:`sitreg_monai.register`. ``spacing`` is the template's too.
    """
    with TemporaryDirectory() as scratch:
        method = Method(Options(**options), as_model(model))
        folder = Path(output_dir or Path(scratch, "template"))
        template = Template(as_files(images, Path(scratch)), folder, method, rounds, jobs, overwrite)
        return meta_tensor_of(template.build(with_results=output_dir is not None))


def fuse_labels(
    image: ImageSource,
    atlases: PathLike | Sequence[Any],
    output: PathLike | None = None,
    *,
    model: PathLike | Model | torch.nn.Module | None = None,
    jobs: int | None = 1,
    overwrite: bool = False,
    **options: Any,
) -> Segmentation:
    """Label a scan from atlases, each of which counts most where it looks most like the scan.

    Args:
        image: anything that :func:`sitreg_monai.register` takes.
        atlases: a subject list or a folder; or tuples of an image and its labels, or dictionaries.
        output: a label map to write, with the other files of ``sitreg segment`` beside it.
        model: as for :func:`sitreg_monai.register`.
        jobs: processes that share the registrations. ``None`` takes as many as suit.
        overwrite: replace files from other inputs or options.
        **options: those of :func:`sitreg_monai.register`.

    Returns:
        ``labels`` and ``confidence`` on the image's grid, and ``volumes``, each label's in cubic millimetres.
    """
    with TemporaryDirectory() as scratch:
        segmenter = Segmenter(
            as_files(atlases, Path(scratch)), Method(Options(**options), as_model(model)), jobs, overwrite
        )
        (subject,) = read_subjects(as_files([{"image": image}], Path(scratch, "scan")), "image").values()
        if output is None:
            labels, confidence, _ = segmenter.fuse(subject)
        else:
            _, place = segmenter.write(subject, Path(output))
            labels = read_labels(place.paths[0])
            confidence = read_image(place.paths[1])
    return Segmentation(meta_tensor_of(labels), meta_tensor_of(confidence), volumes_of(labels))
