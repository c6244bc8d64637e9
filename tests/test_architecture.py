import os
import re
from pathlib import Path

import grimp
import networkx

ROOT = Path(__file__).parents[1]


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and for types count too."""
    imports = grimp.build_graph("grammar_torch", cache_dir=None)
    graph = networkx.DiGraph(
        (module, imported)
        for module in imports.modules
        for imported in imports.find_modules_directly_imported_by(module)
        if imported != module
    )
    assert len(graph) > 100
    assert [part for part in networkx.strongly_connected_components(graph) if len(part) > 1] == []


def test_no_folder_holds_more_than_twenty_files():
    for top in "grammar_torch", "tests", "docs", "benchmarks", "configs", "notebooks":
        for folder, _, files in os.walk(ROOT / top):
            assert len(files) <= 20 or "__pycache__" in folder, folder


def test_the_page_on_architecture_names_every_package_and_only_files_that_exist():
    page, package = (
        (ROOT / "docs/explanations/architecture.md").read_text("utf-8"),
        ROOT / "grammar_torch",
    )
    picture = page.split("```")[1]
    assert all(init.parent.name in picture for init in package.glob("*/__init__.py"))
    paths = re.findall(r"`((?:chart|corpus|grammar|kernels|training)/[\w/.]*)`", page)
    assert paths and [path for path in paths if not (package / path).exists()] == []
