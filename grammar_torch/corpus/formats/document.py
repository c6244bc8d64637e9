"""One file being read: its lines, and what becomes of the sentences that are malformed."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from grammar_torch.corpus import limits
from grammar_torch.corpus.formats.blocks import Block, TreeBlocks
from grammar_torch.corpus.formats.tree_lines import plain_tree_lines
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed
from grammar_torch.errors import CorpusError, LimitError

_PLACES_SHOWN = 5
_BLOCKS_TRIED = 50
_SAMPLED_LINES = 2000
_SAMPLED_CHARACTERS = 2000

Item = TypeVar("Item")
BlockParser = Callable[[str, str], Iterable[Sentence]]


class ReadOptions(NamedTuple):
    """As in `read_corpus`."""

    format: str | None = None
    skip_bad: bool = False
    keep_function_tags: bool = False
    keep_empty_elements: bool = False
    allow_crossing: bool = False
    parentheses_are_tokens: bool = False
    tokenise: bool = False
    column: str | None = None
    xpos: bool = False
    known_tags: Collection[str] = ()
    expects_text: bool = False
    group_by: str | None = None
    characters: bool = False
    keep_origins: bool = False


class Oversized(Malformed):
    """A sentence past one of the limits."""


class ForeignFormat(CorpusError):
    """A file of a kind that no reader takes as it stands."""


class Remarks:
    """What was skipped or guessed, gathered so that each kind gives one warning."""

    def __init__(self) -> None:
        self._places: dict[str, list[str]] = defaultdict(list)
        self._counts: Counter[str] = Counter()
        self._told: dict[str, int] = {}
        #: The brackets of files of questions: how many are confirmed, rejected and unchecked.
        self.answers: Counter[str] = Counter()

    def add(self, kind: str, place: str, count: int = 1) -> None:
        """`kind` has a `{}` for the count. What is said of a whole file has a count of 0."""
        self._counts[kind] += count
        places = self._places[kind]
        if len(places) <= _PLACES_SHOWN and (count or place not in places):
            places.append(place)

    def messages(self, *, is_last: bool = True) -> Iterator[str]:
        """A message for each new kind, and at the last for each whose count has grown since."""
        for kind, places in self._places.items():
            count = self._counts[kind]
            if kind not in self._told or (is_last and count > self._told[kind]):
                self._told[kind] = count
                more = "; …" if len(places) > _PLACES_SHOWN else "."
                yield f"{kind.format(f'{count:,}')}: {'; '.join(places[:_PLACES_SHOWN])}{more}"


@dataclass(eq=False)
class Document:
    """All the files of one reading share `options`, `remarks`, and `parsers` with their caches.

    A piece of a stream has `lines_before` it, of which `context` keeps enough to show the layout.
    `are_cells` says that each line is a table's cell, which neither wraps nor is a comment.
    `row_extras` then holds the other cells of each row, by the row's place, and `group_keys` names
    those that tell which rows make one sentence.
    """

    name: str
    lines: list[str]
    options: ReadOptions
    remarks: Remarks
    parsers: dict[Hashable, Any] = field(default_factory=dict)
    lines_before: int = 0
    context: list[str] = field(default_factory=list)
    are_cells: bool = False
    row_extras: dict[str, dict[str, Any]] = field(default_factory=dict)
    group_keys: tuple[str, ...] = ()
    rejected: int = 0

    @property
    def may_have_header(self) -> bool:
        return not (self.context or self.are_cells)

    @property
    def evidence(self) -> list[str]:
        """The lines by which to judge the layout."""
        return self.context + self.lines if self.context else self.lines

    @cached_property
    def tree_lines(self) -> list[str]:
        return plain_tree_lines(self.lines)

    @cached_property
    def tree_blocks(self) -> list[Block]:
        return list(TreeBlocks(self.tree_lines, has_comments=True))

    def filled_lines(self, first: int = 0) -> Iterator[Block]:
        """Each line that is not blank, from index `first` on."""
        numbered = enumerate(self.lines[first:], first + 1)
        return (Block(number, line) for number, line in numbered if line.strip())

    def paragraphs(self, first: int = 0) -> Iterator[Block]:
        """Each run of lines that are not blank, from index `first` on."""
        start = first
        for at, line in enumerate([*self.lines[first:], ""], first):
            if not line.strip():
                if start < at:
                    yield Block(start + 1, "\n".join(self.lines[start:at]))
                start = at + 1

    def place(self, line: int) -> str:
        return f"{self.name}:{self.lines_before + line}"

    def remark(self, kind: str, line: int) -> None:
        self.remarks.add(kind, self.place(line))

    def remark_on_file(self, kind: str) -> None:
        """Record a remark about the file as a whole, which has no line and no count."""
        self.remarks.add(kind, self.name, count=0)

    def parse(self, blocks: Iterable[Block], parse_block: BlockParser) -> list[Sentence]:
        """The sentences that `parse_block(text, source)` finds in each block."""
        sentences: list[Sentence] = []
        blocks = iter(blocks)
        for line, text in blocks:
            try:
                for sentence in parse_block(text, f"{self.name}:{self.lines_before + line}"):
                    check_length(len(sentence.words))
                    if sentence.words:
                        sentences.append(sentence)
                    else:
                        self.remark("Dropped {} sentence(s) with no words", line)
            except Malformed as problem:
                is_sound = self.options.skip_bad or sentences or self.context
                self.reject(problem, line, bool(is_sound) or _any_parses(blocks, parse_block))
        return sentences

    def reject(self, problem: Malformed, line: int, has_sound_ones: bool = True) -> None:
        """Stop, or skip if so asked. Skipping is offered only where it would leave something."""
        place = self.place(line + problem.offset)
        if not self.options.skip_bad:
            cure = ", or check that --format is right" if self.options.format else ""
            if has_sound_ones:
                cure = ", or drop such sentences with --skip-bad"
            error = LimitError if isinstance(problem, Oversized) else CorpusError
            raise error(f"{place}: {problem}{cure}.") from None
        self.rejected += 1
        cause = str(problem).rpartition(". ")[0]
        self.remarks.add("Skipped {} bad sentence(s)", f"{place} ({cause})")


def _any_parses(blocks: Iterator[Block], parse_block: BlockParser) -> bool:
    for _, text in islice(blocks, _BLOCKS_TRIED):
        try:
            if any(parse_block(text, "")):
                return True
        except Malformed:
            continue
    return False


def sample_lines(lines: Sequence[str]) -> list[str]:
    """An even sample of the filled lines, stripped and without comments: enough to tell a shape."""
    filled = [text for line in lines if (text := line.strip())]
    filled = [line for line in filled if line[0] != "#" or line[1:2] in ("/", "_")] or filled
    return [line[:_SAMPLED_CHARACTERS] for line in even_sample(filled, _SAMPLED_LINES)]


def even_sample(items: list[Item], limit: int) -> list[Item]:
    """Return at most `limit` evenly spaced items, starting with the first."""
    return items[:: len(items) // limit + 1]


def share(items: Sequence[Item], test: Callable[[Item], object]) -> float:
    return sum(map(bool, map(test, items))) / max(len(items), 1)


def check_length(tokens: int) -> None:
    if tokens > limits.MAX_TOKENS:
        raise Oversized(
            f"a sentence of {tokens:,} tokens is past the limit of {limits.MAX_TOKENS:,}. Split it"
        )


def check_depth(depth: int) -> None:
    if depth > limits.MAX_DEPTH:
        raise Oversized(f"brackets nest past the depth limit of {limits.MAX_DEPTH:,}. Flatten them")
