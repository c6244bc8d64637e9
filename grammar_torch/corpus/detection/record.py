"""The record of a format: how to know it, how to read it, and what to tell the user."""

from collections.abc import Callable
from typing import NamedTuple

from grammar_torch.corpus.detection.evidence import Evidence
from grammar_torch.corpus.formats.document import Document, ForeignFormat
from grammar_torch.corpus.sentence import Sentence


def _nothing(_: object) -> list[str]:
    return []


def _every_line(document: Document) -> int:
    return len(document.lines)


class Format(NamedTuple):
    """A format that is read.

    Attributes:
        name: Its value of `--format`.
        looks_like: What a message calls a file that may be in this format.
        read: Its reader.
        signature: Whether the top of a file bears a mark that settles the matter.
        detect: The readings that it leaves open when no signature has matched. They are none if
            the file is not in this format, and include a rival if the file only may be.
        complete_lines: How many of a stream's first lines hold only complete sentences.
        hint: Adds remarks on a file that was detected as this format, and may be meant otherwise.
        spans_rows: Whether a sentence takes several lines, even if each is the cell of a table.
    """

    name: str
    looks_like: str
    read: Callable[[Document], list[Sentence]]
    signature: Callable[[Evidence], object] = _nothing
    detect: Callable[[Evidence], list[str]] = _nothing
    complete_lines: Callable[[Document], int] = _every_line
    hint: Callable[[Document], object] = _nothing
    spans_rows: bool = False


class Refused(NamedTuple):
    """A format that is known and not read, so that it cannot pass for another.

    Attributes:
        refusal: The error, which names the format and a cure.
        signature: As in `Format`.
        detect: Whether the file is in this format, when no signature has matched.
    """

    refusal: Callable[[Evidence], ForeignFormat]
    signature: Callable[[Evidence], object] = _nothing
    detect: Callable[[Evidence], object] = _nothing
