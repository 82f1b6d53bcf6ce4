"""The files of this library that a bundle's workflows can reach."""

import ast
import json
import re
from collections.abc import Iterator
from pathlib import Path

_LIBRARY = Path(__file__).resolve().parents[1]
# What the configs name, and what an override of them may name.
_PACKAGES = "workflows", "networks", "losses", "metrics", "transforms"
_PUBLIC = tuple(_LIBRARY / package / "__init__.py" for package in _PACKAGES)


def library_files() -> dict[str, Path]:
    """By their paths in a bundle: what the public packages import, however deep, and the pages that those use."""
    pending = [_LIBRARY / "__init__.py", *_PUBLIC]
    pending += _LIBRARY.glob("registration/stages/*.py")  # a recipe may name any of them
    pages = list(_LIBRARY.glob("report/templates/*"))
    reached = set()
    while pending:
        if (file := pending.pop()) not in reached:
            reached.add(file)
            text = file.read_text(encoding="utf-8")
            if file.is_relative_to(_LIBRARY / "report"):
                pending += [page for page in pages if json.dumps(page.name) in text]
            if file.suffix == ".py":
                pending += _imported_by(file, text)
    return {file.relative_to(_LIBRARY.parent).as_posix(): file for file in reached}


def _imported_by(file: Path, text: str) -> Iterator[Path]:
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for path in (module, *(module / name.name for name in node.names)):
                yield from _files_of(path)
        elif file in _PUBLIC and isinstance(node, ast.Constant) and re.fullmatch(r"(\.\w+)+", str(node.value)):
            package = _LIBRARY if file.parent.name == "workflows" else file.parent
            yield from _files_of(package.joinpath(*str(node.value).split(".")))  # which it loads on first use


def _files_of(module: Path) -> list[Path]:
    """Those that Python runs to import it. There are none for a name that is no module."""
    own = [file for file in (module / "__init__.py", module.with_name(f"{module.name}.py")) if file.is_file()]
    packages = [folder / "__init__.py" for folder in module.parents if folder.is_relative_to(_LIBRARY)]
    return own and own + packages
