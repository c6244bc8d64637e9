"""Prose as people type it, cut into sentences and Penn tokens by NLTK's rules.

NLTK's trained sentence model is a download, so its splitter gets a list of abbreviations instead.

A short heading stands alone. So does each line of a paragraph that has no full stops, or that looks
like a transcript. Parentheses stay `(` and `)`, and `R&D` stays whole. A quote opens or closes
according to the spaces beside it.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise
from typing import Any

from grammar_torch.corpus.extras import PerToken
from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.document import Document, even_sample, share
from grammar_torch.corpus.origins import Origin, origins, typed_word_of, with_origins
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
    his her its our their my when what who why how if so yet nobody and we're it's let's no
    where do did is are was can after now""".split()  # noqa: SIM905
)
# A sentence that a careless hand starts in lower case mostly starts with one of these.
_SUBJECTS = frozenset({"he", "she", "it", "we", "they", "you", "i", "there", "the", "a", "then"})
# A capital after one of these is a numeral or a name, and no initial.
_NUMBERED = frozenset("War Act Part Phase Type Class Chapter Book Volume Appendix Plan".split())  # noqa: SIM905
# No sentence ends as these do.
_OPEN_END = re.compile(r"(?:[,;]|\w-|(?<!\S)(?:the|an?|and|or|of|my|their|its))$")
# These are abbreviations if no capital follows. Several are words too.
_SHORT = re.compile(
    r"\b(?:Mass|Miss|Ill|Ind|Wash|Ore|Pa|Va|Ga|Md|Mo|Ky|Vt|La|Del|Neb|Nev|Kan|Ark|Ala|Tex"
    r"|Ariz|Colo|Conn|Mich|Minn|Mont|Okla|Tenn|Wis|Wyo"
    r"|Mon|Tues?|Wed|Thu(?:rs)?|Fri|Sat|Sun|mins?|max|hrs?|lbs?|oz|wt|tsp|tbsp|yrs?|resp|spp?)\.$"
)
_CLOSERS = "\"'”’»«“‘›‹)\\]"
_STOP = re.compile(rf"[.?!…][{_CLOSERS}]*$")
_INNER_STOP = re.compile(rf"[^\W\d_]{{2}}[.?!][{_CLOSERS}]* +\W?[A-Z]")
_QUOTED_STOP = re.compile(rf"[.?!]( ?[{_CLOSERS}])+$|\.\.\.$")
# Words that are abbreviations only before a number, and runs of initials.
_SHORTENED = re.compile(r"(?i:\b(nos?|figs?|p|art|mar|jun|jul))\.$")
_TITLE = re.compile(r"\b(Mrs?|Ms|Prof|Dr|vs|e\.g|i\.e|cf)\.$")
_INITIALS = re.compile(r"(?<![\w.])([^\W\d_]\.){2,}$")
# NLTK would cut up addresses, and names such as R&D.
_UNCUT = re.compile(
    r"(?:\b(?:https?://|www\.)|(?<![\w.+-])[\w.+-]+@(?=\w+\.))[^\s<>\"”]*[\w/]|(?<=\w)&(?=\w)"
)
_LETTER_STOP = re.compile(r"(?<!\S)(\S++) +([A-Z])\.(?=\"? +\"?([A-Z][\w']*+)(?!\.))")
_QUOTE = re.compile("[“”„«»‘‚‹›]")
_OPENING_QUOTE = re.compile(r"(?<![^\s(\"“])'(?!(?i:s|re|ve|ll|d|m|em|tis|n)\b)(?=[^\W\d_])")
_SPELLINGS = str.maketrans(
    {"’": "'", "‘": " ` ", "…": "...", "—": " -- ", "\u00ad": "", "\u200b": ""}
)
_QUOTES = {"“": "``", "”": "''"}
_NARROWEST = 35  # Nobody wraps text to fewer columns.
_STAND_IN = "\ue000"
_BREAK_AT_HYPHEN = re.compile(r"(?<=\w-)\n")
_UNTOKENISED = re.compile(
    rf"[^\W\d_][,;?!][{_CLOSERS}]*(?!\S)|(?<![\w.])[^\W\d_]*[a-z]{{2}}\.[{_CLOSERS}]*$"
    r"|[a-z]{4}\. +[A-Z]|\wn['’]t\b|(?<!\S)[\"“][^\W\d_]"
)


def read_prose(document: Document, first: int) -> list[Sentence]:
    """The sentences from line index `first` on."""
    if not document.options.keep_origins:
        return document.parse(sentence_blocks(document, first), parse_sentence)
    found = []
    for passage in _passages(document, first):
        sentences = document.parse(_sentences(passage), parse_sentence)
        found += with_typed_origins(sentences, passage.text)
    return found


def sentence_blocks(document: Document, first: int = 0) -> Iterator[Block]:
    """The text of each sentence from line index `first` on."""
    return (block for passage in _passages(document, first) for block in _sentences(passage))


def with_typed_origins(sentences: list[Sentence], text: str) -> list[Sentence]:
    """Give each token of the `sentences` that were cut from `text` its `Origin`."""
    typed = _BREAK_AT_HYPHEN.sub("", text).split()
    return [
        with_origins(sentence, [Origin(at + 1, typed[at], sentence.source) for at in indices])
        for sentence, indices in _with_typed_words(sentences, typed)
    ]


def tokenised(rows: Sentence) -> Iterator[Sentence]:
    """Cut a run of typed words into sentences and tokens, which keep their word's extras."""
    rows = with_origins(rows, typed := origins(rows))
    blocks = _sentences(Block(0, " ".join(rows.words)))
    sentences = [s for block in blocks for s in parse_sentence(block.text, "") if s.words]
    for sentence, indices in _with_typed_words(sentences, rows.words):
        extras = {
            name: PerToken([value[at] for at in indices]) if isinstance(value, PerToken) else value
            for name, value in rows.extras.items()
        }
        yield replace(sentence, source=typed[indices[0]].source, extras=extras)


def _with_typed_words(
    sentences: list[Sentence], typed: Sequence[str]
) -> Iterator[tuple[Sentence, list[int]]]:
    """Pair each sentence of a passage with the index in `typed` of each of its tokens."""
    indices = iter(typed_word_of([token for each in sentences for token in each.words], typed))
    return ((sentence, list(islice(indices, len(sentence)))) for sentence in sentences)


def looks_untokenised(sample: list[str]) -> bool:
    """Whether many lines have punctuation joined to their words."""
    return share(even_sample(sample, 200), _UNTOKENISED.search) >= 0.2


def ends_sentence(line: str) -> bool:
    """Whether no later line could go on with this one's sentence."""
    last = line.split()[-1] if line.strip() else "."
    may_go_on = _is_abbreviation(last) or _SHORTENED.search(last) or _SHORT.search(last)
    return bool(_STOP.search(last)) and not may_go_on


def _is_abbreviation(word: str) -> bool:
    is_known = word.endswith(".") and word[:-1].lower() in _ABBREVIATIONS
    return is_known or bool(_INITIALS.search(word) or re.fullmatch(r"[A-HJ-Z]\.", word))


def _passages(document: Document, first: int) -> Iterator[Block]:
    """The runs of lines that are wrapped. A heading or an item of a list stands alone."""
    if document.are_cells:
        yield from document.filled_lines(first)
        return
    for number, text in document.paragraphs(first):
        lines = [line.strip() for line in text.split("\n")]
        width = max(map(len, lines))
        is_prose = _STOP.search(lines[-1]) or lines[-1][-1] == ":" or _INNER_STOP.search(text)
        has_stops = is_prose or share(lines, _STOP.search) > 0.1
        is_wrapped = has_stops and _is_wrapped(lines, width)
        starts = [
            at
            for at, (line, following) in enumerate(pairwise(lines), 1)
            if _stops_short(line, following, width)
            or not (is_wrapped or (has_stops and _is_open(line)))
        ]
        for start, end in pairwise([0, *starts, len(lines)]):
            yield Block(number + start, "\n".join(lines[start:end]))


def _is_wrapped(lines: list[str], width: int) -> bool:
    """Whether a paragraph is prose, and not a line for each utterance, of which some have stops."""
    has_inner_stop = any(map(_INNER_STOP.search, lines))
    if len(lines) > 2 and all(line[0].isupper() for line in lines):
        return False
    breaks = [pair for pair in pairwise(lines) if not _STOP.search(pair[0])]
    fullness = share(breaks, lambda pair: len(pair[0]) + len(pair[1].split()[0]) >= 0.8 * width)
    has_full_stop = any(line.rstrip(_CLOSERS).endswith(".") for line in lines)
    is_wide = width >= _NARROWEST and (has_full_stop or lines[0][0].isupper())
    if fullness >= 0.7 and (has_inner_stop or is_wide):
        return True
    openings = [after for line, after in pairwise([".", *lines]) if ends_sentence(line)]
    is_cased = not any(line[0].islower() for line in openings)
    is_closed = bool(_STOP.search(lines[-1])) or lines[-1][-1] == ":"
    is_telling = has_full_stop or has_inner_stop or lines[-1][-1] == ":"
    return (is_cased and is_closed and is_telling) or (has_inner_stop and len(lines) < 4)


def _is_open(line: str) -> bool:
    last = line.split()[-1]
    return bool(_OPEN_END.search(last) or _SHORT.search(last)) or _is_abbreviation(last)


def _stops_short(line: str, following: str, width: int) -> bool:
    if following[:2] in ("- ", "* ", "• "):
        return True
    word = following.split()[0]
    has_room = line[0].isupper() and len(line) + len(word) < 0.6 * width
    opens = word.lower() in _OPENERS and word.istitle() and len(word) > 1 and line[-1].islower()
    return word[0].isupper() and (has_room or (opens and width < _NARROWEST)) and not _is_open(line)


def _sentences(passage: Block) -> Iterator[Block]:
    text = _QUOTE.sub(_english_quote, passage.text)
    # The splitter knows only straight quotes. These stand in for the others, place for place.
    plain = re.sub("[“”]", '"', re.sub(r"[‘’]", "'", re.sub(r"\s", " ", text)))
    spans: list[list[int]] = []
    for first, end in _spans(plain):
        start = first
        if spans and text[start] == "”":  # French puts a space before a closing quote.
            spans[-1][1] = start + 1
            start = end - len(plain[start + 1 : end].lstrip())
        if start == end:
            continue
        if spans and _goes_on(plain, spans[-1][0], spans[-1][1], plain[start : start + 30]):
            spans[-1][1] = end
        else:
            spans.append([start, end])
    line, counted = passage.line, 0
    for start, end in spans:
        line, counted = line + text.count("\n", counted, start), start
        yield Block(line, text[start:end])


def _english_quote(found: re.Match[str]) -> str:
    """Languages point their quotes different ways, so the spaces tell which end a quote is."""
    text, at, quote = found.string, found.start(), found[0]
    before, after = text[at - 1 : at] or " ", text[at + 1 : at + 2] or " "
    may_open = before.isspace() or before in "([—"
    if may_open and after.isalnum():
        opens = True
    elif not may_open and (after.isspace() or after in ".,;:!?)]"):
        opens = False
    else:
        opens = quote in "“„«‘‚‹"
    if quote in "‘‚‹›":
        return quote if quote == "‚" and not opens else "‘" if opens else "’"
    return "“" if opens else "”"


def _spans(text: str) -> Iterator[tuple[int, int]]:
    """The splitter's sentences, cut again where it took the last word for an initial."""
    for first, end in _splitter().span_tokenize(text):
        start = first
        for found in _LETTER_STOP.finditer(text, first, end):
            before, letter, after = found.groups()
            if (
                after.lower() in _OPENERS
                or (letter == "I" and before.islower())
                or before in _NUMBERED
            ):
                stop = found.end() + (text[found.end()] == '"')
                yield start, stop
                start = end - len(text[stop:end].lstrip())
        yield start, end


def _goes_on(text: str, start: int, end: int, following: str) -> bool:
    """As after `"Who?"` in `"Who?" he asked`, after `No.` in `No. 5`, and after `20 min.`."""
    ending = text[max(end - 20, start) : end]
    if _TITLE.search(ending) or (
        _SHORT.search(ending) and not following.lstrip('"(')[:1].isupper()
    ):
        return True
    if following[0].isdigit():
        return bool(_SHORTENED.search(ending))
    is_unfinished = bool(_QUOTED_STOP.search(ending) or _INITIALS.search(ending))
    # Where sentences start with capitals, a stop before a plain word ends an abbreviation.
    word = following.split()[0]
    is_plain = word.rstrip(",.;").isalpha() and word.islower() and word not in _SUBJECTS
    is_short = bool(re.search(r"\b(?:[^\W\d]{1,5}|[A-Z]\w+)\.$", ending))
    is_unfinished |= is_plain and is_short and text[start : start + 5].lstrip('"(')[:1].isupper()
    return following[0] in ",;:" or (following[0].islower() and is_unfinished)


def parse_sentence(text: str, source: str) -> list[Sentence]:
    text = _BREAK_AT_HYPHEN.sub("", text).replace(_STAND_IN, "")
    uncut = iter(_UNCUT.findall(text))
    text = _UNCUT.sub(_STAND_IN, " ".join(text.split())).translate(_SPELLINGS)
    # NLTK takes '' after a space for an opening quote, and leaves a stop before a curly one.
    text = _OPENING_QUOTE.sub("` ", text).replace("''", "”")
    text = re.sub(r"(?<=[^.\s])\.(?=[\s\"'”»)\]]*$)", " .", text)
    tokens = [
        _QUOTES.get(token) or re.sub(_STAND_IN, lambda _: next(uncut), token)
        for token in _tokeniser().tokenize(text)
    ]
    # A treebank keeps the stop of an abbreviation that ends a sentence, and adds another.
    last = f"{tokens[-2]}." if tokens[-1:] == ["."] and len(tokens) > 1 else ""
    is_state = tokens[-3:-2] == [","] and last.istitle() and _SHORT.fullmatch(last)
    if is_state or _is_abbreviation(last):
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
