"""`word/TAG` or `word_TAG` text, with optional `[ chunk ]` or `[NP chunk ]` brackets.

A token may also be `word|TAG`, and a slash inside a word has a backslash before it. Penn's `.pos`
files, which give each chunk a line of its own, are read too.
"""

import re
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from reprlib import repr as brief

from grammar_torch.corpus.brackets import Bracket, in_preorder
from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.document import (
    Document,
    ForeignFormat,
    even_sample,
    sample_lines,
    share,
)
from grammar_torch.corpus.formats.text import COMMENT, header_length, skip_header
from grammar_torch.corpus.formats.tokens import split_fields
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tagsets import LIKE_A_TAG, is_tag
from grammar_torch.corpus.validation import Malformed

SEPARATORS = "/_|"
RULE = re.compile(r"\s*={4,}\s*$")
_LONE_CHUNK = re.compile(r"\s*\[[^\[\]]*\]\s*$")
_CHUNK_EDGE = re.compile(r"(^|\s)\[[^/_|]")
_CLOSER = r"""[^\s/]+[/_|](?:''|\)|-RRB-)(?!\S)"""
_CLOSERS = re.compile(rf"\s*(?:{_CLOSER}\s*)++")
_FULL_STOP = re.compile(rf"[/_|]\.(?:\s+{_CLOSER})*+\s*$")
_FIRST_WORD = re.compile(r"[\s\[]*[A-Z]\S*[/_|](?!NNP)")
_CLOSES_BRACKET = re.compile(r".\)$")
_OPENS_PHRASE = re.compile(r"\([A-Z]+")
_OTHER_SEPARATORS = "\\#^"


def read_tagged(document: Document) -> list[Sentence]:
    lines = list(document.filled_lines(skip_header(document)))
    is_joined = not document.are_cells and has_chunk_lines(document.evidence)
    separator = _separator(sample_lines(document.evidence)[:200])
    blocks = _join_lines(document, lines) if lines and is_joined else lines
    return document.parse(blocks, partial(_parse, separator))


def split_tag(token: str, separator: str = "/") -> tuple[str, str] | None:
    """The word and the tag. The last separator that is not escaped stands between them."""
    word, _, tag = token.rpartition(separator)
    if not (word and tag) or (word.endswith("\\") and len(word) > 1):
        return None
    return word.replace("\\/", "/"), tag


def tagged_formats(file: str, sample: list[str]) -> list[str]:
    """The readings of lines whose tokens mostly carry a tag; none if they do not."""
    lines = [line for line in sample if not RULE.match(line)]
    separator = _separator(even_sample(lines, 200), SEPARATORS + _OTHER_SEPARATORS)
    if not any(separator in line for line in lines):
        return []
    tokens = [
        token
        for line in lines
        for token in split_fields(line)
        if token != "]" and (token[0] != "[" or _holds_word(token, separator))
    ]
    pairs = [pair for token in tokens if (pair := split_tag(token, separator))]
    tags = [tag for _, tag in pairs]
    is_tree = share(lines, lambda line: line[0] == "(" and line[1:2] != separator) > 0.5
    is_tree |= any(map(_CLOSES_BRACKET.search, tags)) and any(
        word[0] == "(" and word.strip("()") for word, _ in pairs
    )
    is_tree |= any(map(_OPENS_PHRASE.fullmatch, tokens))
    if is_tree or len(tags) <= 0.7 * len(tokens) or share(tags, str.isdigit) >= 0.5:
        return []
    are_tags = share(tags, lambda tag: LIKE_A_TAG.fullmatch(tag) or is_tag(tag.upper())) > 0.7
    # In names such as OPEN_FILE, capitals set no tag apart from its word.
    if share(pairs, lambda pair: pair[0].isupper()) > 0.7 and share(tags, is_tag) < 0.3:
        are_tags = False
    has_more_fields = len(pairs) > 1 and all(split_tag(word, separator) for word, _ in pairs[:50])
    if separator != "/" and not are_tags:
        is_doubtful = separator in SEPARATORS and len(tags) == len(tokens) > len(lines)
        if not is_doubtful:
            return []
        if not has_more_fields:
            return ["tagged", "text"]
    if has_more_fields or separator not in SEPARATORS:
        raise ForeignFormat(
            f"{file} looks like words joined to annotation, as in {brief(tokens[0])}, in a layout "
            "that is not known. Write each token as word/TAG."
        )
    return ["tagged"]


def _holds_word(token: str, separator: str) -> bool:
    """`[the/DT` holds a word, but `[NP` and `[IN:GET_TIME` are labels."""
    pair = split_tag(token, separator)
    return "]" in token or (pair is not None and (separator == "/" or is_tag(pair[1])))


def _separator(lines: list[str], candidates: str = SEPARATORS) -> str:
    """The separator that most tokens hold; of those that tie, the one before familiar tags."""
    text = " ".join(lines)
    tokens = text.split()

    def merit(separator: str) -> tuple[int, int]:
        held = tokens if separator in text else ()
        tags = [pair[1] for token in held if (pair := split_tag(token, separator))]
        return len(tags), sum(map(is_tag, tags))

    return max(candidates, key=merit)


def has_chunk_lines(lines: list[str]) -> bool:
    """Penn's .pos files give each chunk a line of its own, so a line is not a sentence."""
    filled = [line for line in lines[header_length(lines, COMMENT) :] if line.strip()]
    if any(map(RULE.match, filled)):
        return True
    chunked = list(filter(_CHUNK_EDGE.search, filled))
    return share(chunked, _LONE_CHUNK.match) > 0.8 and len(chunked) < len(filled)


def ends_chunk_lines(line: str, following: str) -> bool:
    """Whether a sentence that has a line for each chunk surely ends between these two lines."""
    return bool(
        RULE.match(following) or (_FULL_STOP.search(line) and not _CLOSERS.match(following))
    )


def _join_lines(document: Document, lines: list[Block]) -> Iterator[Block]:
    """Sentences end at a rule of = signs, after a full stop and its quotes, or at a blank line.

    The Treebank also has blank lines within sentences. So in text with full stops, a blank line
    ends a sentence only if a capital follows that is not a name's.
    """
    stops = sum(bool(_FULL_STOP.search(text)) for _, text in lines)
    gaps = sum(after.line > before.line + 1 for before, after in pairwise(lines))
    has_stops = 2 * stops > gaps + 1
    starts, has_stopped = [0], False
    for at, (before, after) in enumerate(pairwise(lines), 1):
        has_stopped = bool(
            _FULL_STOP.search(before.text) or (has_stopped and _CLOSERS.fullmatch(before.text))
        )
        is_gap = after.line > before.line + 1
        if (
            RULE.match(before.text)
            or RULE.match(after.text)
            or (has_stopped and not _CLOSERS.match(after.text))
            or (is_gap and (not has_stops or _FIRST_WORD.match(after.text)))
        ):
            starts.append(at)
    for start, end in pairwise([*starts, len(lines)]):
        first, last = lines[start].line, lines[end - 1].line
        if not RULE.match(lines[start].text):
            yield Block(first, "\n".join(document.lines[first - 1 : last]))


def _parse(separator: str, text: str, source: str) -> list[Sentence]:
    words: list[str] = []
    tags: list[str] = []
    brackets: list[Bracket] = []
    unclosed: list[int] = []
    for offset, line in enumerate(text.split("\n")):
        for symbol in _symbols(line, separator):
            if pair := split_tag(symbol, separator):
                words.append(pair[0])
                tags.append(pair[1])
            elif symbol.startswith("["):
                unclosed.append(len(brackets))
                brackets.append(Bracket(len(words), 0, symbol[1:] or None))
            elif symbol != "]":
                raise Malformed(f"{brief(symbol)} has no {separator}TAG. Tag it", offset)
            elif unclosed:
                place = unclosed.pop()
                brackets[place] = brackets[place]._replace(end=len(words))
            else:
                raise Malformed("a ']' closes no chunk. Balance the square brackets", offset)
    if unclosed:
        raise Malformed("a '[' in this sentence is never closed. Balance the square brackets")
    filled = in_preorder(bracket for bracket in brackets if bracket.start < bracket.end)
    return [Sentence(tuple(words), tuple(tags), filled, source)]


def _symbols(line: str, separator: str) -> Iterator[str]:
    """The line's tokens, with the brackets of `[the/DT dog/NN]` set apart from them."""
    for token in split_fields(line):
        if "[" not in token and "]" not in token:
            yield token
            continue
        core = token.rstrip("]")
        closes = len(token) - len(core) if split_tag(core, separator) else 0
        token = token[: len(token) - closes]
        core = token.lstrip("[")
        opens = len(token) - len(core) if split_tag(core, separator) else 0
        yield from [*"[" * opens, token[opens:], *"]" * closes]
