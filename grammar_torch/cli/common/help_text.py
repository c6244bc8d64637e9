"""How `--help` lays out a command and describes a flag."""

import argparse
from collections.abc import Iterable

from jsonargparse import DefaultHelpFormatter


def telling_default(action: argparse.Action) -> object | None:
    """A flag's default, or None where that would only say that the flag was not given."""
    unset = action.default is False or action.default in (None, argparse.SUPPRESS, [], "")
    return None if unset else action.default


def lead_with(parser: argparse.ArgumentParser, usage: str, examples: Iterable[str]) -> None:
    """Open the help with one line of `usage`, in place of every flag, and with `examples`.

    Each gives the words that follow the command's name.
    """
    parser.usage = f"%(prog)s {usage}"
    listing = "".join(f"\n  {parser.prog} {example}" for example in examples)
    parser.description = f"{parser.description}\n\nexamples:{listing}"


def end_with_ungrouped(parser: argparse.ArgumentParser, title: str) -> None:
    """List the flags that have no group last, under `title`. argparse would list them first."""
    parser._optionals.title = title
    parser._action_groups.remove(parser._optionals)
    parser._action_groups.append(parser._optionals)


class HelpFormatter(DefaultHelpFormatter):
    """Leaves out the Python types and the `default: null` that jsonargparse would add."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        """Keep a text of several lines as it is, so that its examples can be copied."""
        return text if "\n" in text else super()._fill_text(text, width, indent)

    def _get_help_string(self, action: argparse.Action) -> str:
        text = action.help or ""
        if action.required and action.option_strings:
            return f"{text} (required)"
        return text if telling_default(action) is None else f"{text} (default: %(default)s)"
