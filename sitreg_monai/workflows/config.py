"""The config that is being built or run."""

import gc
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser, ConfigWorkflow


class RunningConfig:
    """A component that stands for the whole config in which it is, so that others can be given that config.

    MONAI hands a component its arguments and nothing else. So this one looks among the live parsers for the one that
    has built it. That reads the parser's ``ref_resolver.resolved_content``, which MONAI does not document; the
    package's upper bound on MONAI is for this alone.
    """

    @cached_property
    def parser(self) -> ConfigParser:
        """The parser that has built this component."""
        for parser in _live(ConfigParser):
            if any(built is self for built in list(parser.ref_resolver.resolved_content.values())):
                return parser
        raise RuntimeError("A RunningConfig works only as a component of one of MONAI's configs.")

    @cached_property
    def workflow(self) -> ConfigWorkflow | None:
        """The workflow of that parser, unless the parser is used on its own."""
        parser = self.parser
        return next((x for x in _live(ConfigWorkflow) if vars(x).get("parser") is parser), None)

    @property
    def bundle(self) -> Path | None:
        """The folder that holds the config's own folder, if that is known."""
        return None if self.workflow is None else self.workflow.config_root_path.resolve().parent

    @property
    def is_federated(self) -> bool:
        """Whether one of MONAI's federated clients runs the workflow."""
        clients = sys.modules.get("monai.fl.client")
        if clients is None or self.workflow is None:
            return False
        return any(self.workflow is part for client in _live(clients.BaseClient) for part in vars(client).values())

    def value(self, id_: str) -> Any:
        """What holds for ``id_``, or ``None`` if the config has no such id."""
        return self.parser.get_parsed_content(id_) if id_ in self.parser else None

    def content(self) -> dict[str, Any]:
        """All ids as they are written, after any overrides."""
        return self.parser.get()


def _live(kind: type) -> list[Any]:
    return [thing for thing in gc.get_objects() if kind in type(thing).__mro__]
