"""Split lines into tokens, and escape the tokens that a format could not otherwise hold.

Within a longer token, parentheses are the customary -LRB- and -RRB-. Alone, those two are tokens
in their own right (they are Penn tags). So a lone parenthesis is a \\uXXXX escape like the rest,
except in a Penn tree. Other tools expect the name there, and two spaces before it mark it for us.

A no-break or thin space inside a token is part of it. On a line that has no ordinary space,
no-break spaces separate the tokens, except between digits.
"""

import re
from functools import lru_cache

from grammar_torch.corpus.tagsets import PARENTHESIS_NAMES

_GAP = re.compile(r"[ \t\n\f\v]+")
_WIDE_GAP = re.compile(r"[\xa0\u202f\u3000](?!(?<=\d.)\d)")
_KEEPS_GAPS = re.compile(r"^\{|[ \t]")
_CODE = re.compile(r"\\u([0-9a-f]{4})")
_NEEDS_CODE = re.compile(r"[\s\x00\x1a\ufeff]|\\(?=u[0-9a-f]{4}|$)")
_PARENTHESES = {name: parenthesis for parenthesis, name in PARENTHESIS_NAMES.items()}
_NAMED_PARENTHESIS = re.compile("-[LR]RB-")
_MARKED_NAME = re.compile(r"(?<!\s)  (-[LR]RB-)(?!\S)")
_LOOKS_NAMED = re.compile("-(?=[LR]RB)")


def split_lines(text: str) -> list[str]:
    """A line whose only spaces are no-break ones, as pasted from the web, gets ordinary ones."""
    lines = text.split("\n")
    if text.isascii() or not _WIDE_GAP.search(text):
        return lines
    return [
        line if _KEEPS_GAPS.search(line.strip()) else _WIDE_GAP.sub(" ", line) for line in lines
    ]


def split_fields(text: str) -> list[str]:
    """Split at ordinary white space. A no-break or thin space inside a token is part of it."""
    if text.isascii():
        return text.split()
    return [field for padded in _GAP.split(text) if (field := padded.strip())]


def code(character: str) -> str:
    return f"\\u{ord(character):04x}"


def escape_spaces(token: str) -> str:
    return _NEEDS_CODE.sub(lambda found: code(found[0]), token)


def unescape_spaces(token: str) -> str:
    return _CODE.sub(_character, token) if "\\u" in token else token


@lru_cache(maxsize=2**16)
def escape(token: str) -> str:
    """The token with neither white space nor parentheses."""
    if token in _PARENTHESES:
        return token
    if token in PARENTHESIS_NAMES:
        return code(token)
    token = _LOOKS_NAMED.sub(lambda _: code("-"), escape_spaces(token))
    return token.replace("(", "-LRB-").replace(")", "-RRB-")


def escape_for_penn(token: str, gap: str = "") -> str:
    """The escaped token, after `gap`."""
    return f"  {PARENTHESIS_NAMES[token]}" if token in PARENTHESIS_NAMES else gap + escape(token)


def unmark_parentheses(node: str) -> str:
    """The text of a Penn node, with an escape for each parenthesis that was written by name."""
    return _MARKED_NAME.sub(lambda found: f" {code(_PARENTHESES[found[1]])}", node)


def unescape(token: str) -> str:
    if "RB-" in token and token not in _PARENTHESES:
        token = _NAMED_PARENTHESIS.sub(lambda found: _PARENTHESES[found[0]], token)
    return unescape_spaces(token)


def _character(found: re.Match[str]) -> str:
    """Letters and surrogates are never escaped, so text that looks so is left as it is."""
    character = chr(int(found[1], 16))
    return found[0] if character.isalnum() or "\ud800" <= character <= "\udfff" else character
