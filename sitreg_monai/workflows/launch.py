"""The first thing that a workflow runs: it catches what ``monai.bundle run`` lets through."""

import inspect
import logging
import os
import sys
import warnings
from itertools import pairwise
from pathlib import Path
from types import TracebackType
from typing import Any

import torch
from monai.bundle import ConfigWorkflow

from ..errors import InputError, InputWarning, causes_of
from ..io.bundle import bundle_file
from ..io.files import PathLike
from ..ops.devices import usable_device
from ..runs.locks import check_unlocked
from ..runs.ranks import is_distributed, on_main_rank
from .bundle_load import expect_bundled_weights
from .config import RunningConfig
from .ids import check_ids

_logger = logging.getLogger(__name__)


def check_launch(
    config: RunningConfig | None = None, device: str | torch.device | None = None, output_dir: PathLike | None = None
) -> None:
    """Refuse ids that would have no effect, and a device or folder that cannot be used.

    Under ``python -m monai.bundle``, bad input then ends the program with its message instead of a traceback. A
    program that runs a workflow from Python keeps its own hooks.

    Args:
        config: the config to check.
        device: where the workflow runs. Without one, the workflow is only being opened.
        output_dir: where it writes.
    """
    is_command_line = getattr(getattr(sys.modules["__main__"], "__spec__", None), "parent", None) == "monai.bundle"
    if is_command_line:
        sys.excepthook = _report_plainly
        warnings.showwarning = _show_warning
    if config is None:
        _logger.warning("launch: is not given the config, so a mistyped id goes unnoticed.")
    else:
        if is_command_line:
            _restore_nulls(config, sys.argv)
        check_ids(config)
        expect_bundled_weights(config, is_expected=device is None and not is_command_line)
    if device is None:
        return
    usable_device(device)
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and not is_distributed():
        raise InputError("config_file: under torchrun, add configs/multi_gpu_train.json or multi_gpu_evaluate.json")
    if output_dir is not None:
        folder = Path(str(output_dir))
        if folder.resolve() == bundle_file("models", "model.pt").parent.resolve():
            raise InputError(f"{output_dir}: holds the shipped weights; choose another --output_dir")
        on_main_rank(lambda: check_unlocked(folder))


def _restore_nulls(config: RunningConfig, arguments: list[str]) -> None:
    """MONAI drops an override whose value is ``None``, as in ``--checkpoint None``."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    flags = [flag for flag, value in pairwise(words) if flag.startswith("--") and value == "None"]
    ids = {flag.removeprefix("--").replace("-", "_") for flag in flags}
    ids -= {*inspect.signature(ConfigWorkflow).parameters, "args_file"}
    parser = config.parser
    if dropped := [id_ for id_ in ids if parser.get(id_, 0) is not None]:
        parser.update(dict.fromkeys(dropped))
        parser.parse(reset=True)


def _report_plainly(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
    """MONAI wraps what a component raises, so the cause is looked for down the chain."""
    causes = causes_of(error)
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
