"""Rewrite the dialects of bracketed trees into the plain one, line for line.

- Escaped or raw parentheses are words if the tree then balances, as in `(NNS bell(s))`.
- A wrapped word, as in `(NN (bell))`, is unwrapped.
- Lemma nodes, SPMRL's `##...##`, the features and probabilities that NLTK prints, and Stanford's
  typed dependencies are removed.
"""

import re
from collections.abc import Callable

from grammar_torch.corpus.formats.blocks import balance
from grammar_torch.corpus.formats.tokens import code
from grammar_torch.corpus.tagsets import EMPTY_TAG, PHRASE_LABELS, category, is_tag

#: A line that Stanford's parser prints below a tree: `nsubj(slept-3, miller-2)`.
TYPED_DEPENDENCY = re.compile(
    r"^[ \t]*[^\s()]{1,60}\(\S.{0,200}-[0-9.]+'*, \S.{0,200}-[0-9.]+'*\)[ \t]*$", re.MULTILINE
)
_NUMBERED_HEAD = re.compile(r"-[0-9][0-9.]*'*, ")
_FEATURES = re.compile(r"(\([^\s()]{1,60}?)##\S{0,2000}?##(?=[\s(])")
_NLTK_FEATURES = re.compile(r"(\([A-Z]\w*)\[(?:[-+]\w|\w+=|(?=\]))(?:[^\[\]\n]|\[[^\[\]\n]*\])*\]")
_NAMED_PROBABILITY = re.compile(r"=(?:(?<=p=)|(?<=p =)|(?<=prob=)|(?<=prob =))")
_PROBABILITY = re.compile(
    r"\)\s*(?:\((?:log)?p(?:rob)? ?= ?(?:[-+.\de]+|-?inf)\)|\[\d(?=[.e])[-+.\de]+\])"
    r"(?=[ \t]*(?:$|\())",
    re.MULTILINE,
)
# A doubled backslash, and a leaf that is only a backslash, escape nothing.
_ESCAPE = re.compile(r"\\\\|\([^\s()]+ \\\)(?=[ \t]*(?:\(|$))|\\([()])", re.MULTILINE)

_TREE_START = re.compile(r"^(?=\()", re.MULTILINE)
_PARENTHESIS_TAG = re.compile(r"\$\((?<=\(\$\()(?=[ \t])")
_TAGGED_PARENTHESIS = re.compile(r"(?<=\s)[()]/(?:[()]|-[LR]RB-)")
_TAGGED_WORD = re.compile(r"/[A-Z(]+[\s)]")
_RAW_LEAF = re.compile(r"\(([^\s()]+|[()])[ \t]([()])\)")
_RAW_IN_WORD = re.compile(r"\(([A-Z$]{2,5})[ \t]([^\s()]+\([^\s()]+\)[^\s()]*)\)")
_RAW_AT_END = re.compile(r"\((SYM|NFP|UH|LS|X)[ \t]([:;]-?[()]|\w\))\)")
_JOINED_OPENING = re.compile(r"\((?<=[^\s()]\()")
_EMPTY_NODES = frozenset({*PHRASE_LABELS, "CODE", "COMMENT", "META", "ID"})

_INNERMOST = re.compile(r"\(([^()]*)\)")
_LONE_WORD = re.compile(r"\([^\s()]++\)")
_WRAPPED_LEAF = re.compile(r"\(([^\s()]+)(\s*)\(([^()]+)\)(\s*)\)")
_WRAPPED_TRACE = re.compile(r"\((0|\*(?:\w+\*)?(?:-\d+)?)\)")
_NOTE = r"\((?i:lemma|lem|exp_seg|exp_abbrev|morph|gloss)\s[^()]*\)\s*"
_NOTED_LEAF = re.compile(
    rf"\(([^\s()]+)\s+(?:{_NOTE})*(?:([^()]++)|\((?i:ortho|orig|word|form|token)\s([^()]+)\)\s*)(?:{_NOTE})*\)"
)
_NOTE_BESIDE = re.compile(rf"(?<=\))\s*(?:{_NOTE})+")
_SAMPLED_CHARACTERS = 1500


def plain_tree_lines(lines: list[str]) -> list[str]:
    """The same number of lines, in which each parenthesis is a bracket and each leaf `(TAG word)`.

    Features, probabilities, lemmas and typed dependencies are no part of the tree, and go.
    """
    text = original = "\n".join(lines)
    if "#" in text and "##" in text:
        text = _FEATURES.sub(r"\1", text)
    if _NLTK_FEATURES.search(text, 0, _SAMPLED_CHARACTERS):
        text = _NLTK_FEATURES.sub(r"\1", text)
    if ("=" in text and _NAMED_PROBABILITY.search(text)) or text[-200:].rstrip().endswith("]"):
        text = _PROBABILITY.sub(lambda found: ")" + _breaks(found), text)
    if _NUMBERED_HEAD.search(text, 0, 100 * _SAMPLED_CHARACTERS):
        text = TYPED_DEPENDENCY.sub("", text)
    if "\\" in text and ("\\(" in text or "\\)" in text):
        # `(NP (SYM \))` may end in a backslash or in a bracket.
        text = _if_balanced(text, _ESCAPE, lambda found: code(found[1]) if found[1] else found[0])
    text = _with_plain_leaves(_without_raw_parentheses(text))
    return lines if text == original else text.split("\n")


def _if_balanced(text: str, pattern: re.Pattern[str], new: Callable[[re.Match[str]], str]) -> str:
    """The rewritten text, unless it balances worse. Of two readings, the right one balances."""
    rewritten, count = pattern.subn(new, text)
    return rewritten if count and abs(balance(rewritten)) <= abs(balance(text)) else text


def _escaped(symbol: str) -> str:
    return symbol.replace("(", code("(")).replace(")", code(")"))


def _breaks(found: re.Match[str]) -> str:
    return "\n" * found[0].count("\n")


def _without_raw_parentheses(text: str) -> str:
    """Escape the parentheses that are words or tags, as in `(-LRB- ()` and `(NN cell(s))`."""

    def leaf(found: re.Match[str]) -> str:
        tag, word = found.groups()
        is_word = is_tag(tag) if len(word) > 1 else category(tag) not in _EMPTY_NODES
        is_word &= tag not in "()" or tag == word
        return f"({_escaped(tag)} {_escaped(word)})" if is_word else found[0]

    if _PARENTHESIS_TAG.search(text):
        text = _PARENTHESIS_TAG.sub(lambda found: _escaped(found[0]), text)
    if _TAGGED_WORD.search(text, 0, _SAMPLED_CHARACTERS):
        text = _TAGGED_PARENTHESIS.sub(lambda found: _escaped(found[0]), text)
    # These tests are quick, and spare a plain treebank the patterns.
    patterns = [_RAW_IN_WORD] * bool(_JOINED_OPENING.search(text))
    if "()" in text or balance(text):
        patterns += [_RAW_LEAF, _RAW_AT_END]
    for pattern in patterns:
        if pattern.search(text):
            text = "".join(_if_balanced(tree, pattern, leaf) for tree in _TREE_START.split(text))
    return text


def _with_plain_leaves(text: str) -> str:
    """Rewrite `(NN (word))` and `(NN word (lemma w))`, in a file whose leaves are mostly so."""
    start = text.find("\n(") if text[:1] != "(" else 0
    sample = text[max(start, 0) :][:_SAMPLED_CHARACTERS]
    if "(lem" in sample.lower() or "(ORTHO " in sample:
        noted = [m for m in _NOTED_LEAF.finditer(sample) if m[0].count("(") > 1]
        noted = noted or [*_NOTE_BESIDE.finditer(sample)]
        if 5 * len(noted) >= len(_INNERMOST.findall(sample)) and re.search(r"\(\s*[A-Z]", sample):
            text = _NOTED_LEAF.sub(lambda m: _leaf(m, m[1], m[2] or m[3]), text)
            return _NOTE_BESIDE.sub(_breaks, text)
    wrapped = _WRAPPED_LEAF.findall(sample) if _LONE_WORD.search(sample) else []
    words = [word.strip() for tag, _, word, _ in wrapped if tag[0].isupper()]
    lone = [word for word in words if " " not in word and not word.isupper()]
    n_leaves = len(_INNERMOST.findall(sample)) if lone else 0
    if len(words) < 0.7 * n_leaves or 2 * len(lone) <= n_leaves or not any(map(_is_word, lone)):
        return text
    text = _WRAPPED_LEAF.sub(_unwrapped, text)
    return _WRAPPED_TRACE.sub(rf"({EMPTY_TAG} \1)", text)


def _is_word(symbol: str) -> bool:
    return any(map(str.isalpha, symbol))


def _leaf(found: re.Match[str], tag: str, word: str) -> str:
    """A leaf that takes the place of `found`. A word with spaces is one token."""
    is_plain = found[0].count("(") == 1
    return found[0] if is_plain else f"({tag} {code(' ').join(word.split())}{_breaks(found)})"


def _unwrapped(found: re.Match[str]) -> str:
    is_trace = category(found[1]) in PHRASE_LABELS and _WRAPPED_TRACE.fullmatch(f"({found[3]})")
    return found[0] if is_trace else _leaf(found, found[1], found[3])
