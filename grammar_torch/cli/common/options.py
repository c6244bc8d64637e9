"""The flags that every command which reads a corpus shares."""

from argparse import _ActionsContainer
from collections.abc import Iterable
from typing import Any, get_args

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.corpus import READ_FORMATS, Corpus, Terminals, read_corpus
from grammar_torch.corpus.protocol import Protocol
from grammar_torch.files.storage import PathLike

SOURCES_HELP = "files, globs, folders, nltk:treebank, palindromes:SEED, or - for standard input"


def add_flag(parser: _ActionsContainer, flag: str, help: str) -> None:
    """Add a flag that takes no value, and is false unless given, to a parser or a group."""
    parser.add_argument(flag, action="store_true", help=help)


def add_protocol_option(parser: _ActionsContainer, help: str, default: str | None = "none") -> None:
    parser.add_argument("--protocol", choices=get_args(Protocol), default=default, help=help)


def add_corpus_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--format",
        choices=("auto", *READ_FORMATS),
        help="the format of the files (default: detected)",
    )
    group.add_argument("--encoding", help="their encoding, such as cp1252 (default: detected)")
    add_flag(group, "--skip-bad", "drop malformed sentences, and say how many")
    add_flag(group, "--tokenise", "cut prose into sentences and Penn tokens")
    add_flag(group, "--characters", "make each character a token")
    group.add_argument(
        "--column", metavar="NAME", help="a table's column, by name or number, or a JSON key"
    )
    group.add_argument(
        "--group-by", metavar="NAME", help="with a token a row, the column that numbers sentences"
    )
    add_flag(group, "--xpos", "take CoNLL-U's XPOS tags, not UPOS")
    group.add_argument(
        "--terminals",
        choices=get_args(Terminals),
        default="auto",
        help="the tokens that a grammar sees; auto is tags where the file has them",
    )


def reading_keywords(arguments: Namespace) -> dict[str, Any]:
    """The flags of `add_corpus_options`, as `read_corpus` takes them."""
    names = ("format", "encoding", "skip_bad", "tokenise", "characters", "column", "group_by")
    return {name: arguments[name] for name in (*names, "xpos", "terminals")}


def read_from_options(
    sources: PathLike | Iterable[PathLike], arguments: Namespace, **options: Any
) -> Corpus:
    """Read as the flags of `add_corpus_options` say. `options` go on to `read_corpus`."""
    return read_corpus(sources, **reading_keywords(arguments), **options)
