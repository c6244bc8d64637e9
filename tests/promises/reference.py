"""The tables of docs/api.md and docs/commands.md, read from the code.

After adding a name or a flag, `python -m tests.promises.reference` rewrites them.
"""

import argparse
import functools
import inspect
import re
from importlib import import_module
from itertools import starmap
from pathlib import Path

from jsonargparse import ArgumentParser

import grammar_torch as gt
from grammar_torch.cli.common.help_text import telling_default
from grammar_torch.cli.common.options import add_corpus_options
from grammar_torch.cli.main import COMMANDS, command_parser
from grammar_torch.training.settings import Settings, Stage

DOCS = Path(__file__).parents[2] / "docs"
MARKER = "<!-- The tables below are written by `python -m tests.promises.reference`. -->\n"
HEADER = ["Flag", "Default", "Meaning"]
SCOPES = (
    "A flag with a scope is a setting. With underscores for dashes, it is also a keyword of "
    "`induce` and a key of a YAML config.\nEach of `stages` may give its own value to a setting "
    "whose scope is *stage*. The other settings hold for the whole run.\n"
)
PACKAGES = [
    "corpus",
    "chart",
    "compat",
    "evaluation",
    "grammar",
    "training",
    "testing",
    "chunking",
    "clustering",
    "plots",
    "errors",
]


# Their methods are how the package's own parts talk to each other, and are no promise.
OPAQUE = {
    "Rules",
    "LowRankRules",
    "SparseRules",
    "GrammarModule",
    "EMModule",
    "CorpusDataModule",
    "Labeller",
}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = [[" ".join(cell.split()).replace("|", "\\|") for cell in line] for line in lines]
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def is_ours(value):
    return getattr(value, "__module__", "").startswith("grammar_torch")


def public_names(module):
    return getattr(module, "__all__", [name for name in vars(module) if name[0] != "_"])


@functools.cache
def exported_classes():
    modules = [gt, *(import_module(f"grammar_torch.{package}") for package in PACKAGES)]
    values = [getattr(module, name) for module in modules for name in public_names(module)]
    return frozenset(filter(inspect.isclass, values))


def members(cls):
    """What a class adds to its exported bases. Overrides of Lightning's hooks are Lightning's."""
    hooks = [base for base in cls.__mro__ if base.__module__.startswith("pytorch_lightning")]
    exported = [base for base in cls.__mro__[1:] if base in exported_classes()]
    # A base that is not exported has no row, so its members go in that of the first heir that is.
    owners = [
        base
        for base in cls.__mro__
        if is_ours(base) and not any(base in each.__mro__ for each in exported)
    ]
    for name in dict.fromkeys(name for owner in owners for name in vars(owner)):
        if name.startswith("_") or any(hasattr(base, name) for base in hooks):
            continue
        value = inspect.getattr_static(cls, name)
        is_method = inspect.isroutine(getattr(cls, name)) and not inspect.ismemberdescriptor(value)
        if is_method or isinstance(value, property | functools.cached_property):
            yield name


def shown_name(name, value):
    return f"gt.{name}" if name in gt.__all__ and getattr(gt, name) is value else name


def api_row(name, value):
    if not (is_ours(value) and callable(value)):
        return [f"`{shown_name(name, value)}`", f"`{value!r}`".replace("typing.", "")]
    has_text = value.__doc__ and not value.__doc__.startswith(f"{name}(")
    summary = inspect.getdoc(value).split("\n\n")[0] if has_text else ""
    return [f"`{shown_name(name, value)}`", summary]


def public_api():
    """For each package its public names, with their values. The top has those of no other."""
    modules = [import_module(f"grammar_torch.{package}") for package in PACKAGES]
    api = {m.__name__: {n: getattr(m, n) for n in sorted(public_names(m))} for m in modules}
    rest = {name: getattr(gt, name) for name in sorted(set(gt.__all__).difference(*api.values()))}
    return api | {
        gt.__name__: {n: value for n, value in rest.items() if not inspect.ismodule(value)}
    }


def api_tables():
    return "".join(
        f"\n## {package}\n\n{table(['Name', 'Meaning'], starmap(api_row, names.items()))}"
        for package, names in public_api().items()
    )


def parsers(name, parser):
    """A command's parser, or those of its subcommands."""
    groups = [each for each in parser._actions if isinstance(each, argparse._SubParsersAction)]
    return (
        [(f"{name} {word}", sub) for word, sub in groups[0].choices.items()]
        if groups
        else [(name, parser)]
    )


def flag_row(action):
    flags = [flag for flag in action.option_strings if not flag.endswith("+")]
    name = ", ".join(flags) or str(action.metavar or action.dest).upper()
    name += "..." if action.nargs in ("*", "+") else ""
    name += f" {'|'.join(map(str, action.choices))}" if action.choices else ""
    unset = telling_default(action) is None
    is_required = action.required and action.nargs != "*"  # argparse calls even those required.
    default = "required" if is_required else "" if unset else f"`{action.default}`"
    meaning = (action.help or "").replace("%%", "%").replace("<unk>", "`<unk>`")
    if stated := re.fullmatch(r"(.*) \(default: (.*)\)", meaning):
        meaning, default = stated.groups()
    return [f"`{name}`", default, meaning]


def shown(actions):
    return [a for a in actions if a.dest != "help" and a.help != argparse.SUPPRESS]


def flag_rows(parser):
    return list(map(flag_row, shown(parser._actions)))


def scope(name):
    """Whether a stage may give this setting, or only the run. Other flags are no settings."""
    if name in Stage.__dataclass_fields__:
        return "stage"
    return "run" if name in Settings.__dataclass_fields__ else ""


def train_tables(parser):
    """The flags of `train`, in the groups of its help."""
    text = SCOPES
    for group in parser._action_groups:
        if group is parser._positionals:
            text += f"\n{table(HEADER, map(flag_row, group._group_actions))}"
        elif actions := shown(group._group_actions):
            rows = [[*flag_row(action), scope(action.dest)] for action in actions]
            text += f"\n### {capitalised(group.title)}\n\n{table([*HEADER, 'Scope'], rows)}"
    return text


def capitalised(text):
    return text[0].upper() + text[1:]


def command_tables():
    add_corpus_options(shared := ArgumentParser())
    reading, training, text = flag_rows(shared), flag_rows(command_parser("train")), ""
    for command in COMMANDS:
        for name, parser in parsers(command, command_parser(command)):
            rows = flag_rows(parser)
            summary = capitalised(parser.description.split("\n\n")[0]) + "."
            if name == "sweep":
                rows = [row for row in rows if row not in training]
                summary += " It also takes the corpus and the settings of [`train`](#train)."
            elif all(row in rows for row in reading):
                rows = [row for row in rows if row not in reading]
                summary += " It also takes [the flags for reading](#flags-for-reading)."
            tables = train_tables(parser) if name == "train" else table(HEADER, rows)
            text += f"\n## {name}\n\n{summary}\n\n{tables}"
    return f"{text}\n## Flags for reading\n\n{table(HEADER, reading)}"


PAGES = {"api.md": api_tables, "commands.md": command_tables}

if __name__ == "__main__":
    for page, tables in PAGES.items():
        opening = (DOCS / page).read_text(encoding="utf-8").split(MARKER)[0]
        (DOCS / page).write_text(opening + MARKER + tables(), encoding="utf-8")
