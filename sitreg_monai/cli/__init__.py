"""The ``sitreg`` command: parse arguments, call the library, print."""

import logging
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from ..errors import InputError
from . import commands
from .arguments import build_parser
from .process import leave, show, tune_process


def run() -> NoReturn:
    """The command in a process of its own."""
    tune_process()
    leave(main())


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    logger = logging.getLogger("sitreg_monai")
    console = _Console()
    logger.setLevel(logging.WARNING if getattr(arguments, "quiet", False) else logging.INFO)
    logger.addHandler(console)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning(message)
            getattr(commands, arguments.command)(arguments)
    except (InputError, OSError) as error:
        logger.error(error)
        return 1
    except (MemoryError, RuntimeError) as error:
        from ..runs.memory import is_out_of_memory

        if not is_out_of_memory(error):
            raise
        logger.error("out of memory; a larger --spacing needs less")
        return 1
    except KeyboardInterrupt:
        logger.error("interrupted; finished results are kept")
        return 130
    finally:
        logger.removeHandler(console)
    return 0


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        is_problem = record.levelno >= logging.WARNING
        show(
            f"{record.levelname.lower()}: " * is_problem + record.getMessage(), sys.stderr if is_problem else sys.stdout
        )
