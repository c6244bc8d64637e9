"""Pick the command, parse its flags, and turn bad input into one message and status 2."""

import argparse
import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from jsonargparse import ArgumentParser

from grammar_torch import __version__
from grammar_torch.cli.common.help_text import HelpFormatter
from grammar_torch.cli.common.streams import spelling_controls, standard_streams
from grammar_torch.display.markup import visible
from grammar_torch.errors import (
    ConfigError,
    GrammarTorchError,
    GrammarTorchWarning,
    is_out_of_memory,
)
from grammar_torch.runtime.gc_pause import skip_last_collection

PROGRAM = "grammar-torch"
BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 2, 130, 141

_GROUPS = {
    "main commands": {
        "demo": "learn the palindromes, raw against bracketed, with no data needed",
        "train": "learn a grammar from a corpus",
        "parse": "print one tree per sentence",
        "evaluate": "score a grammar against a treebank",
    },
    "use a grammar": {
        "show": "print a grammar",
        "generate": "sample sentences or trees from a grammar",
        "surprisal": "print how surprising each token is, given those before it",
    },
    "improve a grammar": {
        "label": "learn to put a treebank's labels on a grammar's trees",
        "ask": "write a file of the brackets most worth checking",
        "sweep": "train over seeds and settings, and choose the best on held-out text",
        "prune": "keep a grammar's likeliest rules",
    },
    "work with corpora": {
        "inspect": "say what a corpus holds",
        "convert": "write a corpus in another format",
        "score": "compare two files of trees, as EVALB does",
    },
    "other tools": {
        "cluster": "name brackets by grouping them by context",
        "chunk": "find shallow patterns from memory",
        "check": "compare and time the back ends of a device",
    },
}
COMMANDS = {name: summary for group in _GROUPS.values() for name, summary in group.items()}
# These print no tokens, and a user's Lightning callback may draw a bar on standard output.
_MAY_DRAW_BARS = ("train", "sweep")


class _VisibleFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return visible(super().format(record))


class _CommandParser(ArgumentParser):
    def _match_arguments_partial(self, actions: Sequence[argparse.Action], kinds: str) -> list[int]:
        """In `GRAMMAR --json FILE`, Python 3.11 would settle on no files before it saw the flag."""
        counts = super()._match_arguments_partial(actions, kinds)
        is_flag_next = kinds[sum(counts) :].startswith("O")
        return counts[:-1] if is_flag_next and counts[-1:] == [0] else counts


def command_parser(command: str) -> ArgumentParser:
    """The parser of one command. Only that command's module is imported."""
    parser = _CommandParser(
        prog=f"{PROGRAM} {command}",
        description=COMMANDS[command],
        exit_on_error=False,
        allow_abbrev=False,
        formatter_class=HelpFormatter,
    )
    import_module(f"grammar_torch.cli.{command}").add_arguments(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    if argv is None:  # The process is ours alone.
        _spare_the_collector()
    with standard_streams():
        try:
            with _messages_on_stderr():
                return _run(list(sys.argv[1:] if argv is None else argv))
        except BrokenPipeError:
            return PIPE_CLOSED
        except KeyboardInterrupt:
            print(f"{PROGRAM}: interrupted", file=sys.stderr)
            return INTERRUPTED
        except Exception as error:
            if (message := _explained(error)) is None:
                raise
            print(f"{PROGRAM}: error: {visible(message)}", file=sys.stderr)
            return BAD_INPUT


def _run(words: list[str]) -> int:
    command = _top_parser().parse_args(words[:1]).command
    try:
        arguments = command_parser(command).parse_args(words[1:])
    except argparse.ArgumentError as error:
        raise ConfigError(f"{error}\nSee `{PROGRAM} {command} --help`.") from error
    with nullcontext() if command in _MAY_DRAW_BARS else spelling_controls():
        status = import_module(f"grammar_torch.cli.{command}").run(arguments)
    sys.stdout.flush()
    return status or 0


def _spare_the_collector() -> None:
    """torch and Lightning import a million objects, whose rescanning costs a command seconds."""
    gc.set_threshold(50_000)
    atexit.register(skip_last_collection)


def _explained(error: Exception) -> str | None:
    """The message of an error that the user can cure. Any other is a bug, and keeps its trace."""
    if isinstance(error, GrammarTorchError):
        return str(error)
    if is_out_of_memory(error):
        return (
            "Out of memory. Use shorter sentences (--max-length), fewer symbols, restarts or "
            "trees, or smaller batches, or allow the process more memory."
        )
    if not isinstance(error, OSError):
        return None
    return f"{error.filename}: {error.strerror}." if error.filename else str(error)


def _top_parser() -> argparse.ArgumentParser:
    listings = (
        f"{title}:" + "".join(f"\n  {name:11}{summary}" for name, summary in group.items())
        for title, group in _GROUPS.items()
    )
    purpose = "Learn context-free grammars from fully, partly or un-bracketed text."
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        usage="%(prog)s COMMAND [FLAGS]",
        description="\n\n".join([purpose, *listings]),
        epilog=f"`{PROGRAM} COMMAND --help` lists a command's flags.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help=argparse.SUPPRESS)
    return parser


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    """Show the library's notes and warnings as plain lines, without a source location."""
    logger = logging.getLogger("grammar_torch")
    handler, level = logging.StreamHandler(sys.stderr), logger.level
    handler.setFormatter(_VisibleFormatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", GrammarTorchWarning)
            warnings.showwarning = lambda message, *_, **__: logger.warning("warning: %s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
