"""Tell a table's header from its first row of data."""

import re
from collections.abc import Sequence

from grammar_torch.corpus.formats.document import share

TEXT_NAME = re.compile(
    r"(?i)(\w+[ _])?(text|sentence|sent|utterance|tree|parse|review|question|tweet|content"
    r"|seq|sequence)s?_?\d?"
)
TOKEN_NAME = re.compile(r"(?i)(\w+[ _])?(word|token|form)s?")
NUMBER = re.compile(r"[-+]?[0-9][0-9.,e-]*")
WORDS = re.compile(r"[^\d\s] +\d*[^\d\s]|\d +[^\d\s]")
_OTHER_NAME = re.compile(r"(?i)(\w+[ _])?(id|idx|index|label|word|token|tag)s?")
_NAME = re.compile(r"([^\W\d]|#)[\w.:()/#-]*( [\w.:()/#-]+){0,3}|")
_CODE = re.compile(r"(?=.*\d)\S+")
_MISSING = re.compile(r"(?i)|n/?a|nan|null|none|[-?.]+")


def has_known_name(cells: Sequence[str]) -> bool:
    is_known = any(
        TEXT_NAME.fullmatch(c) or _OTHER_NAME.fullmatch(c) for c in cells if " " not in c
    )
    return is_known and all(map(_NAME.fullmatch, cells))


def is_header(head: list[str], body: list[list[str]]) -> bool | None:
    """Whether `head` names the columns of `body`. None says that it is only likely to."""
    columns = [list(filter(None, column)) for column in zip(*body, strict=True)]
    pairs = list(zip(head, columns, strict=False))
    over_numbers = [name for name, cells in pairs if share(cells, NUMBER.fullmatch) > 0.9]
    over_codes = [name for name, cells in pairs if share(cells, _CODE.fullmatch) > 0.9]
    over_text = [name for name, cells in pairs if share(cells, WORDS.search) > 0.5]
    may_be_sentence = any(name.count(" ") > 1 for name in over_text) and not has_known_name(head)
    filled = list(filter(None, head))
    if over_text and filled == [str(number) for number in range(len(filled))]:
        return True  # pandas numbers the columns that have no names.
    if any(name[:1].isdigit() for name in over_numbers):
        return False
    if not all(map(_MISSING.fullmatch, over_numbers)):
        is_likely = len(body) > 1 or all(map(_NAME.fullmatch, head))
        return None if is_likely and may_be_sentence else is_likely
    if over_text and all(map(TEXT_NAME.fullmatch, over_text)):
        return True
    if any(map(_CODE.fullmatch, over_codes)):
        return has_known_name(over_codes)
    if len(body) > 1 and not all(map(_MISSING.fullmatch, over_codes)):
        return None if may_be_sentence else True
    # A first row such as `question,where is it` starts with a class that may recur below it.
    if over_text and any(share(cells, name.__eq__) >= 0.2 for name, cells in pairs):
        return False
    if has_known_name(head):
        return all(" " not in n for n in over_text) or any(map(_OTHER_NAME.fullmatch, head))
    stands_out = ("" in over_numbers and not may_be_sentence) or any(
        " " not in name for name in over_text
    )
    is_likely = stands_out and len(head) == len(columns) and all(map(_NAME.fullmatch, head))
    return None if is_likely else False
