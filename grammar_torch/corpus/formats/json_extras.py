"""The extras of a sentence as keys of a JSON object.

An extra of the whole sentence is a key of its own, or stands under `per_sentence` if that key is
taken. The other two kinds stand under `per_token` and `per_span`, and are never guessed.

Arrays and tensors are written as lists. Numbers that are not finite have Python's spellings, such
as `-Infinity`. Any other value that JSON cannot hold is an error.
"""

import sys
from collections.abc import Callable, Collection, Mapping
from reprlib import repr as brief
from typing import Any

from grammar_torch.corpus.extras import KINDS, PerSpan, PerToken, free_name, kind_of, misfit
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed
from grammar_torch.errors import CorpusError

_UNDECLARED = "Kept {} faulty declaration(s) as plain extras of the sentence"


def read_extras(
    others: dict[str, Any], length: int, remark: Callable[[str, str], None]
) -> dict[str, Any]:
    """The extras in the `others` keys of a record whose sentence has `length` tokens.

    Any key was allowed before there were extras, so a fault is no error: `remark` gets its kind
    and its details, and the value is kept as it stands.
    """
    plain = {sys.intern(name): value for name, value in others.items() if name not in KINDS}
    if len(plain) == len(others):
        return plain
    declared = []
    for kind in KINDS:
        if not isinstance(group := others.get(kind), dict | None):
            remark(_UNDECLARED, f"{kind} is {brief(group)}. Give an object from names to values")
            plain[kind] = group
            continue
        for name, value in (group or {}).items():
            try:
                declared.append((sys.intern(name), _declared(kind, value, length)))
            except Malformed as problem:
                remark(_UNDECLARED, f"{name!a} in {kind} {problem}")
                plain.setdefault(kind, {})[name] = value
    extras: dict[str, Any] = {}
    pairs = [*declared, *plain.items()]
    for name, value in pairs:
        if name in extras:
            free = free_name(name, {*extras, *dict(pairs)})
            remark("Renamed {} extra(s) whose name was taken", f"{name!a} to {free!a}")
            name = free
        extras[name] = value
    return extras


def extras_record(sentence: Sentence, taken: Collection[str]) -> dict[str, Any]:
    """The keys that hold the extras of `sentence`. None of them is among `taken`."""
    record: dict[str, Any] = {}
    for name, value in sentence.extras.items():
        try:
            written = _written(value)
        except (Malformed, RecursionError) as problem:
            cause = problem if isinstance(problem, Malformed) else "values that nest too deeply"
            raise CorpusError(
                f"{sentence.source or 'a sentence'}: JSON cannot hold the extra {name!r}, which "
                f"has {cause}. Make it numbers, strings, lists and dicts, or leave it out."
            ) from None
        kind = kind_of(value)
        if kind == "per_sentence" and name not in taken and name not in KINDS:
            record[name] = written
        else:
            record.setdefault(kind, {})[name] = written
    return record


def _declared(kind: str, value: Any, length: int) -> Any:
    if kind == "per_sentence":
        return value
    wrapped = PerToken(value) if kind == "per_token" else PerSpan(_span_values(value))
    if problem := misfit(wrapped, length):
        raise Malformed(problem)
    return wrapped


def _span_values(value: Any) -> Any:
    """A table is marked as dense, since three rows of three could also be three spans."""
    match value:
        case {"dense": list(table)} if len(value) == 1:
            return table
        case list():
            spans = {}
            for entry in value:
                match entry:
                    case [i, j, item] if _is_whole(i) and _is_whole(j) and (i, j) not in spans:
                        spans[int(i), int(j)] = item
                    case _:
                        raise Malformed(
                            f"holds {brief(entry)}. Give [start, end, value], once for each span"
                        )
            return spans
    raise Malformed(f"is {brief(value)}. Give a list of [start, end, value]")


def _is_whole(number: Any) -> bool:
    """The rows of an array of floats spell the fencepost 2 as 2.0."""
    return type(number) is int or (type(number) is float and number.is_integer())


def _written(value: Any) -> Any:
    if isinstance(value, PerSpan) and isinstance(value.values, Mapping):
        return [[int(i), int(j), _as_json(item)] for (i, j), item in value.values.items()]
    if isinstance(value, PerSpan):
        return {"dense": _as_json(value.values)}
    return _as_json(value.values if isinstance(value, PerToken) else value)


def _as_json(value: Any) -> Any:
    """Plain lists and dicts. `json` itself would turn a key such as 1 into "1" without a word."""
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "tolist"):
        return _as_json(value.tolist())
    if isinstance(value, list | tuple | range):
        return [_as_json(item) for item in value]
    if not isinstance(value, Mapping):
        raise Malformed(f"a value of type {type(value).__name__}")
    if strangers := [key for key in value if not isinstance(key, str)]:
        raise Malformed(f"the key {brief(strangers[0])}, which is no string")
    return {key: _as_json(item) for key, item in value.items()}
