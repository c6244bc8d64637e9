"""Where the site's pages differ from those that are read in a checkout."""

import inspect
import json
import re
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[2]))
reference = import_module("tests.promises.reference")  # It decides what is public.


def entry(package: str, name: str, value: Any) -> str:
    options: dict[str, Any] = {"heading": reference.shown_name(name, value), "toc_label": name}
    if inspect.isclass(value):
        members = [] if name in reference.OPAQUE else reference.members(value)
        fields = [*getattr(value, "_fields", ()), *getattr(value, "__dataclass_fields__", ())]
        public = [each for each in dict.fromkeys([*fields, *members]) if not each.startswith("_")]
        options |= {"members": public, "inherited_members": public}
    return f"::: {package}.{name}\n    options: {json.dumps(options)}\n"


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "docs/api.md":
        return with_docstrings(markdown)
    # In a table, GitHub needs a pipe in code to be escaped. MkDocs would print the backslash.
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace("\\|", "|"), markdown)


def with_docstrings(markdown: str) -> str:
    """The API's index of names gives way to their whole docstrings."""
    parts = [markdown.split(reference.MARKER)[0]]
    for package, names in reference.public_api().items():
        parts += [f"## {package}\n", *(entry(package, *each) for each in names.items())]
    return "\n".join(parts)
