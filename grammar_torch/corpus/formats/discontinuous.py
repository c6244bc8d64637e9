"""Trees whose phrases may have gaps: NEGRA's export format, and discbracket.

A phrase with a gap is no span, so it is left out and counted. The phrases inside it stay.

Punctuation that hangs from the root makes a gap in the phrases around it. `export` is read in
versions 3 and 4. In `discbracket`, the leaves may be bare numbers, with the words after a tab.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from reprlib import repr as brief

from grammar_torch.corpus.brackets import Bracket, in_preorder
from grammar_torch.corpus.formats.blocks import Block, require_balance
from grammar_torch.corpus.formats.document import Document, share
from grammar_torch.corpus.formats.penn import TreeParser, trees_after_header
from grammar_torch.corpus.formats.tokens import split_fields
from grammar_torch.corpus.sentence import Sentence, keep_positions
from grammar_torch.corpus.tagsets import EMPTY_TAG, category
from grammar_torch.corpus.validation import Malformed

_EXPORT_START = re.compile(r"#(BOS\s+\d|FORMAT\s+\d|BOT\s+[A-Z])")
_EXPORT_ROW = re.compile(r"(\S+\s+){4,5}(0|[5-9]\d\d)(\s|$)|#EOS")
EXPORT_END = "#EOS"
_PHRASE = re.compile(r"#([5-9][0-9]{2}|[1-9][0-9]{3,8})")
_COMMENT = re.compile(r"(^|\s)%%.*")
_LEAF = re.compile(r"\([^\s()]+\s+([^\s()]+)\s*\)")
_NUMBERED_WORD = re.compile(r"([0-9]{1,9})=(.*)")
_GAPPED = "Left out {} phrase(s) that have a gap, and so are no span"


def read_export(document: Document) -> list[Sentence]:
    return document.parse(_export_blocks(document.lines), partial(_parse_export, document))


def read_discbracket(document: Document) -> list[Sentence]:
    # Empty elements have numbers too, so they go only once the words are in order.
    options = document.options._replace(keep_empty_elements=True)
    parser = TreeParser(options, document.remarks, is_psd=False, has_lemmas=False)
    parser.expects_numbers = True
    lines = [Block(line, text.strip()) for line, text in document.filled_lines()]
    # Words after a tab are not escaped, so their parentheses must not be counted.
    has_tabs = share(lines, lambda block: _words_after_tab(block.text)) > 0.5
    blocks = [b for b in lines if b.text[0] != "#"] if has_tabs else trees_after_header(document)
    return document.parse(blocks, partial(_parse_discbracket, document, parser))


def is_export(top: list[str]) -> bool:
    """A #BOS with no number may be a hashtag, unless a row of the format follows it."""
    marks = [at for at, line in enumerate(top) if line[0] == "#"]
    named = (at for at in marks if top[at].split()[0] == "#BOS")
    return any(_EXPORT_START.match(top[at]) for at in marks) or any(
        _EXPORT_ROW.match(line) for at in named for line in top[at + 1 : at + 3]
    )


def is_discbracket(top: list[str]) -> bool:
    """Whether the leaves are `(VB 0=Wake)`, or numbers whose words follow a tab."""
    lines = [line for line in top if line[0] != "#"]
    text = "\n".join(lines)
    leaves = _LEAF.findall(text) if "0=" in text or "1=" in text or "\t" in text else []
    is_numbered = share(leaves, _NUMBERED_WORD.fullmatch) > 0.7
    if is_numbered and any(leaf.startswith(("0=", "1=")) for leaf in leaves):
        return True
    return share(leaves, str.isdecimal) > 0.7 and share(lines, _words_after_tab) > 0.5


def _words_after_tab(line: str) -> tuple[str, str] | None:
    tree, _, rest = line.strip().partition("\t")
    is_tree = tree.startswith("(") and tree.count("(") == tree.count(")")
    return (tree, rest.partition("\t")[0]) if is_tree and rest else None


def _export_blocks(lines: list[str]) -> Iterator[Block]:
    """Each sentence with its two marks, and any rows that stand outside the marks."""
    start, in_table = None, False
    for at, line in enumerate(lines):
        mark = next(iter(_COMMENT.sub("", line).split(maxsplit=1)), "")
        if mark == "#BOS" and start is not None:
            yield Block(start + 1, "\n".join(lines[start:at]))
            start = None
        if mark in ("#BOT", "#EOT", "#BOS"):
            in_table = mark == "#BOT"
        if start is None and (mark == "#BOS" or not (in_table or mark[:1] in ("", "#"))):
            start = at
        if mark == EXPORT_END and start is not None:
            yield Block(start + 1, "\n".join(lines[start : at + 1]))
            start = None
    if start is not None:
        yield Block(start + 1, "\n".join(lines[start:]))


def _parse_export(document: Document, text: str, source: str) -> list[Sentence]:
    first, *rows = (split_fields(_COMMENT.sub("", line)) for line in text.split("\n"))
    if first[0] != "#BOS" or not rows or rows.pop()[:1] != [EXPORT_END]:
        raise Malformed("the rows that start here do not stand between #BOS and #EOS. Add the mark")
    words: list[str] = []
    tags: list[str] = []
    word_parents: list[tuple[str, int]] = []
    phrases: dict[str, tuple[str, str, int]] = {}
    for offset, row in enumerate(rows, 1):
        if not row:
            continue
        # Version 4 adds a lemma, and each secondary edge adds two columns.
        name, *fields = row if len(row) % 2 else [row[0], *row[2:]]
        if len(fields) < 4 or not fields[3].isdecimal():
            raise Malformed(
                "the row lacks a word, tag, morphology, edge or parent. Mend the row", offset
            )
        if not _PHRASE.fullmatch(name):
            words.append(name)
            tags.append(fields[0])
            word_parents.append((fields[3], offset))
        elif phrases.setdefault(name[1:], (fields[0], fields[3], offset))[2] != offset:
            raise Malformed(f"there are two phrases {name}. Number them apart", offset)

    covered: dict[str, list[int]] = {}
    heights: dict[str, int] = {}
    for position, (parent, offset) in enumerate(word_parents):
        height = 0
        while parent != "0":
            if parent not in phrases or height > len(phrases):
                problem = "is its own ancestor" if parent in phrases else "names no phrase"
                raise Malformed(f"the parent {brief(parent)} {problem}. Mend the row", offset)
            height += 1
            covered.setdefault(parent, []).append(position)
            heights[parent] = max(height, heights.get(parent, 0))
            _, parent, offset = phrases[parent]
    name_of = str if document.options.keep_function_tags else category
    top_down = sorted(covered, key=heights.__getitem__, reverse=True)
    labelled = [(name_of(phrases[number][0]), covered[number]) for number in top_down]
    return [Sentence(tuple(words), tuple(tags), _gapless(document, labelled, source), source)]


def _parse_discbracket(
    document: Document, parser: TreeParser, text: str, source: str
) -> Iterator[Sentence]:
    tree_text, after_tab = _words_after_tab(text) or (text, "")
    require_balance(tree_text)
    for tree in parser.parse(tree_text, source):
        leaves = _numbered_words(tree.words, split_fields(after_tab))
        order = sorted(range(len(leaves)), key=leaves.__getitem__)
        tags = tree.tags and tuple(tree.tags[at] for at in order)
        is_spoken = [
            bool(word) and (document.options.keep_empty_elements or tag != EMPTY_TAG)
            for (_, word), tag in zip(leaves, tree.tags or tree.words, strict=True)
        ]
        kept = [position for position, at in enumerate(order) if is_spoken[at]]
        moved = {order[position]: new for new, position in enumerate(kept)}
        phrases = [
            (label, [moved[at] for at in range(start, end) if at in moved])
            for number, (start, end, label) in enumerate(tree.brackets)
            if label or number or document.options.keep_empty_elements
        ]
        spoken = keep_positions(Sentence(tuple(leaves[at][1] for at in order), tags), kept)
        yield Sentence(spoken.words, spoken.tags, _gapless(document, phrases, source), source)


def _numbered_words(leaves: tuple[str, ...], after_tab: list[str]) -> list[tuple[int, str]]:
    numbered = []
    for leaf in leaves:
        if found := _NUMBERED_WORD.fullmatch(leaf):
            numbered.append((int(found[1]), found[2]))
        elif leaf.isdecimal() and len(leaf) < 10 and int(leaf) < len(after_tab) == len(leaves):
            numbered.append((int(leaf), after_tab[int(leaf)]))
        else:
            raise Malformed(f"the leaf {brief(leaf)} is no numbered word. Write it as in 0=word")
    numbers = sorted(number for number, _ in numbered)
    if numbers not in (list(range(len(leaves))), list(range(1, len(leaves) + 1))):
        raise Malformed("the words' numbers skip or repeat. Number them from 0")
    return numbered


def _gapless(
    document: Document, phrases: Sequence[tuple[str | None, list[int]]], source: str
) -> tuple[Bracket, ...]:
    """The brackets of phrases that are listed from the top down, each with its positions."""
    filled = [(label, positions) for label, positions in phrases if positions]
    brackets = [
        Bracket(min(positions), max(positions) + 1, label)
        for label, positions in filled
        if max(positions) - min(positions) < len(positions)
    ]
    if gapped := len(filled) - len(brackets):
        document.remarks.add(_GAPPED, source, gapped)
    return in_preorder(brackets)
