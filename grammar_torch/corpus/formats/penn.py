"""Trees whose every word has a tag: Penn's, those with lemmas, and CorpusSearch's.

A tree is cut at each "(". A piece is then either the label of a phrase, or a leaf with the ")"s
that follow it. Treebanks repeat their pieces endlessly, so each distinct one is analysed once.

A leaf may be `(tag word lemma)`. A node without children, such as `(.)`, is a token. CODE nodes are
not text, and typed traces such as `(-NONE-ABAR-WH- *T*-1)` are empty elements.

In CorpusSearch's `psd`, the nodes ID, META and COMMENT are not text either. A word between stars is
an empty element. So is `0`, unless its tag is NUM or CD.

The writer puts `_` for a missing tag, and leaves a missing label empty.
"""

import re
from collections.abc import Iterator
from reprlib import repr as brief
from typing import Any

from grammar_torch.corpus import limits
from grammar_torch.corpus.brackets import Bracket, has_labelled_root, walk
from grammar_torch.corpus.formats.blocks import Block, balance, require_balance
from grammar_torch.corpus.formats.document import (
    Document,
    ReadOptions,
    Remarks,
    check_depth,
    even_sample,
)
from grammar_torch.corpus.formats.tokens import (
    code,
    escape_for_penn,
    split_fields,
    unescape,
    unmark_parentheses,
)
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tagsets import EMPTY_TAG, NO_TAG, PHRASE_LABELS, category, is_empty_tag
from grammar_torch.corpus.validation import Malformed

TRACE = re.compile(r"\*([\w?+]+\*)?(-[\w-]+)?")
_NAMED_TRACE = re.compile(r"\*(T|PRO|ICH|EXP|RNR|PPA)\*(-[\w-]+)?")
BALANCE_CURE = "Balance the parentheses, writing any in a word as -LRB- or -RRB-"
_PSD_TRACE = re.compile(r"\*(\S+\*)?(-[\w-]+)?")
_CODE = re.compile(r"\(\s*CODE(?=[\s()]|-[0-9])")
_ANNOTATION = re.compile(rf"{_CODE.pattern}|\(\s*(?:ID|METADATA|META|COMMENT)(?=[\s(])")
_BRACKET_NAME = re.compile(r"-[LR][RCS]B-")
_NUMBERED_WORD = re.compile(r"0=[^\W\d]")
_KEYAKI_SUFFIX = re.compile(r"(?<=\w);[*{].*")
_PARENTHESIS = re.compile(r"[()]")

# The number of ")" after a leaf, its tag and its word; or 0, a phrase's label and None.
Piece = tuple[int, str | None, str | None]


def read_penn(document: Document) -> list[Sentence]:
    return document.parse(trees_after_header(document), _parser(document, is_psd=False).parse)


def read_psd(document: Document) -> list[Sentence]:
    blocks = trees_after_header(document)
    trees = (Block(line, _without(_ANNOTATION, text)) for line, text in blocks)
    return document.parse(trees, _parser(document, is_psd=True).parse)


def format_penn(sentence: Sentence) -> str:
    words, tags = sentence.words, sentence.tags or (NO_TAG,) * len(sentence)
    parts = []
    for step in walk(sentence):
        if step is None:
            parts.append(")")
        elif isinstance(step, int):
            word = escape_for_penn(words[step], " ")
            if word[1] == "*" and _is_untagged_trace(tags[step], word[1:]):
                word = word.replace("*", code("*"), 1)
            parts.append(f" ({escape_for_penn(tags[step])}{word})")
        else:
            parts.append(f" ({escape_for_penn(step.label or '')}")
    tree = "".join(parts)
    return tree[1:] if has_labelled_root(sentence) or len(parts) == 1 else f"({tree})"


def trees_after_header(document: Document) -> list[Block]:
    """The document's trees, without their CODE nodes or any title that stands above the first."""
    blocks = [
        Block(block.line, without_code(block.text)) if "CODE" in block.text else block
        for block in document.tree_blocks
    ]
    for at, (_, text) in enumerate(blocks if document.may_have_header else ()):
        if text.lstrip().startswith("(") or balance(text) or "))" in text:
            for line, _ in blocks[:at]:
                document.remark("Skipped {} line(s) of text above the first tree", line)
            return blocks[at:]
    return blocks


def without_code(text: str) -> str:
    return _without(_CODE, text)


def is_own_tag(symbol: str) -> bool:
    """Whether a node of only this symbol is a token, as `(.)` and `( -LRB-)` are."""
    return not any(map(str.isalnum, unescape(symbol))) or bool(_BRACKET_NAME.fullmatch(symbol))


def _parser(document: Document, *, is_psd: bool) -> "TreeParser":
    earlier = [Block(0, "\n".join(document.context))] if document.context else []
    dialect = (is_psd, _has_lemmas(earlier + document.tree_blocks))
    parser = TreeParser(document.options, document.remarks, *dialect)
    return document.parsers.setdefault(dialect, parser)


class TreeParser(dict[str, Piece]):
    """Reads the trees of one dialect, and remembers the analysis of each piece."""

    expects_numbers = False

    def __init__(
        self, options: ReadOptions, remarks: Remarks, is_psd: bool, has_lemmas: bool
    ) -> None:
        self._options = options
        self._remarks = remarks
        self._is_psd = is_psd
        self._has_lemmas = has_lemmas
        self._source = ""

    def parse(self, text: str, source: str) -> list[Sentence]:
        require_balance(text, BALANCE_CURE)
        self._source = source
        before, *pieces = text.split("(")
        if before.strip():
            raise Malformed(f"{brief(before.strip())} stands outside any tree. Make it a # comment")
        trees = list(self._trees(pieces, source))
        if len(trees) > 1 and any(len(tree) == 1 and not tree.brackets for tree in trees):
            # A row of tagged words, among which some may be in phrases, is one sentence.
            return [_joined(trees)]
        return trees

    def _trees(self, pieces: list[str], source: str) -> Iterator[Sentence]:
        words: list[str] = []
        tags: list[Any] = []
        # A phrase reserves its place in preorder when it opens, and fills it when it closes.
        brackets: list[Any] = []
        unclosed: list[tuple[int, int, str | None]] = []
        new, is_huge = tuple.__new__, len(pieces) > limits.MAX_DEPTH
        length = 0
        for closes, label, word in map(self.__getitem__, pieces):
            if not closes:
                unclosed.append((len(brackets), length, label))
                brackets.append(None)
                if is_huge:
                    check_depth(len(unclosed))
                continue
            if word is not None:
                words.append(word)
                tags.append(label)
                length += 1
            while closes > 1:
                if not unclosed:
                    raise Malformed("a ')' comes before its '('. Balance the parentheses")
                closes -= 1
                place, start, label = unclosed.pop()
                if start < length:
                    brackets[place] = new(Bracket, (start, length, label))
            if not unclosed:
                yield self._sentence(words, tags, list(filter(None, brackets)), source)
                words, tags, brackets, length = [], [], [], 0

    def _sentence(
        self, words: list[str], tags: list[str], brackets: list[Bracket], source: str
    ) -> Sentence:
        if brackets and brackets[0].label is None and not self._options.keep_empty_elements:
            del brackets[0]
        is_tagged = any(map(NO_TAG.__ne__, tags))
        return Sentence(tuple(words), tuple(tags) if is_tagged else None, tuple(brackets), source)

    def __missing__(self, piece: str) -> Piece:
        inside, closed, after = piece.partition(")")
        fields = node_fields(unmark_parentheses(inside) if "RB-" in inside else inside)
        if stray := after.replace(")", " ").split() or (not closed and fields[1:]):
            raise Malformed(f"the word {brief(stray[0])} has no tag. Tag it")
        if closed:
            self[piece] = (piece.count(")"), *self._leaf(fields))
        elif fields:
            label = unescape(fields[0])
            self[piece] = (0, label if self._options.keep_function_tags else category(label), None)
        else:
            self[piece] = (0, None, None)
        return self[piece]

    def _leaf(self, fields: list[str]) -> tuple[str | None, str | None]:
        """The tag and the word, or None twice for a leaf that is no token."""
        if not fields or (len(fields) == 1 and category(fields[0]) in PHRASE_LABELS):
            return None, None
        if len(fields) == 1:
            if not is_own_tag(fields[0]):
                raise Malformed(f"the leaf {brief(fields[0])} lacks a tag or a word. Give both")
            return unescape(fields[0]), unescape(fields[0])
        tag, *parts = fields
        if ";" in tag and not self._options.keep_function_tags:
            tag = _KEYAKI_SUFFIX.sub("", tag)
        if "=" in parts[0] and _NUMBERED_WORD.match(parts[0]) and not self.expects_numbers:
            kind = "Kept the numbers in {} tree(s) whose words are numbered as in discbracket"
            self._remarks.add(kind, self._source)
        if self._is_empty_element(tag, parts):
            return (EMPTY_TAG, parts[0]) if self._options.keep_empty_elements else (None, None)
        if len(parts) > 1 and not (self._has_lemmas and len(parts) == 2):
            self._remarks.add(
                "Read {} distinct leaves of several words as one token each "
                "(--format untagged would split them)",
                self._source,
            )
            return unescape(tag), unescape(" ".join(parts))
        return unescape(tag), unescape(parts[0])

    def _is_empty_element(self, tag: str, parts: list[str]) -> bool:
        if is_empty_tag(tag) or len(parts) > 1:
            return is_empty_tag(tag)
        if self._is_psd and parts[0] == "0":
            return category(tag) not in ("NUM", "CD") and not tag.islower()
        if self._is_psd and category(tag) not in ("SYM", "PU"):
            return bool(_PSD_TRACE.fullmatch(parts[0]))
        if self._is_psd or self._has_lemmas:
            return bool(TRACE.fullmatch(parts[0]))
        return _is_untagged_trace(tag, parts[0])


def _joined(trees: list[Sentence]) -> Sentence:
    words: list[str] = []
    tags: list[str] = []
    brackets: list[Bracket] = []
    for tree in trees:
        brackets += [Bracket(len(words) + i, len(words) + j, name) for i, j, name in tree.brackets]
        words += tree.words
        tags += tree.tags or [NO_TAG] * len(tree)
    return Sentence(tuple(words), tuple(tags), tuple(brackets), trees[0].source)


def _is_untagged_trace(tag: str, word: str) -> bool:
    """`(NP *)` and `(PP *T*-1)` are traces without their -NONE-; `(SYM *)` is a word."""
    if word[:1] != "*" or not TRACE.fullmatch(word):
        return False
    if _NAMED_TRACE.fullmatch(word):
        return True
    return category(tag) == "NP" or (word != "*" and category(tag) in PHRASE_LABELS)


def node_fields(inside: str) -> list[str]:
    """The label and words of a node. A no-break space after a label is an ordinary one."""
    if inside.isascii():
        return inside.split()
    fields = split_fields(inside)
    return [*fields[0].split(maxsplit=1), *fields[1:]] if fields else fields


def _has_lemmas(blocks: list[Block]) -> bool:
    sample = "".join(text[:5000] for _, text in even_sample(blocks, 5))
    leaves = [piece.partition(")")[0] for piece in sample.split("(") if ")" in piece]
    leaves = [leaf for leaf in leaves if "*" not in leaf and any(map(str.isalnum, leaf))]
    leaves = [leaf for leaf in leaves if not leaf.startswith("CODE ")]
    # A mere majority of such leaves may be tokens with a space, as in (NNP New York).
    return sum(len(node_fields(leaf)) == 3 for leaf in leaves) > max(0.75 * len(leaves), 1)


def _without(annotation: re.Pattern[str], text: str) -> str:
    """A tree without the nodes that describe the text and are not part of it."""
    kept, resume = [], 0
    while found := annotation.search(text, resume):
        depth = 0
        for parenthesis in _PARENTHESIS.finditer(text, found.start()):
            depth += 1 if parenthesis[0] == "(" else -1
            if depth == 0:
                break
        else:
            break
        kept.append(text[resume : found.start()])
        resume = parenthesis.end()
    return "()".join([*kept, text[resume:]])
