"""One file being read: its lines, and what becomes of the sentences that are malformed."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from grammar_torch.corpus import limits
from grammar_torch.corpus.formats.blocks import Block, TreeBlocks
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed
from grammar_torch.errors import CorpusError, LimitError


class ReadOptions(NamedTuple):
    skip_bad: bool
    keep_function_tags: bool
    keep_empty_elements: bool
    allow_crossing: bool


class Oversized(Malformed):
    """A sentence past one of the limits."""


class Remarks:
    """What was skipped or guessed, gathered so that each kind gives one warning."""

    def __init__(self) -> None:
        self._places: dict[str, list[str]] = defaultdict(list)

    def add(self, kind: str, place: str) -> None:
        """`kind` has a `{}` for the number of places."""
        self._places[kind].append(place)

    def messages(self) -> Iterator[str]:
        for kind, places in self._places.items():
            more = "; …" if len(places) > 5 else "."
            yield f"{kind.format(f'{len(places):,}')}: {'; '.join(places[:5])}{more}"


@dataclass(eq=False)
class Document:
    """All the files of one reading share `options`, `remarks`, and `parsers` with their caches."""

    name: str
    lines: list[str]
    options: ReadOptions
    remarks: Remarks
    parsers: dict[Hashable, Any]
    rejected: int = 0

    @cached_property
    def tree_blocks(self) -> list[Block]:
        return list(TreeBlocks(self.lines, has_comments=True))

    def filled_lines(self, first: int = 0) -> Iterator[Block]:
        """Each line that is not blank, from index `first` on."""
        numbered = enumerate(self.lines[first:], first + 1)
        return (Block(number, line) for number, line in numbered if line.strip())

    def paragraphs(self) -> Iterator[Block]:
        """Each run of lines that are not blank."""
        start = 0
        for at, line in enumerate([*self.lines, ""]):
            if not line.strip():
                if start < at:
                    yield Block(start + 1, "\n".join(self.lines[start:at]))
                start = at + 1

    def remark(self, kind: str, line: int) -> None:
        self.remarks.add(kind, f"{self.name}:{line}")

    def parse(
        self, blocks: Iterable[Block], parse_block: Callable[[str, str], Iterable[Sentence]]
    ) -> list[Sentence]:
        """The sentences that `parse_block(text, source)` finds in each block."""
        sentences = []
        for line, text in blocks:
            try:
                for sentence in parse_block(text, f"{self.name}:{line}"):
                    check_length(len(sentence.words))
                    if sentence.words:
                        sentences.append(sentence)
                    else:
                        self.remark("Dropped {} sentence(s) with no words", line)
            except Malformed as problem:
                self._reject(problem, f"{self.name}:{line + problem.offset}")
        return sentences

    def _reject(self, problem: Malformed, place: str) -> None:
        if not self.options.skip_bad:
            error = LimitError if isinstance(problem, Oversized) else CorpusError
            raise error(f"{place}: {problem}, or drop such sentences with --skip-bad.") from None
        self.rejected += 1
        cause = str(problem).rpartition(". ")[0]
        self.remarks.add("Skipped {} bad sentence(s)", f"{place} ({cause})")


def check_length(tokens: int) -> None:
    if tokens > limits.MAX_TOKENS:
        raise Oversized(
            f"a sentence of {tokens:,} tokens is past the limit of {limits.MAX_TOKENS:,}. Split it"
        )


def check_depth(depth: int) -> None:
    if depth > limits.MAX_DEPTH:
        raise Oversized(f"brackets nest past the depth limit of {limits.MAX_DEPTH:,}. Flatten them")
