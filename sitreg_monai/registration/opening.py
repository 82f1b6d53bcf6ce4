"""From the values that a user gives to :class:`Settings`, with the files that they name read once."""

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike

from ..geometry import Deformation
from ..io.files import PathLike
from ..io.models import Model, read_model
from ..io.transforms.initial import Initial
from ..ops.devices import usable_device
from .recipe import read_recipe
from .settings import OPTIONS, Settings


def open_settings(
    *,
    model: PathLike | Model | torch.nn.Module | None = None,
    initial: PathLike | ArrayLike | Deformation | None = None,
    recipe: PathLike | None = None,
    guide: str | Sequence[str] | None = (),
    device: str | torch.device = "cpu",
    **options: Any,
) -> Settings:
    """Take the options of :func:`sitreg_monai.register`."""
    if unknown := sorted(options.keys() - OPTIONS.keys()):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    if isinstance(guide, str):
        guide = guide.split(",")
    usable = usable_device(device)
    return Settings(
        model=_as_model(model),
        initial=None if initial is None else Initial.of(initial),
        recipe=None if recipe is None else read_recipe(recipe),
        guide=tuple(sorted(set(guide or ()))),
        device=usable.type if device == "auto" else device,
        **options,
    )


def _as_model(model: PathLike | Model | torch.nn.Module | None) -> Model | None:
    if model is None or isinstance(model, Model):
        return model
    if isinstance(model, torch.nn.Module):
        return Model.of(model)
    return read_model(model)
