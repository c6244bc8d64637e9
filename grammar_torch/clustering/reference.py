"""Grouping files: a person's, or an earlier run's, answer to score the groups against."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from reprlib import repr as brief
from typing import Any

from grammar_torch.clustering.labelling import LabelSequence
from grammar_torch.corpus import read_text
from grammar_torch.errors import CorpusError
from grammar_torch.files.storage import PathLike

Sequences = Sequence[str | Sequence[str]]
Grouping = Mapping[str, Sequences] | Sequence[Sequences]
"""Groups, by name or in a list. A sequence is a list of tags, or a string with spaces between."""

_ARROWS = ("->", "→")
_Entry = tuple[str, str, LabelSequence]  # place, group, sequence


def read_grouping(
    source: PathLike | Grouping, encoding: str | None = None
) -> dict[str, list[LabelSequence]]:
    """The sequences of each group, checked, from a `Grouping` or from a file.

    A file holds a `Grouping` as JSON, alone or under the key "groups", or else one line such as
    `NP -> DT NN` for each sequence. There `#` starts a comment line.
    """
    if isinstance(source, Mapping | Sequence) and not isinstance(source, str):
        name, entries = "the reference", _listed_entries(source, "the reference")
    else:
        name, text = str(source), read_text(source, encoding)
        is_json = text.lstrip().startswith(("{", "["))
        entries = _json_entries(text, name) if is_json else _line_entries(text, name)
    grouping: dict[LabelSequence, str] = {}
    for place, group, sequence in entries:
        if grouping.setdefault(sequence, group) != group:
            raise CorpusError(
                f"{place}: ({' '.join(sequence)}) is in both {grouping[sequence]} and {group}. "
                "Put each sequence in one group."
            )
    if not grouping:
        raise CorpusError(f"{name} holds no groups. Write lines such as `NP -> DT NN`.")
    groups: dict[str, list[LabelSequence]] = {}
    for sequence, group in grouping.items():
        groups.setdefault(group, []).append(sequence)
    return groups


def _line_entries(text: str, name: str) -> Iterator[_Entry]:
    for number, line in enumerate(text.split("\n"), 1):
        match line.split():
            case []:
                continue
            case [first, *_] if first.startswith("#"):
                continue
            case [group, arrow, *tags] if arrow in _ARROWS and tags:
                yield f"{name}:{number}", group, tuple(tags)
            case _:
                raise CorpusError(
                    f"{name}:{number}: {brief(line.strip())} is not a group, an arrow and tags. "
                    "Write `NP -> DT NN`, or start the line with # to make it a comment."
                )


def _json_entries(text: str, name: str) -> Iterator[_Entry]:
    try:
        groups = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise CorpusError(
            f'{name} is not valid JSON ({error}). Write it as {{"NP": ["DT NN", "PRP"]}}.'
        ) from None
    if isinstance(groups, dict) and "groups" in groups:
        groups = groups["groups"]
    return _listed_entries(groups, name)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON readers keep only the last of two equal keys, which would lose a group."""
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"{key!r} is given twice")
    return dict(pairs)


def _listed_entries(groups: Any, name: str) -> Iterator[_Entry]:
    if isinstance(groups, list | tuple):
        groups = {f"group {number}": group for number, group in enumerate(groups, 1)}
    cure = 'Give each group as a list of sequences, such as ["DT NN", "PRP"].'
    if not isinstance(groups, Mapping):
        raise CorpusError(f"{name}: the groups are {brief(groups)}. {cure}")
    for group, sequences in groups.items():
        if not isinstance(sequences, list | tuple):
            raise CorpusError(f"{name}: {group} is {brief(sequences)}. {cure}")
        for sequence in sequences:
            tags = sequence.split() if isinstance(sequence, str) else sequence
            if not (isinstance(tags, list | tuple) and tags and all(type(t) is str for t in tags)):
                raise CorpusError(f"{name}: {group} holds {brief(sequence)}. {cure}")
            yield name, str(group), tuple(tags)
