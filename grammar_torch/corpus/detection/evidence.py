"""What a file shows of its format. Each view is computed once, and only if a format asks for it."""

import re
from functools import cached_property
from itertools import islice

from grammar_torch.corpus.detection.trees import evident_treebank, plausible_tree_formats
from grammar_torch.corpus.formats.conllu import dependency_format
from grammar_torch.corpus.formats.document import Document, even_sample, sample_lines
from grammar_torch.corpus.formats.square import square_formats
from grammar_torch.corpus.formats.text import header_length
from grammar_torch.corpus.tables.table import Table, find_table

_TOP_LINES = 50
_TOP_CHARACTERS = 2000
_JOINED_PARENTHESIS = re.compile(r"\S[()]|[()]\S")
_CELL_AFTER_TREE = re.compile(r"\)[\t,;]+[^\s(),;]")
_TREE_START = re.compile(r"\(\s*(\(|[A-Z]\S*\s*(\(|$))")


class Evidence:
    """Views of a document.

    Attributes:
        body: The lines below the comments at the top.
        top: The first few of those that are filled, stripped and cut short.
    """

    def __init__(self, document: Document) -> None:
        self.document = document
        self.body = document.lines[0 if document.are_cells else header_length(document.lines) :]
        filled = islice(filter(None, map(str.strip, self.body)), _TOP_LINES)
        self.top = [line[:_TOP_CHARACTERS] for line in filled]

    @cached_property
    def top_text(self) -> str:
        return "\n".join(self.top)

    @cached_property
    def first_line(self) -> str:
        """The first filled line, even if it is a comment."""
        return next(filter(None, map(str.strip, self.document.lines)), "")

    @cached_property
    def sample(self) -> list[str]:
        return sample_lines(self.body)

    @cached_property
    def small_sample(self) -> list[str]:
        return even_sample(self.sample, 200)

    @cached_property
    def has_brackets(self) -> bool:
        return any("(" in line or ")" in line for line in self.body) and (
            not self.document.options.parentheses_are_tokens
            or any(map(_JOINED_PARENTHESIS.search, self.body))
        )

    @cached_property
    def has_trees(self) -> bool:
        return any(map(_TREE_START.match, self.sample))

    @cached_property
    def treebank(self) -> str | None:
        """The format of a file that opens with a tree, and is full of familiar labels."""
        first = self.top[0]
        opens_as_tree = self.has_brackets and first[0] == "(" and not _CELL_AFTER_TREE.search(first)
        return evident_treebank(self.document) if opens_as_tree else None

    @cached_property
    def tree_readings(self) -> list[str]:
        return plausible_tree_formats(self.document, self.sample) if self.has_brackets else []

    @cached_property
    def square_readings(self) -> list[str]:
        return square_formats(self.sample)

    @cached_property
    def dependencies(self) -> str | None:
        return None if self.document.are_cells else dependency_format(self.sample)

    @cached_property
    def table(self) -> Table | None:
        return None if self.document.are_cells else find_table(self.document)
