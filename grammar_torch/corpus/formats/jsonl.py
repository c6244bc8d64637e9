"""JSON Lines: one `{"words": [...], "tags": [...], "brackets": [[i, j, label], ...]}` a line."""

import json
from typing import Any

from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed, checked_sentence

_KEYS = {"words", "tokens", "tags", "brackets"}
# JSON allows these raw, but many programs take them for line ends.
_LINE_BREAKS = {ord(character): f"\\u{ord(character):04x}" for character in "\x85\u2028\u2029"}


def read_jsonl(document: Document) -> list[Sentence]:
    unread: set[str] = set()

    def parse(text: str, source: str) -> list[Sentence]:
        record = _record(text)
        for key in sorted(record.keys() - _KEYS - unread):
            unread.add(key)
            document.remarks.add(
                "Ignored {} key(s) other than words, tags and brackets", f"{key!a} at {source}"
            )
        words = record["words" if "words" in record else "tokens"]
        tags, brackets = record.get("tags"), record.get("brackets")
        return [checked_sentence(words, tags, brackets, source, document.options.allow_crossing)]

    lines = document.filled_lines()
    return document.parse((b for b in lines if not b.text.lstrip().startswith(("#", "//"))), parse)


def format_jsonl(sentence: Sentence) -> str:
    record: dict[str, Any] = {"words": sentence.words}
    if sentence.tags is not None:
        record["tags"] = sentence.tags
    record["brackets"] = [b[:2] if b.label is None else b for b in sentence.brackets]
    line = json.dumps(record, ensure_ascii=False)
    return line if line.isascii() else line.translate(_LINE_BREAKS)


def _record(text: str) -> dict[str, Any]:
    try:
        record = json.loads(text.strip())
    except (ValueError, RecursionError) as error:
        cause = "too large or too deep"
        if isinstance(error, json.JSONDecodeError):
            cause = f"{error.msg}, column {error.colno}"
        raise Malformed(f"the line is not JSON ({cause}). Put one object on each line") from None
    if not isinstance(record, dict) or not record.keys() & {"words", "tokens"}:
        raise Malformed('the line is not an object with "words". Put one such object on each line')
    return record
