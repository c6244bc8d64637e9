"""Prose as people type it, cut into sentences and Penn tokens by NLTK's rules.

NLTK's trained sentence model is a download, so its splitter gets a list of abbreviations instead.
"""

import re
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any

from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.document import Document, even_sample, share
from grammar_torch.corpus.sentence import Sentence

_ABBREVIATIONS = frozenset(
    """mr mrs ms messrs dr prof rev fr sr jr st mt gen col maj capt lt sgt adm gov sen rep pres hon
    inc ltd co corp bros dept univ assn ave blvd rd ft jan feb apr aug sep sept oct nov dec
    vs etc al cf viz approx ca eq eqs vol vols pp ch sec e.g i.e a.m p.m u.s u.s.a u.k u.n d.c
    ph.d m.d b.a m.a a.d b.c n.y l.a calif fla""".split()  # noqa: SIM905
)
# After an abbreviation, these words open a new sentence.
_OPENERS = frozenset(
    """the a an he she it we they you i this that these those there but however then in on at
    his her its our their my when what who why how if so yet nobody""".split()  # noqa: SIM905
)
_CLOSERS = "\"'”’»)\\]"
_STOP = re.compile(rf"[.?!…][{_CLOSERS}]*$")
_INNER_STOP = re.compile(rf"[^\W\d_]{{2}}[.?!][{_CLOSERS}]* +\W?[A-Z]")
_QUOTED_STOP = re.compile(rf"[.?!]( ?[{_CLOSERS}])+$|\.\.\.$")
# Words that are abbreviations only before a number, and runs of initials.
_SHORTENED = re.compile(r"(?i:\b(nos?|figs?|p|art|mar|jun|jul))\.$")
_TITLE = re.compile(r"\b(Mrs?|Ms|Prof|Dr|vs|e\.g|i\.e|cf)\.$")
_INITIALS = re.compile(r"(?<![\w.])([^\W\d_]\.){2,}$")
_ADDRESS = re.compile(r"(?:\b(?:https?://|www\.)|(?<![\w.+-])[\w.+-]+@(?=\w+\.))[^\s<>\"”]*[\w/]")
_OPENING_QUOTE = re.compile(r"(?<![^\s(\"“])'(?!(?i:s|re|ve|ll|d|m|em|tis|n)\b)(?=[^\W\d_])")
_SPELLINGS = str.maketrans(
    {"’": "'", "‘": " ` ", "…": "...", "—": " -- ", "\u00ad": "", "\u200b": "", "„": "“"}
)
_QUOTES = {"“": "``", "«": "``", "”": "''", "»": "''"}
_STAND_IN = "\ue000"
_UNTOKENISED = re.compile(
    rf"[^\W\d_][,;?!][{_CLOSERS}]*(?!\S)|(?<![\w.])[^\W\d_]*[a-z]{{2}}\.[{_CLOSERS}]*$"
    r"|[a-z]{4}\. +[A-Z]|\wn['’]t\b|(?<!\S)[\"“][^\W\d_]"
)


def read_prose(document: Document, first: int) -> list[Sentence]:
    """The sentences from line index `first` on."""
    passages = document.filled_lines(first) if document.are_cells else _passages(document, first)
    return document.parse((s for passage in passages for s in _sentences(passage)), _parse)


def looks_untokenised(sample: list[str]) -> bool:
    """Whether many lines have punctuation joined to their words."""
    return share(even_sample(sample, 200), _UNTOKENISED.search) >= 0.2


def ends_sentence(line: str) -> bool:
    """Whether no later line could go on with this one's sentence."""
    last = line.split()[-1] if line.strip() else "."
    return bool(_STOP.search(last)) and not (_is_abbreviation(last) or _SHORTENED.search(last))


def _is_abbreviation(word: str) -> bool:
    is_known = word.endswith(".") and word[:-1].lower() in _ABBREVIATIONS
    return is_known or bool(_INITIALS.search(word) or re.fullmatch(r"[A-HJ-Z]\.", word))


def _passages(document: Document, first: int) -> Iterator[Block]:
    """The runs of lines that are wrapped. A heading or an item of a list stands alone."""
    for number, text in document.paragraphs(first):
        lines = [line.strip() for line in text.split("\n")]
        width = max(map(len, lines))
        is_list = len(lines) > 2 and all(line[0].isupper() for line in lines)
        is_prose = _STOP.search(lines[-1]) or lines[-1][-1] == ":" or _INNER_STOP.search(text)
        is_wrapped = (is_prose or share(lines, _STOP.search) > 0.1) and not is_list
        starts = [
            at
            for at, (line, following) in enumerate(pairwise(lines), 1)
            if not is_wrapped or _stops_short(line, following, width)
        ]
        for start, end in pairwise([0, *starts, len(lines)]):
            yield Block(number + start, "\n".join(lines[start:end]))


def _stops_short(line: str, following: str, width: int) -> bool:
    if following[:2] in ("- ", "* ", "• "):
        return True
    last = line.split()[-1]
    is_open = last[-1] in ",;" or _is_abbreviation(last)
    has_room = len(line) + len(following.split()[0]) < 0.6 * width
    return following[0].isupper() and line[0].isupper() and has_room and not is_open


def _sentences(passage: Block) -> Iterator[Block]:
    # The splitter knows only straight quotes. These stand in for the others, place for place.
    text = passage.text
    plain = re.sub("[“”«»]", '"', re.sub(r"[‘’]", "'", re.sub(r"\s", " ", text)))
    spans: list[list[int]] = []
    for start, end in _splitter().span_tokenize(plain):
        if spans and _goes_on(plain[max(spans[-1][1] - 20, 0) : spans[-1][1]], plain[start]):
            spans[-1][1] = end
        else:
            spans.append([start, end])
    line, counted = passage.line, 0
    for start, end in spans:
        line, counted = line + text.count("\n", counted, start), start
        yield Block(line, text[start:end])


def _goes_on(ending: str, next_character: str) -> bool:
    """As after `"Who?"` in `"Who?" he asked`, and after `No.` in `No. 5`."""
    if _TITLE.search(ending):
        return True
    if next_character.isdigit():
        return bool(_SHORTENED.search(ending))
    is_unfinished = bool(_QUOTED_STOP.search(ending) or _INITIALS.search(ending))
    return next_character in ",;:" or (next_character.islower() and is_unfinished)


def _parse(text: str, source: str) -> list[Sentence]:
    text = re.sub(r"(?<=\w-)\n", "", text).replace(_STAND_IN, "")
    addresses = iter(_ADDRESS.findall(text))
    text = _ADDRESS.sub(_STAND_IN, " ".join(text.split())).translate(_SPELLINGS)
    # NLTK takes '' after a space for an opening quote, and leaves a stop before a curly one.
    text = _OPENING_QUOTE.sub("` ", text).replace("''", "”")
    text = re.sub(r"(?<=[^.\s])\.(?=[\s\"'”»)\]]*$)", " .", text)
    tokens = [
        _QUOTES.get(token) or re.sub(_STAND_IN, lambda _: next(addresses), token)
        for token in _tokeniser().tokenize(text)
    ]
    # A treebank keeps the stop of an abbreviation that ends a sentence, and adds another.
    if tokens[-1:] == ["."] and len(tokens) > 1 and _is_abbreviation(f"{tokens[-2]}."):
        tokens[-2] += "." * (len(tokens[-2]) > 1)
    return [Sentence(tuple(tokens), source=source)]


@cache
def _splitter() -> Any:
    from nltk.tokenize.punkt import PunktParameters, PunktSentenceTokenizer

    parameters = PunktParameters()
    parameters.abbrev_types, parameters.sent_starters = set(_ABBREVIATIONS), set(_OPENERS)
    return PunktSentenceTokenizer(parameters)


@cache
def _tokeniser() -> Any:
    from nltk.tokenize import NLTKWordTokenizer

    return NLTKWordTokenizer()
