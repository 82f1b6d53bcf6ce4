"""Motion correction of a series."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ...io.files import PathLike
from ...io.lists.series import open_series
from ...io.models import Model
from ...registration.opening import open_settings
from ...runs.inputs import Inputs
from ...runs.runner import Runner
from ..chain import as_paths
from .aligning import Aligning
from .correction import CorrectMotion


def correct_motion(
    series: PathLike | Sequence[PathLike],
    output_dir: PathLike,
    *,
    reference: int | PathLike | None = None,
    mask: PathLike | None = None,
    deformable: bool = False,
    interpolation: str = "cubic",
    model: PathLike | Model | torch.nn.Module | None = None,
    jobs: int | None = 1,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """What ``sitreg motion`` does: align the volumes of a series, and write them with their transforms.

    Args:
        series: a 4D file, several files, a folder of them, or a list of them as text, CSV or JSON.
        output_dir: where to write.
        reference: an image, or the number of a volume, from 0. By default the volumes' average in their mean position.
        mask: compare only the voxels inside this mask of the reference.
        deformable: deform each volume, as for breathing. Otherwise it is moved rigidly.
        interpolation: of the corrected series: ``cubic``, ``linear`` or ``nearest``.
        model: as for :func:`sitreg_monai.register`, with ``deformable``.
        jobs: processes that share the volumes. ``None`` takes as many as suit.
        overwrite: replace a result from other inputs or options.
        progress: show a progress bar.
        **options: those of :func:`sitreg_monai.register`. A rigid correction takes only ``similarity``.

    Returns:
        What ``motion.json`` holds, such as the ``outliers``.
    """
    settings = open_settings(model=model, **options)
    aligning = Aligning(settings, deformable, mask)
    runner = Runner(jobs, overwrite, Inputs([*as_paths(series), *settings.files]))
    return runner.run(
        CorrectMotion(open_series(series), Path(output_dir), reference, aligning, interpolation, progress)
    )
