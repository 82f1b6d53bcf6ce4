"""The public names, arguments, flags and config ids, one to a line. Run it to print today's."""

import importlib
import inspect
import json
from pathlib import Path

import sitreg_monai
from sitreg_monai.cli.arguments import build_parser

MODULES = ("", ".networks", ".transforms", ".losses", ".metrics", ".ops", ".geometry", ".workflows")


def public_things():
    """Each public function and class, and each class's own public members, by their dotted names."""
    for suffix in MODULES:
        module = importlib.import_module(f"sitreg_monai{suffix}")
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"sitreg_monai{suffix}.{name}", thing
            for member in vars(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_"):
                    yield f"sitreg_monai{suffix}.{name}.{member}", getattr(thing, member)


def parameters_of(thing):
    try:
        return list(inspect.signature(thing).parameters.values())
    except (TypeError, ValueError):
        return []


def library_lines():
    for name, thing in public_things():
        yield name
        for position, parameter in enumerate(parameters_of(thing)):
            yield f"{name} takes {parameter.name}"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{name} takes {parameter.name} in place {position}"
            if parameter.default is not parameter.empty:
                yield f"{name} does without {parameter.name}"


def command_lines():
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for flag, action in parser._option_string_actions.items():
            yield f"sitreg {command} {flag}"
            yield from (f"sitreg {command} {flag} {choice}" for choice in action.choices or ())


def config_lines():
    for file in (Path(sitreg_monai.__file__).parents[1] / "configs").iterdir():
        yield f"configs/{file.name}"
        if file.stem in ("train", "inference", "evaluate"):
            config = json.loads(file.read_text())
            yield from (f"configs/{file.name} {key}" for key in config)
            for part in {"train", "validate"} & set(config):
                yield from (f"configs/{file.name} {part}#{key}" for key in config[part])


def surface():
    return {*library_lines(), *command_lines(), *config_lines()}


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
