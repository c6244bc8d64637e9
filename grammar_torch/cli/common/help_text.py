"""How `--help` describes a flag."""

import argparse

from jsonargparse import DefaultHelpFormatter


def telling_default(action: argparse.Action) -> object | None:
    """A flag's default, or None where that would only say that the flag was not given."""
    unset = action.default is False or action.default in (None, argparse.SUPPRESS, [], "")
    return None if unset else action.default


class HelpFormatter(DefaultHelpFormatter):
    """Leaves out the Python types and the `default: null` that jsonargparse would add."""

    def _get_help_string(self, action: argparse.Action) -> str:
        text = action.help or ""
        if action.required and action.option_strings:
            return f"{text} (required)"
        return text if telling_default(action) is None else f"{text} (default: %(default)s)"
