"""Tell a bracket's label from its first word, where a person has labelled only some brackets."""

import re
from collections import Counter
from collections.abc import Callable, Iterable

from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.tagsets import PHRASE_LABELS, category, is_tag

# Unlike S, IP and AP, these are seldom the first word of a phrase.
_SURE_LABEL = re.compile(
    r"(NP|VP|PP|ADJP|ADVP|AdjP|AdvP|SBAR|PER|PERSON|LOC|LOCATION|ORG|GPE|MISC)([-=][\w=-]+)?"
)
_LIKELY_LABEL = re.compile(
    r"(?!I$)[^a-z]*|.+[A-Z'’_:.\d].*|Det|Nom|Aux|Adj|Adv|Prep|Pro|Noun|Verb|Comp|Conj|det|[nvp]p?"
)
_FUNCTION_WORD = re.compile(r"(?i)the|an|of|his|her|its|my|our|their|this|that|with|is|was")
_X_BAR = re.compile(r"[A-Z](['’]|-?bar)|TP")
_HEAD = re.compile(r"\(\s*([^\s()]++)(?=\s*[^\s)])")
_SYMBOL = re.compile(r"[^\s()]+")


def sure_labels(text: str, is_label: Callable[[str], object] = _SURE_LABEL.fullmatch) -> float:
    """The share of the round brackets in `text` that surely open with a label, and not a token."""
    heads = Counter(_HEAD.findall(text))
    if not (sure := set(filter(is_label, heads))):
        return 0.0
    tokens = _tokens(text)
    if _are_capitals(tokens):
        return 0.0
    return sum(heads[label] for label in sure - tokens.keys()) / heads.total()


def first_words(document: Document, text: str) -> frozenset[str]:
    """The symbols that open round brackets in `text`, and are words. Any is reported."""
    heads = Counter(_HEAD.findall(text))
    words = {head for head in heads if not (_LIKELY_LABEL.fullmatch(head) or is_tag(head))}
    if not words or not any(map(is_familiar, heads)):
        return frozenset()
    tokens = _tokens(text)
    if 2 * sum(heads[word] for word in words) >= heads.total():
        words = {head for head in heads if not is_familiar(head) or head in tokens}
    elif _are_rooted(text) and not any(map(_FUNCTION_WORD.fullmatch, words)):
        words &= tokens.keys()  # Whole trees may have labels of any spelling.
    if words:
        labels = listed_symbols(heads.keys() - words)
        document.remark_on_file(f"Only some brackets have labels, which were taken to be {labels}")
    return frozenset(words)


def remark_on_capitals(document: Document, text: str) -> None:
    """Report capitals that only ever open a bracket, where brackets are read without labels."""
    heads = {head for head in _HEAD.findall(text) if len(head) > 1 and head.isupper()}
    tokens = _tokens(text) if heads else Counter()
    if (doubtful := heads - tokens.keys()) and not _are_capitals(tokens):
        document.remark_on_file(
            f"Read {listed_symbols(doubtful)} as words, although they may be labels"
        )


def is_sure_label(head: str) -> bool:
    return bool(_SURE_LABEL.fullmatch(head))


def is_familiar(label: str) -> bool:
    return (
        bool(_SURE_LABEL.fullmatch(label) or _X_BAR.fullmatch(label))
        or category(label) in PHRASE_LABELS
    )


def listed_symbols(symbols: Iterable[str]) -> str:
    return ", ".join(sorted(symbols)[:8]).replace("{", "{{").replace("}", "}}")


def _are_capitals(tokens: Counter[str]) -> bool:
    return 2 * sum(count for token, count in tokens.items() if token.isupper()) > tokens.total()


def _are_rooted(text: str) -> bool:
    return bool(re.match(r"\s*\(\s*(\(\s*)?(S|ROOT|TOP|[CIT]P)\b", text))


def _tokens(text: str) -> Counter[str]:
    return Counter(_SYMBOL.findall(_HEAD.sub(" ", text)))
