"""Trees whose words have no tags: bare brackets, and labelled ones as in Penn's .prd files.

In `bare`, an indented line continues the sentence above it. In `untagged`, phrases may stand inside
a line, as in `we rang (NP a bell) twice`, and only some need have labels. A plain `*` is an empty
element only where it fills a phrase, as in `(NP *)`.
"""

import re
from collections.abc import Container
from functools import partial
from reprlib import repr as brief

from grammar_torch.corpus.brackets import Bracket, walk
from grammar_torch.corpus.formats.blocks import Block, TreeBlocks, require_balance
from grammar_torch.corpus.formats.document import (
    Document,
    ReadOptions,
    check_depth,
    even_sample,
    share,
)
from grammar_torch.corpus.formats.labels import first_words
from grammar_torch.corpus.formats.penn import BALANCE_CURE, TRACE, trees_after_header
from grammar_torch.corpus.formats.tagged import SEPARATORS, split_tag
from grammar_torch.corpus.formats.text import protect_from_header, skip_header
from grammar_torch.corpus.formats.tokens import escape, split_fields, unescape
from grammar_torch.corpus.formats.tree_lines import plain_tree_lines
from grammar_torch.corpus.sentence import Sentence, keep_positions
from grammar_torch.corpus.tagsets import PHRASE_LABELS, category, is_empty_tag, is_tag
from grammar_torch.corpus.validation import Malformed

_BARE_CURE = "Balance the parentheses, give --format text if they are part of the text"
_LONE_LABEL = re.compile(r"(?<=[^(])\(\s*([^\s()]+)\s*\)")
_WRAPPED_TREE = re.compile(r"\s*\(\s+\([A-Z]")
_ASIDE = re.compile(r"\(( +[^\W_][^()]* )\)")
_JOINED_LABEL, _SPACED_LABEL = re.compile(r"\([A-Z]"), re.compile(r"\( +(S|[NVP]P)\b")
_PIECE = re.compile(r"\(\s*[^\s()]*|\)|[^\s()]+")
_ROOT_LABELS = frozenset({"", "S", "ROOT", "TOP"})
_WRAPPED = re.compile(r"\n[^\s)]")


def read_bare(document: Document) -> list[Sentence]:
    blocks = list(TreeBlocks(document.tree_lines, has_comments=False, first=skip_header(document)))
    for line, text in blocks:
        if _WRAPPED.search(text):
            document.remark("Joined the lines of {} sentence(s) whose brackets stay open", line)
    return with_tags(document.parse(blocks, _parse_bare), only_familiar=True)


def read_untagged(document: Document) -> list[Sentence]:
    earlier = TreeBlocks(plain_tree_lines(document.context), has_comments=True)
    evidence = [text for _, text in [*earlier, *document.tree_blocks] if "(" in text]
    is_inline = are_inline(evidence)
    if is_inline:
        first = skip_header(document)
        blocks = list(TreeBlocks(document.tree_lines, has_comments=False, first=first))
    else:
        blocks = trees_after_header(document)
    text = "\n".join(evidence)
    if _ASIDE.search(text) and _JOINED_LABEL.search(text) and not _SPACED_LABEL.search(text):
        text = _ASIDE.sub(_as_words, text)
        blocks = [Block(line, _ASIDE.sub(_as_words, tree)) for line, tree in blocks]
    words = first_words(document, text)
    parse = partial(_parse_untagged, document.options, words, is_inline)
    return with_tags(document.parse(blocks, parse))


def _as_words(aside: re.Match[str]) -> str:
    """Where each label touches its bracket, the parentheses of `( an aside )` are words."""
    return f"{escape('(')}{aside[1]}{escape(')')}"


def are_inline(bracketed: list[str]) -> bool:
    """Whether the brackets are phrases within sentences, as in `(NP mice) ran`, and not trees."""
    return share(even_sample(bracketed, 30), _is_inline) >= 0.2


def _is_inline(text: str) -> bool:
    """A lone word beside a whole tree is more likely its number or a slip."""
    if _WRAPPED_TREE.match(text):
        return False
    labels, loose, depth = [], 0, 0
    for piece in _PIECE.findall(text):
        if depth == 0 and piece[0] == "(":
            labels.append(category(piece[1:].strip()))
        loose += depth == 0 and piece[0] not in "()"
        depth += (piece[0] == "(") - (piece == ")")
    has_root = not _ROOT_LABELS.isdisjoint(labels)
    return depth == 0 and (loose > 1 if has_root else loose > 0 or len(set(labels)) > 1)


def with_tags(sentences: list[Sentence], *, only_familiar: bool = False) -> list[Sentence]:
    """Split the words if all are word/TAG, as in NLTK's (S (NP the/DT dog/NN) barks/VBZ).

    Where no label says that the file is annotated, the tags must be familiar ones.
    """
    for separator in SEPARATORS:
        split = partial(split_tag, separator=separator)
        if all(split(word) and not s.tags for s in sentences for word in s.words):
            pairs = (zip(*filter(None, map(split, s.words)), strict=True) for s in sentences)
            tagged = [
                Sentence(words, tags, sentence.brackets, sentence.source)
                for sentence, (words, tags) in zip(sentences, pairs, strict=True)
            ]
            tags = [tag for sentence in tagged for tag in sentence.tags or ()]
            if (separator == "/" and not only_familiar) or share(tags, is_tag) > 0.5:
                return tagged
    return sentences


def format_bare(sentence: Sentence) -> str:
    parts = []
    for step in walk(sentence):
        if step is None:
            parts.append(")")
        else:
            gap = " " if parts and parts[-1] != "(" else ""
            parts += [gap, escape(sentence.words[step]) if isinstance(step, int) else "("]
    return protect_from_header("".join(parts))


def _parse_bare(text: str, source: str) -> list[Sentence]:
    require_balance(text, _BARE_CURE)
    words, brackets = scan(text, has_labels=False, has_loose_words=True)
    filled = tuple(bracket for bracket in brackets if bracket.start < bracket.end)
    if len(filled) < len(brackets):
        raise Malformed("a bracket is empty. Remove it, give --format text if it is text")
    return [Sentence(tuple(words), None, filled, source)]


def _parse_untagged(
    options: ReadOptions, unlabelled: Container[str], is_inline: bool, text: str, source: str
) -> list[Sentence]:
    require_balance(text, BALANCE_CURE)
    text = _LONE_LABEL.sub(lambda found: found[0] if _is_label(found[1]) else f" {found[1]} ", text)
    words, brackets = scan(text, has_labels=True, has_loose_words=is_inline, unlabelled=unlabelled)
    filled = [bracket for bracket in brackets if bracket.start < bracket.end]
    if is_inline:
        return [_untagged_sentence(words, filled, options, source)]
    trees: list[list[Bracket]] = []
    for bracket in filled:
        if not trees or bracket.start >= trees[-1][0].end:
            trees.append([])
        trees[-1].append(bracket)
    sentences = []
    for tree in trees:
        first, last, root = tree[0]
        kept = tree if root or options.keep_empty_elements else tree[1:]
        moved = [Bracket(i - first, j - first, label) for i, j, label in kept]
        sentences.append(_untagged_sentence(words[first:last], moved, options, source))
    return sentences or [Sentence(())]


def _is_label(symbol: str) -> bool:
    """Whether a bracket that holds only this symbol is an empty phrase, and not a word."""
    return category(symbol) in PHRASE_LABELS or is_empty_tag(symbol)


def _untagged_sentence(
    words: list[str], tree: list[Bracket], options: ReadOptions, source: str
) -> Sentence:
    name = str if options.keep_function_tags else category
    brackets = tuple(Bracket(i, j, label and name(label)) for i, j, label in tree)
    sentence = Sentence(tuple(words), None, brackets, source)
    if options.keep_empty_elements:
        return sentence
    nulls = {
        start
        for start, end, label in brackets
        if label and _opens_with_null(label, sentence.words[start], end - start, len(sentence))
    }
    kept = [
        at
        for at, word in enumerate(sentence.words)
        if not (at in nulls or (word != "*" and TRACE.fullmatch(word)))
    ]
    return keep_positions(sentence, kept)


def _opens_with_null(label: str, word: str, width: int, length: int) -> bool:
    """Without tags, the empty elements 0 and * differ from those words only by where they stand."""
    if is_empty_tag(label):
        return True
    if word == "*":
        return width == 1 < length and category(label) in PHRASE_LABELS - {"S"}
    return word == "0" and (label.startswith("SBAR") or (label.startswith("WH") and width == 1))


def scan(
    text: str, *, has_labels: bool, has_loose_words: bool, unlabelled: Container[str] = ()
) -> tuple[list[str], list[Bracket]]:
    """The words, and the brackets in preorder, of balanced text.

    Loose words are in no bracket. A symbol in `unlabelled` is a word even in the place of a label.
    """
    words: list[str] = []
    brackets: list[Bracket] = []
    unclosed: list[int] = []
    previous = ""
    for symbol in split_fields(text.replace("(", " ( ").replace(")", " ) ")):
        if symbol == "(":
            unclosed.append(len(brackets))
            brackets.append(Bracket(len(words), 0))
            check_depth(len(unclosed))
        elif symbol == ")":
            if not unclosed:
                cure = "Balance the parentheses" if has_labels else _BARE_CURE
                raise Malformed(f"a ')' comes before its '('. {cure}")
            place = unclosed.pop()
            brackets[place] = Bracket(brackets[place].start, len(words), brackets[place].label)
        elif has_labels and previous == "(" and symbol not in unlabelled:
            label, *rest = symbol.split(maxsplit=1)
            brackets[-1] = Bracket(len(words), 0, unescape(label))
            words += map(unescape, rest)
        elif not (unclosed or has_loose_words):
            raise Malformed(f"{brief(symbol)} stands outside any tree. Make it a # comment")
        else:
            words.append(unescape(symbol))
        previous = symbol
    return words, brackets
