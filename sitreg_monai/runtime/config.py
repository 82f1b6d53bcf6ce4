"""The config that is being built or run.

MONAI hands a component its arguments and nothing else, so the rest is found among the callers.
"""

import inspect
from dataclasses import dataclass, field
from typing import Any

import monai.bundle
from monai.bundle import ConfigParser, ConfigWorkflow


@dataclass
class RunningConfig:
    """What is not known is ``None``.

    Attributes:
        files: as ``monai.bundle.run`` or ``create_workflow`` got them.
        overrides: likewise, with the ``None`` values that MONAI drops.
        weights: the file that ``monai.bundle.load`` is building a network for.
    """

    parser: ConfigParser | None = None
    workflow: ConfigWorkflow | None = None
    files: Any = None
    overrides: dict[str, Any] = field(default_factory=dict)
    weights: str | None = None


def running_config() -> RunningConfig:
    found = RunningConfig()
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is ConfigParser.get_parsed_content.__code__:
            found.parser = frame.f_locals["self"] if found.parser is None else found.parser
        elif frame.f_code in (ConfigWorkflow._run_expr.__code__, ConfigWorkflow._get_property.__code__):
            found.workflow = frame.f_locals["self"] if found.workflow is None else found.workflow
        elif frame.f_code in (monai.bundle.run.__code__, monai.bundle.create_workflow.__code__):
            names = frame.f_locals
            found.files = names["config_file"]
            found.overrides = names.get("override", names.get("kwargs", {}))
            if frame.f_back and frame.f_back.f_code is inspect.unwrap(monai.bundle.load).__code__:
                found.weights = frame.f_back.f_locals["full_path"]
            break
        frame = frame.f_back
    return found


def configured(id_: str) -> Any:
    """The value of an id that users' copies of a config do not pass on, or ``None``."""
    parser = running_config().parser
    return None if parser is None else parser.get_parsed_content(id_, default=None)
