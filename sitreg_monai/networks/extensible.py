"""One class name for the paper's network and for its extension, though the first knows nothing of the second."""

import inspect
from typing import Any, ClassVar

from torch import nn


class Extensible(nn.Module):
    """Given a keyword that only its ``extension`` takes, a class makes an instance of that subclass instead."""

    __jit_ignored_attributes__: Any = ("extension", "additions")
    extension: ClassVar[Any] = None
    additions: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, extends: Any = None) -> None:
        super().__init_subclass__()
        if extends:
            signature = inspect.signature(cls.__init__)
            own = inspect.signature(extends.__init__).parameters
            added = [x for x in signature.parameters.values() if x.name not in own and x.kind is x.KEYWORD_ONLY]
            extends.extension = cls
            extends.additions = frozenset(parameter.name for parameter in added)
            # So that help() and the check of a config's ids know all the keywords.
            extends.__init__.__signature__ = signature.replace(parameters=[*own.values(), *added])

    def __new__(cls, *_: Any, **keywords: Any) -> Any:
        is_extended = "extension" in vars(cls) and cls.additions & keywords.keys()
        return super().__new__(cls.extension if is_extended else cls)
