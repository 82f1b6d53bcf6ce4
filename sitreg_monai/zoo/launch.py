"""The first thing that a workflow runs: it catches what ``monai.bundle run`` lets through."""

import difflib
import inspect
import logging
import os
import sys
import warnings
from pathlib import Path
from pydoc import locate
from types import TracebackType
from typing import Any

import monai.bundle
import torch
from monai.bundle import ConfigParser

from ..batch.ranks import is_distributed
from ..errors import InputError, InputWarning
from ..io.bundle import bundle_file
from ..io.files import PathLike, check_folder
from ..registration.options import usable_device

_logger = logging.getLogger(__name__)


def check_launch(device: str | torch.device, output_dir: PathLike | None = None) -> None:
    """Refuse mistyped overrides, and have bad input end the program with its message instead of a traceback."""
    sys.excepthook = _report_plainly
    warnings.showwarning = _show_warning
    usable_device(device)
    if output_dir is not None:
        check_folder(Path(str(output_dir)))
        if Path(str(output_dir)).resolve() == bundle_file("models", "model.pt").parent.resolve():
            raise InputError(f"{output_dir}: holds the shipped weights; choose another --output_dir")
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and not is_distributed():
        raise InputError("config_file: under torchrun, add configs/multi_gpu_train.json or multi_gpu_evaluate.json")
    # MONAI merges the overrides into the config and keeps no note of them, except in the frame of its run().
    for frame in inspect.stack(context=0):
        if frame.frame.f_code is monai.bundle.run.__code__ and frame.frame.f_locals["config_file"]:
            _check_overrides(frame.frame.f_locals["config_file"], frame.frame.f_locals["override"])


def _check_overrides(config_file: Any, overrides: dict[str, Any]) -> None:
    parser = ConfigParser(ConfigParser.load_config_files(config_file))
    for key in overrides:
        *parents, name = key.lstrip("+").replace("#", "::").split("::")
        parent = parser.get("::".join(parents))
        if not isinstance(parent, dict) or name.startswith("_") or key == "workflow_type":
            continue
        known = list(parent)
        if "_target_" in parent:
            target = locate(str(overrides.get(key[: -len(name)] + "_target_", parent["_target_"])))
            parameters = inspect.signature(target).parameters if callable(target) else {}
            if not parameters or any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
                continue
            known += list(parameters)
        if name not in known and not any(f"@{key}" in str(value) for value in overrides.values()):
            close = difflib.get_close_matches(name, known, 1)
            raise InputError(
                f"--{key}: the config has no such option" + (f"; did you mean {close[0]}?" if close else "")
            )


def _report_plainly(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
    """MONAI wraps what a component raises, so the cause is looked for down the chain."""
    causes = [error]
    while causes[-1].__cause__ is not None:
        causes.append(causes[-1].__cause__)
    refusal = next((cause for cause in causes if isinstance(cause, InputError | OSError)), None)
    if refusal is not None:
        print(f"error: {refusal}", file=sys.stderr)
    elif isinstance(causes[-1], ValueError | TypeError) and "Failed to instantiate" in str(error):
        print(f"error: {str(causes[-2]).splitlines()[0]}: {causes[-1]}", file=sys.stderr)
    else:
        sys.__excepthook__(kind, error, traceback)


def _show_warning(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    plain = issubclass(category, InputWarning)
    _logger.warning(message if plain else warnings.formatwarning(message, category, filename, lineno).rstrip())
