"""A network that a user has trained, as a model file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..io.files import PathLike
from ..io.models import Model, joined_terms, write_model
from ..runs.claims import claimed_file


def save_model(
    network: torch.nn.Module | Model,
    path: PathLike,
    *,
    prealign: str | None = None,
    spacing: float | None = None,
    window: Sequence[float] | None = None,
    apply_mask: bool | None = None,
    is_general: bool | None = None,
    terms: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a network as a model file, which the command line, the workflows and ``sitreg package`` take.

    The options say how scans must be prepared to look like those that the network learnt on. One that is left out
    stays as it was in the file that the network came from, if it came from one.

    Args:
        network: one of this package's networks, or a loaded model.
        path: the file to write, such as ``model.pt``.
        prealign: ``none``, ``centre``, ``rigid`` or ``affine``. The default is ``centre``.
        spacing: millimetres per voxel. By default each pair keeps its own.
        window: the intensities that become 0 and 1. By default each scan's own robust range does.
        apply_mask: blank each image outside its mask.
        is_general: it suits any scans. It then starts where the optimiser would, at a spacing that suits each pair.
            A general model stays one, unless it is given a ``spacing``.
        terms: terms of use, which are added to any that the weights have already.
        overwrite: replace a file that exists.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> from sitreg_monai import load_model
        >>> from sitreg_monai.networks import SITReg
        >>> path = Path(tempfile.mkdtemp(), "model.pt")
        >>> save_model(SITReg(spatial_dims=2), path, spacing=1.5)
        >>> load_model(path).preprocessing.spacing
        1.5
    """
    model = network if isinstance(network, Model) else Model.of(network)
    given = {"prealign": prealign, "spacing": spacing, "window": window, "apply_mask": apply_mask}
    # As Python's own numbers, since a file with NumPy's would not load as plain weights.
    changes: Any = {name: np.asarray(value).tolist() for name, value in given.items() if value is not None}
    preprocessing = replace(model.preprocessing, **changes)
    terms = joined_terms(model.terms, terms or "")
    scores = model.scores if isinstance(network, Model) else {}  # a bare network may have learnt since
    if is_general is None:
        is_general = model.is_general and spacing is None
    with claimed_file(path, overwrite):
        write_model(
            path, replace(model, preprocessing=preprocessing, terms=terms, scores=scores, is_general=is_general)
        )
