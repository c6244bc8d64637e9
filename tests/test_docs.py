"""The manual's examples run, its links lead somewhere, and the docstrings' examples hold."""

import doctest
import re
import sys
import textwrap
from importlib import import_module
from pathlib import Path
from types import ModuleType

import nltk
import pytest

from tests.shell_examples import Shell, lay_out_files

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("grammar_torch/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def examples(page):
    """Each block's language and code, padded so that a traceback gives its line on the page."""
    text = page.read_text(encoding="utf-8")
    return [
        (fence[1], "\n" * text.count("\n", 0, fence.start(2)) + textwrap.dedent(fence[2]))
        for fence in FENCE.finditer(text)
        if fence[1] in ("python", "sh")
    ]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        is_relative = not re.match(r"\w+:", link)
        if is_relative and (not target.exists() or (anchor and anchor not in anchors(target))):
            broken.append(link)
    return broken


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GRAMMAR_TORCH_DATA", raising=False)


@pytest.mark.usefixtures("empty_folder", "no_curves")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, cli, monkeypatch, tiny_encoder):
    module, shell = ModuleType("__main__"), Shell(cli, monkeypatch, tiny_encoder)
    monkeypatch.setitem(sys.modules, "my_grammars", module)  # As a page's commands call its code.
    lay_out_files("".join(code for language, code in examples(page) if language == "sh"))
    monkeypatch.setenv("GRAMMAR_TORCH_DATA", "data")
    monkeypatch.setattr(nltk.data, "path", [str(Path("nltk_data").resolve())])
    for language, code in examples(page):
        if language == "sh":
            shell.run(code)
        else:
            exec(compile(code, str(page), "exec"), vars(module))


@pytest.mark.usefixtures("empty_folder")
def test_a_shell_example_that_fails_is_noticed(cli, monkeypatch):
    with pytest.raises(AssertionError, match="absent"):
        Shell(cli, monkeypatch, None).run("echo a | grammar-torch parse absent > out.mrg")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_every_page_of_the_site_is_checked():
    listed = re.findall(r"\S+\.md$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.M)
    assert {ROOT / name for name in listed} == set(PAGES)


def test_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `stop`\n[a](#the-stop) [b](page.md#start) ![c](c.png) `x[0](y)`")
    assert broken_links(page) == ["page.md#start", "c.png"]


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_docstring_examples_hold(module):
    failed, attempted = doctest.testmod(import_module(module), verbose=False)
    assert attempted and not failed
