"""Labels from atlases."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from ...io.files import PathLike
from ...io.images import ImageSource, read_image, read_labels
from ...io.images.meta_tensor import meta_tensor_of
from ...io.lists import read_subjects
from ...io.models import Model
from ...registration.opening import open_settings
from ...runs.runner import Runner
from ..scan_sets import as_files
from .atlases import Atlases
from .segmentation import SegmentScan, volumes_of

if TYPE_CHECKING:
    from monai.data import MetaTensor


class Segmentation(NamedTuple):
    labels: "MetaTensor"
    confidence: "MetaTensor"
    volumes: dict[int, float]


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
        opened = Atlases(as_files(atlases, Path(scratch)), open_settings(model=model, **options))
        (subject,) = read_subjects(as_files([{"image": image}], Path(scratch, "scan")), "image").values()
        runner = Runner(jobs, overwrite)
        if output is None:
            labels, confidence, _ = opened.fuse(subject, runner)
        else:
            job = SegmentScan(subject, opened, Path(output))
            runner.run(job)
            labels = read_labels(job.place().paths[0])
            confidence = read_image(job.place().paths[1])
    return Segmentation(meta_tensor_of(labels), meta_tensor_of(confidence), volumes_of(labels))
