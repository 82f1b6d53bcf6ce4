"""The unbiased average of a cohort."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import torch

from ...io.files import PathLike
from ...io.images.meta_tensor import meta_tensor_of
from ...io.models import Model
from ...registration.opening import open_settings
from ...runs.runner import Runner
from ..scan_sets import as_files
from .results import BuildTemplate

if TYPE_CHECKING:
    from monai.data import MetaTensor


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
        settings = open_settings(model=model, **options)
        job = BuildTemplate(
            as_files(images, Path(scratch)), Path(output_dir or Path(scratch, "template")), settings, rounds
        )
        runner = Runner(jobs, overwrite)
        if output_dir is None:
            job.rounds.run(runner)
        else:
            runner.run(job)
        return meta_tensor_of(job.rounds.average_of(job.rounds.last))
