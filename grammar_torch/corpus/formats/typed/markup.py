"""Tell the brackets that a person typed into prose from those that belong to its text.

Square brackets mark phrases if one in the file has a label such as NP, or if there is one around
several words for every other sentence. Even then, an unlabelled one stays text if it looks like a
citation or a note. Parentheses mark phrases only with a familiar label, and only on many lines.
"""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from grammar_torch.corpus.formats.document import share
from grammar_torch.corpus.formats.labels import is_familiar, is_sure_label, sure_labels
from grammar_torch.corpus.formats.prose import looks_untokenised
from grammar_torch.corpus.validation import Malformed

# An escaped bracket and a half-open interval are matched only to be passed over.
_SQUARE = re.compile(r"\\[\[\]]|\[[-\d., ]+\)|\([-\d., ]+,[\d. ]+\]|[\[\]]")
_ROUND = re.compile(r"[()]")
_HEAD = re.compile(r"([^\s\[\]()]+)(?:\s+(?=[^\s\])])|(?=\[))")
_LIKE_A_LABEL = re.compile(r"[A-Z][A-Z_:$?!-]*[A-Z?!]|[NVP]|Det|Nom|Aux|Adj|Adv|Prep|pp")
_NOTE = re.compile(
    r"(?i:sic|citation needed|emphasis \w+|\w+ (?:mine|omitted)|laughter|applause|inaudible)\W*$"
    r"|(?i:refs?\b|reviewed in|cf\.|e\.g\.|i\.e\.|see also)|[Ss]ee [A-Z\d]"
    r"|[A-Z]\w+: ?\w*\d|[A-Z]{2,},? [#\d][\W\d]*$"
    r"|(?:[A-Z][\w'’-]*,? |and |& |van |de )+(?:et al\b[\W\d]*(?:$|[a-z]?[;,)]|[a-z]$)"
    r"|\(?(?:19|20)\d\d[a-z]?(?:$|[;,:)]))"
)
_WORD = re.compile(r"(?<!\w)[^\W\d_]{2,}(?!\w)")
_PLAIN_WORD = re.compile(r"(?<!\w)[^\W\dA-Z_]{2,}(?!\w)")
_STOP = re.compile(r"\w{2}[\])]*[.?!][\"'”’)\]]*(?:\s+\W*[A-Z]|\s*$)", re.MULTILINE)
_JOINED_STOP = re.compile(r"[^\s.][.?!][\"'”’]*$")
_MARKUP = re.compile(r"[\[\]]|\([A-Z]+ |\)")
_LOOKED_AT = 200  # Characters of a bracket. Deep nesting would otherwise take quadratic time.


class Pair(NamedTuple):
    """Brackets at the indices `opener` and `closer` of a text. Their words begin at `start`."""

    opener: int
    start: int
    closer: int
    label: str | None
    is_phrase: bool


def square_pairs(text: str, words: Collection[str] = (), *, strict: bool = False) -> list[Pair]:
    """Each pair of square brackets, the inner first. `words` are capitals that are no labels.

    Raises:
        Malformed: If `strict`, and a bracket has no partner.
    """
    pairs: list[Pair] = []
    for opener, closer in _matched(text, _SQUARE, "[]", strict):
        head = _HEAD.match(text, opener + 1)
        is_note = _NOTE.match(_inside(text, opener, closer))  # As in `[WHO 2004]`.
        if head and _is_label(head[1], words) and (is_familiar(head[1]) or not is_note):
            pairs.append(Pair(opener, head.end(1), closer, head[1], True))
            continue
        holds_phrase = bool(pairs) and pairs[-1].opener > opener and pairs[-1].is_phrase
        is_phrase = holds_phrase or not _is_text(text, opener, closer)
        pairs.append(Pair(opener, opener + 1, closer, None, is_phrase))
    return pairs


def round_pairs(text: str) -> list[Pair]:
    """The parentheses that open with a familiar label. All others are text."""
    pairs = {
        opener: Pair(opener, head.end(1), closer, head[1], True)
        for opener, closer in _matched(text, _ROUND, "()", strict=False)
        if (head := _HEAD.match(text, opener + 1)) and is_familiar(head[1])
    }
    for found in re.finditer(r"\(([A-Z]+)\s", text):
        if found.start() not in pairs and is_sure_label(found[1]):
            problem = f"({found[1]} has no closing ')' in its paragraph. Balance the parentheses"
            raise Malformed(problem, text.count("\n", 0, found.start()))
    return list(pairs.values())


def has_sure_label(text: str) -> bool:
    return any(map(is_sure_label, re.findall(r"(?<![\w\\])\[([\w=-]+)[\s\[]+[^\s\]\d]", text)))


def wordy_pairs(text: str) -> list[Pair]:
    """The square brackets around several words that do not look like a citation."""
    phrases = (pair for pair in square_pairs(text) if pair.is_phrase)
    return [pair for pair in phrases if len(_inside(text, pair.opener, pair.closer).split()) > 1]


def has_many_phrases(text: str) -> bool:
    """Whether there is a bracket around several ordinary words for every other sentence."""
    count = sum(
        bool(pair.label or _PLAIN_WORD.search(_inside(text, pair.opener, pair.closer)))
        for pair in wordy_pairs(text)
    )
    return 2 * count >= (len(_STOP.findall(text)) or text.count("\n") + 1)


def has_round_phrases(sample: list[str]) -> bool:
    """Whether labelled parentheses stand among loose words, on many lines."""
    is_inline = share(sample, lambda line: line[0] != "(" or line[-1] != ")") >= 0.5
    are_trees = sum(line.count("(") != line.count(")") for line in sample) > 0.3 * len(sample)
    return is_inline and not are_trees and share(sample, sure_labels) >= 0.3


def is_untokenised(sample: list[str]) -> bool:
    """Whether punctuation is joined to the words, once the brackets are taken away."""
    plain = [_MARKUP.sub("", line) for line in sample]
    return looks_untokenised(plain) or share(plain, _JOINED_STOP.search) >= 0.2


def is_balanced(text: str) -> bool:
    edges = _SQUARE.findall(text)
    return edges.count("[") == edges.count("]")


def _matched(
    text: str, edges: re.Pattern[str], kind: str, strict: bool
) -> Iterator[tuple[int, int]]:
    unclosed, stray = [], []
    for found in edges.finditer(text):
        if found[0] == kind[0]:
            unclosed.append(found.start())
        elif found[0] == kind[1] and unclosed:
            yield unclosed.pop(), found.start()
        elif found[0] == kind[1]:
            stray.append(found.start())
    if strict and (lone := stray + unclosed):
        raise Malformed(
            f"a '{text[lone[0]]}' has no partner in its paragraph. Balance the square brackets, "
            "put a backslash before one that is text, or give --format text if all are",
            text.count("\n", 0, lone[0]),
        )


def _is_label(head: str, words: Collection[str]) -> bool:
    if is_sure_label(head) or head in ("np", "vp"):
        return True
    return head not in words and bool(
        head == "S" or is_familiar(head) or _LIKE_A_LABEL.fullmatch(head)
    )


def _is_text(text: str, opener: int, closer: int) -> bool:
    """As are `[4]`, `[sic]`, `[Smith et al.]`, `[3H]thymidine`, `x[i]` and the links of a wiki."""
    before, after = text[opener - 1 : opener], text[closer + 1 : closer + 2]
    inside = _inside(text, opener, closer)
    is_joined = before.isalnum() or after.isalnum() or after == "(" or before + after == "[]"
    return is_joined or not _WORD.search(inside) or bool(_NOTE.match(inside)) or inside[0] == "["


def _inside(text: str, opener: int, closer: int) -> str:
    return " ".join(text[opener + 1 : min(closer, opener + _LOOKED_AT)].split())
