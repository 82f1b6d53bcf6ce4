"""The first thing that a workflow runs: it catches what ``monai.bundle run`` lets through."""

import inspect
import logging
import os
import sys
import warnings
from pathlib import Path
from types import TracebackType
from typing import Any

import torch
from monai.bundle import ConfigParser, ConfigWorkflow

from ..errors import InputError, InputWarning, causes_of
from ..io.bundle import bundle_file
from ..io.files import PathLike
from ..io.locks import check_unlocked
from ..io.models import mark_as_from_file, read_model
from ..runtime.config import running_config
from ..runtime.devices import usable_device
from ..runtime.ranks import is_distributed, on_main_rank
from .ids import check_ids

_logger = logging.getLogger(__name__)


def check_launch(device: str | torch.device | None = None, output_dir: PathLike | None = None) -> None:
    """Refuse ids that would have no effect, and a device or folder that cannot be used.

    Under ``python -m monai.bundle``, bad input then ends the program with its message instead of a traceback. A
    program that runs a workflow from Python keeps its own hooks.

    Args:
        device: where the workflow runs. Without one, only the ids are checked.
        output_dir: where it writes.
    """
    if getattr(getattr(sys.modules["__main__"], "__spec__", None), "parent", None) == "monai.bundle":
        sys.excepthook = _report_plainly
        warnings.showwarning = _show_warning
    running = running_config()
    if running.parser is not None:
        _restore_nulls(running.parser, running.overrides)
        check_ids(running)
        if running.weights:
            _prepare_for(running.weights, running.parser.get_parsed_content("network_def"))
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


def _prepare_for(weights: str, network: torch.nn.Module) -> None:
    """``monai.bundle.load`` copies only the tensors of a model file, and skips those that do not fit."""
    try:
        stored = read_model(weights)
    except InputError:  # plain weights, with nothing else to lose
        return
    mark_as_from_file(network, stored)
    if getattr(network, "architecture", None) != stored.network.architecture:
        raise InputError(f"{weights}: is of another architecture than network_def; open it with load_model instead")


def _restore_nulls(parser: ConfigParser, overrides: dict[str, Any]) -> None:
    """MONAI drops an override whose value is ``None``, as in ``--checkpoint None``."""
    own = inspect.signature(ConfigWorkflow).parameters
    dropped = [
        id_ for id_, value in overrides.items() if value is None and id_ not in own and parser.get(id_, 0) is not None
    ]
    if dropped:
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
