"""Finding the ids of a config that would have no effect."""

import difflib
import inspect
import json
import logging
import re
from collections.abc import Iterator
from pydoc import locate
from types import MappingProxyType
from typing import Any

from monai.bundle import ConfigParser

from ..errors import InputError
from ..io.bundle import bundle_file
from ..registration.settings import DEFAULTS
from .config import RunningConfig
from .models import OPTION_IDS

Id = tuple[str, ...]
_WORKFLOWS = MappingProxyType({"training": "train.json", "inference": "inference.json", "evaluating": "evaluate.json"})
_ENTRIES = (*_WORKFLOWS, "run", "initialize", "finalize", "imports")
# MONAI's experiment tracking and its federated client add these, whether a config uses them or not.
_ADDED_BY_MONAI = ("run_name", "experiment_name", "tracking_uri", "save_execute_config", "is_not_rank0")
# These only take note of other ids, and give them no effect.
_NOTES: tuple[Id, ...] = (("run_folder", "settings"), ("evaluator", "datalist"), ("evaluator", "dataset_dir"))
_logger = logging.getLogger(__name__)


def check_ids(running: RunningConfig) -> None:
    """Refuse an id that nothing knows, and point out a known one that was set but is no longer used."""
    config = running.content()
    used = _used(running)
    for id_, value in used.items():
        if isinstance(value, dict) and "_target_" in value:
            _check_arguments(id_, value, running.value("#".join((*id_, "_target_"))))

    known = _shipped_ids(config)
    for id_, value in _sections(config):
        name = "#".join(id_)
        siblings = _at(known, id_[:-1]) or {}
        if any(other[: len(id_)] == id_ for other in used):
            continue
        if id_[-1] in siblings:
            if not _same(value, siblings[id_[-1]]):
                _logger.warning(f"{name}: has no effect, since nothing that runs refers to it any more.")
            continue
        if id_[-1].startswith("_") or name in _ADDED_BY_MONAI or _is_another_entry(value) or _is_copied(value, used):
            continue
        close = difflib.get_close_matches(id_[-1], list(siblings), 1)
        raise _unknown(id_, close, "; start the name with _ if only a macro uses it")


def used_ids(running: RunningConfig) -> set[str]:
    """Those that an entry of the config, such as ``training``, comes to."""
    config = running.content()
    return {
        "#".join(id_)
        for id_ in _used(running)
        if isinstance(parent := _at(config, id_[:-1]), dict) and id_[-1] in parent
    }


def _used(running: RunningConfig) -> dict[Id, Any]:
    own = [getattr(running.workflow, name, "run") for name in ("run_id", "init_id", "final_id")]
    return dict(_reached(running.content(), [(name,) for name in (*_ENTRIES, *own)]))


def _shipped_ids(config: dict[str, Any]) -> dict[str, Any]:
    """The ids of the workflows that ``config`` holds, with their defaults."""
    known: dict[str, Any] = {}
    for entry, name in _WORKFLOWS.items():
        if entry in config:
            known |= ConfigParser.load_config_file(bundle_file("configs", name))
    if "options" in known:
        known = {id_: DEFAULTS[id_] for id_ in OPTION_IDS} | known
    return known


def _is_copied(value: Any, used: dict[Id, Any]) -> bool:
    """Whether a macro may have copied it, which leaves no other trace. A lone number or word could recur by chance."""
    return isinstance(value, dict | list) and bool(value) and any(_same(value, other) for other in used.values())


def _sections(config: dict[str, Any]) -> Iterator[tuple[Id, Any]]:
    for name, value in config.items():
        if name in ("train", "validate") and isinstance(value, dict):
            yield from (((name, key), part) for key, part in value.items())
        else:
            yield (name,), value


def _reached(config: dict[str, Any], pending: list[Id]) -> Iterator[tuple[Id, Any]]:
    """Each id that the pending ones contain or refer to, with its value."""
    seen = set(_NOTES)
    while pending:
        if (id_ := pending.pop()) in seen:
            continue
        seen.add(id_)
        yield id_, (value := _at(config, id_))
        if isinstance(value, str) and value == "sitreg_monai.workflows.options_in":
            pending += [(name,) for name in OPTION_IDS]
        if isinstance(value, dict | list):
            pending += [(*id_, str(key)) for key in (value if isinstance(value, dict) else range(len(value)))]
        elif isinstance(value, str) and value.startswith(("@", "$")):
            pending += [tuple(found.split("::")) for found in re.findall(r"@(\w+(?:::\w+)*)", value.replace("#", "::"))]


def _at(config: Any, id_: Id) -> Any:
    for key in id_:
        if isinstance(config, list) and key.isdigit() and int(key) < len(config):
            config = config[int(key)]
        else:
            config = config.get(key) if isinstance(config, dict) else None
    return config


def _check_arguments(id_: Id, component: dict[str, Any], class_name: Any) -> None:
    if not str(class_name).startswith("sitreg_monai."):
        return
    target = locate(class_name)
    if not callable(target):
        raise InputError(f"--{'#'.join(id_)}#_target_: there is no {class_name}")
    parameters = inspect.signature(target).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in component:
            if name not in parameters and not name.startswith("_"):
                close = difflib.get_close_matches(name, list(parameters), 1)
                raise _unknown((*id_, name), close, f", since {class_name} takes none of that name")


def _is_another_entry(value: Any) -> bool:
    """A list of expressions, such as a user may run by its id."""
    return isinstance(value, list) and bool(value) and all(str(step).startswith(("$", "@")) for step in value)


def _same(first: Any, second: Any) -> bool:
    first, second = (json.dumps(x, default=repr, skipkeys=True).replace("#", "::") for x in (first, second))
    return first == second


def _unknown(id_: Id, close: list[str], reason: str = "") -> InputError:
    hint = f"; did you mean {close[0]}?" if close else reason
    return InputError(f"--{'#'.join(id_)}: the config has no such option{hint}")
