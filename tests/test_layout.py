"""What keeps the source readable, beyond the layers that ``lint-imports`` checks."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

import grimp
from helpers import ROOT

SOURCES = {file: file.read_text() for file in (ROOT / "sitreg_monai").rglob("*.py")}


def test_no_modules_import_each_other_in_a_circle_even_through_a_package():
    graph = grimp.build_graph("sitreg_monai", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(SOURCES)


def test_no_two_classes_share_a_name():
    classes = [x.name for text in SOURCES.values() for x in ast.parse(text).body if isinstance(x, ast.ClassDef)]
    assert [name for name, count in Counter(classes).items() if count > 1 and not name.startswith("_")] == []


def test_nothing_reads_a_callers_variables():
    assert [file.name for file, text in SOURCES.items() if re.search(r"f_locals|inspect\.stack", text)] == []
