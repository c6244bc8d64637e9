"""JSON Lines: one `{"words": [...], "tags": [...], "brackets": [[i, j, label], ...]}` a line.

It may also have "is_full_tree" and "non_phrases". Its other keys are the sentence's extras.

"words" may be called "tokens". A list called "spans" or "pos" gives a warning if the record lacks
"brackets" or "tags". Of the output of `parse --json`, the words, tags, extras and listed brackets
are read. Its other results are left out, so that parsing it again does not pile them up.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from grammar_torch.corpus.fields import checked_non_phrases
from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.document import Document, ForeignFormat, share
from grammar_torch.corpus.formats.json_extras import extras_record, read_extras
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed, checked_sentence

WORD_KEYS = frozenset({"words", "tokens"})
_JSON = re.compile(r"""\[?\s*\{\s*("[^"]*"\s*:|'[^']*'\s*:|$)|\[\s*\[?"[^"]*",""")
_KEYS = frozenset({"words", "tags", "brackets", "is_full_tree", "non_phrases"})
# A record with all of these keys was printed by `parse --json`. They describe that one parse.
_PARSE_KEYS = frozenset(
    {"tree", "log_probability", "failure", "fallback", "k_best", "doubt", "source"}
)
# Keys that may well be meant as the brackets or the tags, and so get a warning.
_NEAR_MISSES = {
    **dict.fromkeys(["bracket", "brackets", "spans"], "brackets"),
    **dict.fromkeys(["tag", "tags", "pos", "pos_tags"], "tags"),
}
# Many programs take the first three for line ends, and UTF-8 cannot hold half a surrogate pair.
_UNSAFE = re.compile("[\x85\u2028\u2029\ud800-\udfff]")


def read_jsonl(document: Document) -> list[Sentence]:
    return document.parse(object_lines(document), partial(_parse, document))


def object_lines(document: Document) -> Iterator[Block]:
    return (b for b in document.filled_lines() if not b.text.lstrip().startswith(("#", "//")))


def is_json(file: str, top: list[str], sample: list[str]) -> bool:
    """Whether the file is JSON Lines. Any other JSON is refused."""
    if share(sample, _JSON.match) < 0.5 and not _JSON.match("".join(top[:2])[:200]):
        return False
    if top[0][0] == "[" or top[0] == "{":
        raise ForeignFormat(
            f"{file} looks like JSON that is not one object a line. "
            'Write each sentence on a line of its own, as in {"words": ["a", "bell"]}.'
        )
    return True


def format_jsonl(sentence: Sentence) -> str:
    record: dict[str, Any] = {"words": sentence.words}
    if sentence.tags is not None:
        record["tags"] = sentence.tags
    record["brackets"] = [b[:2] if b.label is None else b for b in sentence.brackets]
    if sentence.is_full_tree is not None:
        record["is_full_tree"] = sentence.is_full_tree
    if sentence.non_phrases:
        record["non_phrases"] = sentence.non_phrases
    return json_line(record, sentence)


def json_line(record: dict[str, Any], sentence: Sentence) -> str:
    """One line of JSON with the keys of `record`, and then the extras of `sentence`."""
    if sentence.extras:
        taken = record.keys() | _KEYS
        if sentence.extras.keys() >= _PARSE_KEYS:
            taken |= _PARSE_KEYS
        record = record | extras_record(sentence, taken)
    line = json.dumps(record, ensure_ascii=False)
    return line if line.isascii() else _UNSAFE.sub(lambda m: f"\\u{ord(m[0]):04x}", line)


def _parse(document: Document, text: str, source: str) -> list[Sentence]:
    record = json_object(text)
    if not record.keys() & WORD_KEYS:
        raise Malformed('the line is not an object with "words". Put one such object on each line')
    words = record.pop("words" if "words" in record else "tokens")
    tags, brackets = record.pop("tags", None), record.pop("brackets", None)
    if record and record.keys() >= _PARSE_KEYS:
        document.remark_on_file(
            "Read the output of parse --json by its words, tags, brackets and extras, "
            "and left out its other results"
        )
        results = _PARSE_KEYS | {"calibrated"}  # Earlier releases did not print that key.
        record = {key: value for key, value in record.items() if key not in results}
        brackets = list(map(_bare_bracket, brackets)) if isinstance(brackets, list) else brackets
    sentence = checked_sentence(words, tags, brackets, source, document.options.allow_crossing)
    if record and record.keys() & {"is_full_tree", "non_phrases"}:
        sentence = _with_knowledge(sentence, record)
    if not record:
        return [sentence]
    for key in record:
        meant = _NEAR_MISSES.get(key.lower())
        if meant and isinstance(record[key], list) and not getattr(sentence, meant):
            kind = f"Read {key!a} as an extra. If it holds the {meant}, call it {meant!a}"
            document.remark_on_file(kind)

    def remark(kind: str, details: str) -> None:
        document.remarks.add(kind, f"{source} ({details})")

    return [replace(sentence, extras=read_extras(record, len(sentence), remark))]


def _with_knowledge(sentence: Sentence, record: dict[str, Any]) -> Sentence:
    """Move what `record` says of the spans that have no bracket to the sentence."""
    is_full, spans = record.pop("is_full_tree", None), record.pop("non_phrases", None)
    if not isinstance(is_full, bool | None):
        raise Malformed(f"is_full_tree is {json.dumps(is_full)[:40]}. Give true, false or null")
    return replace(
        sentence, is_full_tree=is_full, non_phrases=checked_non_phrases(spans, len(sentence))
    )


def _bare_bracket(bracket: Any) -> Any:
    """A bracket as `parse --json` prints it, without its probability."""
    match bracket:
        case {"start": start, "end": end, "label": label}:
            return start, end, label
    return bracket


def json_object(text: str) -> dict[str, Any]:
    try:
        record = json.loads(text.strip())
    except (ValueError, RecursionError) as error:
        cause = "too large or too deep"
        if isinstance(error, json.JSONDecodeError):
            cause = f"{error.msg}, column {error.colno}"
        raise Malformed(f"the line is not JSON ({cause}). Put one object on each line") from None
    if not isinstance(record, dict):
        raise Malformed('the line is not an object with "words". Put one such object on each line')
    return record
