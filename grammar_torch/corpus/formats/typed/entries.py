"""Cut a file of questions into entries: a sentence's lines, and the notes above them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.formats.tokens import split_fields

DECLARATION = re.compile(r"# ?questions:")
_NOTE = re.compile(r"#\s*(source|words|tags|questions):\s*(.*)")
_COUNT = re.compile(r"\d{1,9}")
_OPENER = re.compile(r"\[[^\s\[\]]*")


@dataclass
class Entry:
    """The `lines` of a sentence from line number `line` on, and its `notes` by their keys."""

    line: int
    notes: dict[str, str]
    lines: list[str] = field(default_factory=list)
    depth: int = 0
    n_fields: int = 0
    n_labels: int = 0

    @property
    def n_words(self) -> int | None:
        """How many words the sentence was written with, if a note says so."""
        found = _COUNT.match(self.notes.get("words", ""))
        return int(found[0]) if found else None

    @property
    def is_unfinished(self) -> bool:
        """Whether the next line goes on with it, as when an editor has wrapped it."""
        return self.depth > 0 or self.n_fields - self.n_labels < (self.n_words or 0)

    def add(self, text: str) -> None:
        self.lines.append(text)
        self.depth += text.count("[") - text.count("]")
        self.n_fields += len(split_fields(text.replace("[", " ").replace("]", " ")))
        self.n_labels += sum(len(opener) > 1 for opener in _OPENER.findall(text))


def entries(lines: list[str]) -> Iterator[Entry]:
    """Yield each sentence. A blank line or a note ends it, and so does its last word."""
    notes: dict[str, str] = {}
    entry = None
    for number, line in enumerate(lines, 1):
        text = line.lstrip("\ufeff").strip()  # Files that were joined each had a byte-order mark.
        note = _NOTE.match(text)
        if entry and text and not note:
            is_comment = text[0] == "#" and entry.depth <= 0
            is_indented = line[0].isspace() and entry.n_words is None and bool(entry.notes)
            if (entry.is_unfinished or is_indented) and not is_comment:
                entry.add(text)
                continue
        if entry:
            yield entry
            entry = None
        if note:
            if note[1] in (*notes, "words", "questions"):
                notes = {}  # Their sentence was deleted.
            if note[1] != "questions":
                notes[note[1]] = note[2]
        elif text and text[0] != "#":
            entry, notes = Entry(number, notes), {}
            entry.add(text)
    if entry:
        yield entry


def n_complete_lines(document: Document) -> int:
    """The lines up to the end of the last sentence that another line follows."""
    ends = (entry.line - 1 + len(entry.lines) for entry in entries(document.lines))
    return max((end for end in ends if end < len(document.lines)), default=0)
