"""From sentences as they were read to the batches that a grammar scores."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from grammar_torch import chart
from grammar_torch.chart.limits import require_bytes
from grammar_torch.corpus import Sentence, Span, Terminals
from grammar_torch.errors import CorpusError, GrammarTorchWarning, LimitError
from grammar_torch.grammar.base import Brackets, Grammar

#: Work grows with the cube of the length, so a longer sentence is taken only when asked for.
MAX_UNASKED_LENGTH = 500
_BYTES_PER_CHART_ENTRY = 24  # Marginals fill `[n, n, S]`, brackets or not, with a few copies.

Sentences = Iterable[Sequence[str] | Sentence]


class Input(NamedTuple):
    """A sentence, and what a grammar sees of it."""

    sentence: Sentence
    kept: list[int]  # the positions that preprocessing leaves
    reads_tags: bool
    seen: Sentence  # its words are the terminals
    ids: list[int]


class Batch(NamedTuple):
    positions: list[int]
    tokens: Tensor  # [B, n]
    lengths: Tensor  # [B]
    brackets: Brackets


def prepare(grammar: Grammar, sentences: Sentences, terminals: Terminals = "auto") -> list[Input]:
    """Apply the grammar's preprocessing. `terminals` overrides its choice of tags or words."""
    listed = _as_sentences(sentences)
    if terminals == "auto":
        terminals = _choose_terminals(grammar, listed)
    preprocessing = replace(grammar.preprocessing, terminals=terminals)
    inputs = []
    for sentence in listed:
        seen = preprocessing.apply(sentence)
        ids = grammar.vocabulary.encode(seen.words)
        inputs.append(Input(sentence, preprocessing.kept(sentence), terminals == "tags", seen, ids))
    _warn_of_mismatch(grammar, inputs, terminals)
    return inputs


def count_unseen(grammar: Grammar, inputs: Iterable[Input]) -> int:
    return sum(token not in grammar.vocabulary for item in inputs for token in item.seen.words)


def refuse_very_long(inputs: Iterable[Input], respect_brackets: bool) -> None:
    for item in inputs:
        length = len(item.ids)
        if _pieces(item, respect_brackets) > MAX_UNASKED_LENGTH:
            raise LimitError(
                f"{item.sentence.source} has {length:,} tokens, and parsing time grows with the "
                f"cube of that. Put one sentence on each line, or give --max-length: "
                f"{MAX_UNASKED_LENGTH} to pass over it, {len(item.sentence)} to parse it anyway."
            )


def batches(
    grammar: Grammar, inputs: Sequence[Input], positions: Sequence[int], respect_brackets: bool
) -> Iterator[Batch]:
    """The inputs at `positions`, in groups of similar length that fit in memory."""
    # A very long sentence within its brackets goes alone: it needs far less than a full chart.
    alone = {
        position
        for position in positions
        if _pieces(inputs[position], respect_brackets)
        <= MAX_UNASKED_LENGTH
        < len(inputs[position].ids)
    }
    for item in map(inputs.__getitem__, alone):
        needed = _BYTES_PER_CHART_ENTRY * len(item.ids) ** 2 * len(grammar.symbols)
        what = f"The chart of {item.sentence.source}, with {len(item.ids):,} tokens,"
        require_bytes(needed, grammar.device, what, "Pass over it with --max-length")
    rest = [position for position in positions if position not in alone]
    groups = chart.length_batches([len(inputs[p].ids) for p in rest], len(grammar.symbols))
    for chosen in [[rest[index] for index in group] for group in groups] + [[p] for p in alone]:
        spans: list[list[Span]] | None = None
        if respect_brackets:
            spans = [inputs[position].seen.spans for position in chosen]
        yield Batch(chosen, *grammar.pad([inputs[position].ids for position in chosen]), spans)


def _pieces(item: Input, respect_brackets: bool) -> int:
    """Each bracket that is respected joins at least two pieces into one."""
    return len(item.ids) - (len(item.seen.spans) if respect_brackets else 0)


def _as_sentences(sentences: Sentences) -> list[Sentence]:
    listed = []
    for number, item in enumerate([sentences] if isinstance(sentences, str) else sentences, 1):
        if isinstance(item, str):
            raise CorpusError(
                f"Sentence {number} is the string {item[:40]!r}. Give a list of tokens for each "
                "sentence, as from str.split."
            )
        if not isinstance(item, Sentence):
            item = Sentence(tuple(item))
            if not all(isinstance(token, str) for token in item.words):
                raise CorpusError(f"sentence {number} has a token that is not a string. Give text.")
        if not item.words:
            raise CorpusError(f"sentence {number} has no tokens. Leave it out.")
        listed.append(item if item.source else replace(item, source=f"sentence {number}"))
    return listed


def _choose_terminals(grammar: Grammar, sentences: list[Sentence]) -> Terminals:
    """A written grammar does not say which it reads, and lines of tags are learned as words."""
    stored = grammar.preprocessing.terminals
    if stored == "tags":
        return stored

    def known(layer: Terminals) -> int:
        rows = (grammar.preprocessing.normalise(s.tokens(layer)) for s in sentences)
        return sum(token in grammar.vocabulary for row in rows for token in row)

    by_words, by_tags = known("words"), known("tags")
    is_clear = stored == "auto" or 2 * by_tags > sum(map(len, sentences)) > 2 * by_words
    return "tags" if by_tags > by_words and is_clear else "words"


def _warn_of_mismatch(grammar: Grammar, inputs: list[Input], terminals: Terminals) -> None:
    unseen, total = count_unseen(grammar, inputs), sum(len(item.ids) for item in inputs)
    if 2 * unseen > total:
        stranger = next(
            t for item in inputs for t in item.seen.words if t not in grammar.vocabulary
        )
        cure = "tagged text, or lines of tags" if terminals == "tags" else "words like those"
        warnings.warn(
            f"The grammar has never seen {unseen:,} of the {total:,} tokens, such as {stranger!r}. "
            f"It reads {terminals} ({' '.join(grammar.vocabulary.tokens[:6])} …): give it {cure}.",
            GrammarTorchWarning,
            stacklevel=4,
        )
