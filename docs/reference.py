"""MkDocs hooks: fill the API reference from the public names, and bring in the pages that live outside docs/."""

import importlib
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "LICENSE": "LICENSE.txt",
    "bundle/general/README.md": "bundle/general/README.md",
    **{f"bundle/{name}": f"bundle/{name}" for name in ("docs/data_license.txt", "models/brain_t1_license.txt")},
    **{f"bundle/docs/{name}": f"bundle/docs/{name}" for name in ("README.md", "training_curve.png")},
}


def on_files(files, config):
    for source, target in OUTSIDE.items():
        files.append(File.generated(config, target, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        return re.sub(r"(?m)^## `(sitreg_monai[.\w]*)`$", _with_its_names, markdown)
    return markdown.replace("](docs/", "](").replace("](../", "](").replace("](LICENSE)", "](LICENSE.txt)")


def on_page_content(html, **_):
    """Docstrings mark cross-references as Sphinx does."""
    return re.sub(r":(?:class|func|meth|mod|attr):(<code>)~?", r"\1", html)


def _with_its_names(heading):
    module = importlib.import_module(heading[1])
    return "\n\n".join([heading[0], *(f"::: {getattr(module, name).__module__}.{name}" for name in module.__all__)])
