"""CHAT, the transcripts of CHILDES and TalkBank. Each utterance is a sentence of what was meant.

Headers, dependent tiers, codes, pauses, fillers and retraced words are not text.

`gonna [: going to]` and `(be)cause` give their full forms, and `doggie@c` and `no::` lose their
marks. `xxx`, `yyy` and `www` stay as tokens, with a warning.
"""

import re
from collections.abc import Iterator
from functools import partial
from reprlib import repr as brief

from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.document import Document, share
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed

HEADER = re.compile(r"@(UTF8|Begin)\s*$|@(Participants|Languages|ID|PID|Font|Window):\s")
_TIER = re.compile(r"\*([^\s:*]{1,12}):(\s|$)|%\w{3,12}:\s")
_USUAL_SPEAKER = re.compile(r"\*[A-Z](?:[A-Z0-9]{2,3}:\t|[A-Z0-9]{2}\d?:\s)")
_TIME = re.compile("\x15[^\x15]*\x15|[•·]?(?<![^\\s•·])\\d+_\\d+[•·]?\\s*$")
_FINISHED = re.compile("[.?!\x15]\\s*$")
_SYMBOL = re.compile(r"\[[^\[\]]*\]|\+<|[<>]|[^\s<>\[\]]+|\S")
_RETRACING = re.compile(r"\[(/[/?-]*|e)\]")
_REPLACEMENT = re.compile(r"\[::? (.*)\]")
_TERMINATOR = re.compile(r'\+[./!?"]*([.?!])')
_UNSPOKEN = re.compile(r"[&+].*|0(?!\d).*|#.*|\([\d:.]+\)")
_FINAL_MARKS = re.compile(r"(.*[^,.?!;])([,.?!;])")
# Letters left unsaid are in parentheses. The rest mark form, length, pitch, overlap and so on.
_WITHIN_WORD = re.compile(r"[@$].*|↫[^↫]*↫|(?<=[^\W\d]):+|[()^ˈˌ↑↓→↗↘⇗⇘⌈⌉⌊⌋°∆∇≈≋≠∙⁎⁇☺“”]")
_UNHEARD = frozenset({"xxx", "yyy", "www", "xx", "yy"})


def read_chat(document: Document) -> list[Sentence]:
    return document.parse(_tiers(document.lines), partial(_parse, document))


def is_chat(top: list[str]) -> bool:
    """Whether the file opens with CHAT's headers, or is an excerpt that has only its tiers."""
    if HEADER.match(top[0]):
        return len(top) == 1 or top[1][0] in "@*"
    if top[0][0] not in "@*":
        return False
    has_speakers = any(map(_USUAL_SPEAKER.match, top))
    return has_speakers and share(top, lambda line: line[0] == "@" or _TIER.match(line)) >= 0.5


def n_complete_lines(document: Document) -> int:
    """An utterance may go on in the next line, until its terminator or another tier has come."""
    lines = document.lines
    last = next((at for at in reversed(range(len(lines))) if lines[at][:1].strip()), None)
    is_open = last is not None and lines[last][0] == "*" and not _FINISHED.search(lines[-1])
    end = last if last is not None and is_open else len(lines)
    # The headers stay until an utterance has come, since they tell the format.
    return end if document.context or any(line[:1] == "*" for line in lines[:end]) else 0


def _tiers(lines: list[str]) -> Iterator[Block]:
    """Each line that is no header or dependent tier, with the indented lines that continue it."""
    starts = [at for at, line in enumerate(lines) if line[:1].strip() or _TIER.match(line.lstrip())]
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=False):
        if lines[start].lstrip()[0] not in "@%#":
            yield Block(start + 1, " ".join(lines[start:end]).strip())


def _parse(document: Document, text: str, source: str) -> list[Sentence]:
    if not (tier := _TIER.match(text)):
        raise Malformed(f"{brief(text)} is in no tier. Indent it if it continues the line above")
    words = [word for symbol in _meant(text[tier.end() :]) for word in _words(symbol)]
    if not any(character.isalnum() for word in words for character in word):
        words = []
    if _UNHEARD.intersection(words):
        kind = "Kept xxx, yyy or www as a word in {} utterance(s) that were not transcribed in full"
        document.remarks.add(kind, source)
    return [Sentence(tuple(words), source=source, extras={"speaker": tier[1]})]


def _meant(utterance: str) -> list[str]:
    """The symbols without the codes. A code applies to the last word, or to the last <group>."""
    symbols: list[str] = []
    groups: list[int] = []
    scope = 0
    for symbol in _SYMBOL.findall(_TIME.sub(" ", utterance)):
        if symbol == "<":
            groups.append(len(symbols))
        elif symbol == ">" and groups:
            scope = groups.pop()
        elif symbol in ("[", "]", ">"):
            raise Malformed(f"a {symbol!r} in this utterance has no partner. Mend the line")
        elif _RETRACING.fullmatch(symbol):
            del symbols[scope:]
        elif replacement := _REPLACEMENT.fullmatch(symbol):
            symbols[scope:] = replacement[1].split()
        elif symbol[0] != "[":
            scope = len(symbols)
            symbols.append(symbol)
    return symbols


def _words(symbol: str) -> list[str]:
    if terminator := _TERMINATOR.fullmatch(symbol):
        return [terminator[1]]
    if symbol in ("„", "‡"):
        return [","]
    if _UNSPOKEN.fullmatch(symbol):
        return []
    parts = joined.groups() if (joined := _FINAL_MARKS.fullmatch(symbol)) else (symbol,)
    words = (_WITHIN_WORD.sub("", part) for part in parts)
    return [word for word in words if word and not _UNSPOKEN.fullmatch(word)]
