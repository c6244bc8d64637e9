"""Trees and chunks in square brackets: `[S [NP a bell] rings]`, and those of TOP and qtree.

The square brackets are made round, so that trees are cut apart and scanned as any others are.

Tags and labels are both optional. Unlabelled brackets with spaces inside, as in `[ a bell ]`, may
be tokens, so they need `--format square`.
"""

import re
from collections.abc import Container
from functools import partial

from grammar_torch.corpus.brackets import Bracket
from grammar_torch.corpus.formats.bare import scan, with_tags
from grammar_torch.corpus.formats.blocks import TreeBlocks, balance
from grammar_torch.corpus.formats.document import Document, ReadOptions, sample_lines, share
from grammar_torch.corpus.formats.labels import (
    first_words,
    is_familiar,
    remark_on_capitals,
    sure_labels,
)
from grammar_torch.corpus.formats.text import skip_header
from grammar_torch.corpus.formats.tokens import code
from grammar_torch.corpus.sentence import Sentence, without_empty_elements
from grammar_torch.corpus.tagsets import EMPTY_TAG, PHRASE_LABELS, category, is_empty_tag
from grammar_torch.corpus.validation import Malformed

_OPENER = re.compile(r"(?<![^\s\[\]])\[")
# The first symbol of a bracket that holds more.
_HEAD = re.compile(r"\[\s*([^\s\[\]]++)(?=\s*\[|\s+[^\s\]])")
_JOINED = re.compile(r"(?<![^\s\[\]])\[+[^\s\[\]]+\s+[^\s\]]|^\[\[[^\s\[\]]+\] .*\]$")
#: Words between spaced brackets. In program text, operators stand between them too.
SPACED_PHRASE = re.compile(
    r"(?<!\S)\[ +(?=[^\[\]]*[^\W\d]{2})"
    r"(?:(?![-+*/=<>:] |(?:19|20)\d\d \])[^\s\[\]]+ +){2,}[\[\]](?!\S)"
)
_SUBSCRIPT_FIRST = re.compile(r"\[_(?=[A-Z]+ )")
_SUBSCRIPT_LAST = re.compile(r"\]_?([A-Z]+)\b")
_EDGE = re.compile(r"(\[|\](?:_?[A-Z]+\b)?)")
_NESTED = re.compile(r"\[[^\[\]]*\[")
_WIKI_LINK = re.compile(r"\[\[[^\[\]]*\]\]")
_MARKED_LABEL = re.compile(r"\.[^\W\d_]|\.[{$]|(?i:in|sl):\w")
_CAPITALS = re.compile(r"(?!I$|A$)[A-Z][^a-z]*$")
_QTREE_REWRITES = (
    (re.compile(r"^\s*%.*|\\Tree\b|\\(begin|end)\{\w+\}"), ""),
    (re.compile(r"\\qroof\{([^{}]*)\}\.([^\s\]]+)"), r"[.\2 \1 ]"),
    (re.compile(r"\]\.[^\s\[\]]+"), "]"),
    (re.compile(r"\[\.\{([^{}]*)\}"), lambda found: "[." + "_".join(found[1].split())),
    (re.compile(r"(?:\\[a-z]+)?\{([^{}]*)\}"), r"\1"),
    (re.compile(r"\[\.(?=\S)"), "["),
)
_MADE_ROUND = str.maketrans({"[": "(", "]": ")", "(": code("("), ")": code(")")})
_QTREE = re.compile(r"\[\.[^\s\]]")
_LEAF = re.compile(r"\(\s*([^\s()]+)\s+[^\s()]+\s*\)")
_LONE_LABEL = re.compile(r"\(\s*([^\s()]+)\s*\)")
_LOOSE_WORD = re.compile(r"(?:^|\)|\(\s*[^\s()]++\s)\s*[^\s()]")


def read_square(document: Document) -> list[Sentence]:
    sample = _labels_first(sample_lines(document.evidence))
    lines = made_round(_labels_first(document.lines))
    blocks = list(TreeBlocks(lines, has_comments=False, first=skip_header(document)))
    if not (_has_labels(sample) or sure_labels(_rounded(sample), is_familiar)):
        remark_on_capitals(document, _rounded(sample))
        return with_tags(document.parse(blocks, _parse_unlabelled), only_familiar=True)
    # LaTeX's forest gives each word a bracket of its own.
    blocks = [block._replace(text=_LONE_LABEL.sub(r" \1 ", block.text)) for block in blocks]
    trees = [_LONE_LABEL.sub(r" \1 ", "\n".join(made_round(_labels_first(document.context))))]
    trees += [text for _, text in blocks]
    has_tags = _has_labels(sample) and _has_tags(trees)
    words = frozenset() if has_tags else first_words(document, "\n".join(trees))
    parse = partial(_parse_labelled, document.options, has_tags, words)
    return with_tags(document.parse(blocks, parse))


def made_round(lines: list[str]) -> list[str]:
    if any(map(_QTREE.search, lines)):
        for pattern, replacement in _QTREE_REWRITES:
            lines = [pattern.sub(replacement, line) for line in lines]
    return [line.translate(_MADE_ROUND) for line in lines]


def square_formats(sample: list[str]) -> list[str]:
    """The readings of lines that hold square brackets; none if those are only tokens."""
    sample = _labels_first(sample)
    opened = [line for line in sample if "[" in line and _OPENER.search(_WIKI_LINK.sub("", line))]
    if len(opened) < 0.1 * len(sample) or share(sample, lambda line: line[0] == "(") >= 0.5:
        return []
    text = "\n".join(sample)
    is_nested = bool(_NESTED.search(text))
    is_usual = 2 * len(opened) >= len(sample)
    if _has_labels(sample):
        if share(_HEAD.findall(text), _is_known_label) >= 0.5 or (is_nested and is_usual):
            return ["square"]
        return ["square", "text"] if is_usual else []
    if sure_labels(_rounded(sample)):
        return ["square"] if is_usual else ["square", "text"]
    if is_usual and share(opened, _JOINED.search) >= 0.5:
        return ["square"] if is_nested else ["square", "text"]
    if is_usual and share(opened, SPACED_PHRASE.search) >= 0.5:
        return ["square", "text"]
    return []


def has_own_notation(sample: list[str]) -> bool:
    """Whether the labels are written as in qtree or TOP, or as subscripts."""
    heads = _HEAD.findall("\n".join(sample))
    return any(map(_MARKED_LABEL.match, heads)) or _labels_first(sample) != sample


def _has_labels(sample: list[str]) -> bool:
    text = "\n".join(sample)
    heads = [head for head in _HEAD.findall(text) if any(map(str.isalnum, head))]
    known = share(heads, _is_known_label)
    if known >= 0.5:
        return True
    words = [word for word in re.split(r"[\s\[\]]+", _HEAD.sub(" ", text)) if word[:1].isalpha()]
    capitals = share(heads, lambda head: head[0].isupper() if known else _CAPITALS.match(head))
    return capitals >= 0.8 and share(words, str.isupper) <= 0.5


def _rounded(lines: list[str]) -> str:
    return "\n".join(lines).translate(_MADE_ROUND)


def _labels_first(lines: list[str]) -> list[str]:
    """Rewrite the subscripts of `[a bell]NP`, `[a bell]_NP` and `[_NP a bell]` as `[NP a bell]`."""

    def moved(line: str) -> str:
        pieces, unclosed = _EDGE.split(line), []
        for at, piece in enumerate(pieces):
            if piece == "[":
                unclosed.append(at)
            elif piece[:1] == "]" and unclosed:
                pieces[unclosed.pop()] += f"{piece.lstrip(']_')} " * (piece != "]")
                pieces[at] = "]"
        return "".join(pieces)

    lines = [_SUBSCRIPT_FIRST.sub("[", line) if "[_" in line else line for line in lines]
    subscripts = _SUBSCRIPT_LAST.findall("\n".join(lines))
    return list(map(moved, lines)) if share(subscripts, is_familiar) > 0.5 else lines


def _is_known_label(head: str) -> bool:
    return bool(_MARKED_LABEL.match(head)) or category(head).upper() in PHRASE_LABELS


def _has_tags(trees: list[str]) -> bool:
    """Whether each word has a bracket to itself, under a label that is no phrase's."""
    if any(_LOOSE_WORD.search(_LEAF.sub("()", tree)) for tree in trees if not balance(tree)):
        return False
    return share(_LEAF.findall("\n".join(trees)), _is_known_label) <= 0.5


def _scan(
    text: str, *, has_labels: bool, unlabelled: Container[str] = ()
) -> tuple[list[str], list[Bracket]]:
    if unclosed := balance(text):
        fault = f"lack {unclosed} closing ']'" if unclosed > 0 else f"have {-unclosed} ']' too many"
        raise Malformed(f"the brackets that start here {fault}. Balance the square brackets")
    try:
        words, brackets = scan(
            text, has_labels=has_labels, has_loose_words=True, unlabelled=unlabelled
        )
    except Malformed as problem:
        if type(problem) is not Malformed:
            raise
        raise Malformed("a ']' comes before its '['. Balance the square brackets") from None
    return words, [bracket for bracket in brackets if bracket.start < bracket.end]


def _parse_unlabelled(text: str, source: str) -> list[Sentence]:
    words, brackets = _scan(text, has_labels=False)
    return [Sentence(tuple(words), None, tuple(brackets), source)]


def _parse_labelled(
    options: ReadOptions, has_tags: bool, unlabelled: Container[str], text: str, source: str
) -> list[Sentence]:
    words, brackets = _scan(text, has_labels=True, unlabelled=unlabelled)
    tags = None
    if has_tags:
        lowest = {start: at for at, (start, _, _) in enumerate(brackets)}
        labels = (brackets[at].label or "" for at in lowest.values())
        tags = tuple(EMPTY_TAG if is_empty_tag(label) else label for label in labels)
        brackets = [bracket for at, bracket in enumerate(brackets) if lowest[bracket.start] != at]
    if brackets and brackets[0] == (0, len(words), None) and not options.keep_empty_elements:
        del brackets[0]
    if not options.keep_function_tags:
        brackets = [Bracket(i, j, label and category(label)) for i, j, label in brackets]
    sentence = Sentence(tuple(words), tags, tuple(brackets), source)
    return [sentence if options.keep_empty_elements else without_empty_elements(sentence)]
