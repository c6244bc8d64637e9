"""From sentences as they were read to the batches that a grammar scores."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from grammar_torch import chart
from grammar_torch.corpus import Sentence, Terminals
from grammar_torch.corpus.encoded import EncodedSentence, encode
from grammar_torch.corpus.tagsets import is_tag, tagged_example
from grammar_torch.corpus.vocabulary import OpenVocabulary
from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning, LimitError
from grammar_torch.grammar.scorer import Brackets, Scorer
from grammar_torch.runtime.limits import require_bytes
from grammar_torch.runtime.progress import progress

#: Work grows with the cube of the length, so a longer sentence is taken only when asked for.
DEFAULT_MAX_LENGTH = 500
_BYTES_PER_CHART_ENTRY = 24  # Marginals fill `[n, n, S]`, brackets or not, with a few copies.

Sentences = Iterable[Sequence[str] | Sentence]


class PaddedBatch(NamedTuple):
    """The sentences at `positions`, as a `Scorer` takes them."""

    positions: list[int]
    tokens: Tensor  # [B, n]
    lengths: Tensor  # [B]
    brackets: Brackets

    @classmethod
    def of(
        cls,
        grammar: Scorer,
        encoded: Sequence[EncodedSentence],
        positions: list[int],
        bracketed: bool,
    ) -> "PaddedBatch":
        chosen = [encoded[position] for position in positions]
        brackets = [item.seen.spans for item in chosen] if bracketed else None
        return cls(positions, *grammar.pad([item.token_ids for item in chosen]), brackets)


def encode_all(
    grammar: Scorer,
    sentences: Sentences,
    terminals: Terminals = "auto",
    *,
    allow_empty: bool = False,
) -> list[EncodedSentence]:
    """Apply the grammar's preprocessing. `terminals` overrides its choice of tags or words."""
    listed = _as_sentences(sentences, allow_empty)
    if terminals != "auto" and not grammar.ranks_trees:
        raise ConfigError("Each member of an ensemble reads in its own way. Drop terminals.")
    for adviser in grammar.advisers():
        encode_all(adviser, listed, allow_empty=True)  # For its warnings.
    if terminals == "auto":
        terminals = _choose_terminals(grammar, listed)
    elif terminals == "tags" and isinstance(grammar.vocabulary, OpenVocabulary):
        raise ConfigError("An encoder grammar reads words, and predicts tags. Drop terminals.")
    preprocessing = replace(grammar.preprocessing, terminals=terminals)
    encoded = [encode(sentence, preprocessing, grammar.vocabulary) for sentence in listed]
    _warn_of_mismatch(grammar, encoded, terminals)
    return encoded


def parsable(encoded: Sequence[EncodedSentence], max_length: int | None = None) -> list[int]:
    """The positions of the sentences that have terminals, and are no longer than `max_length`."""
    return [
        position
        for position, item in enumerate(encoded)
        if item.token_ids and (max_length is None or len(item.original) <= max_length)
    ]


def count_unseen(grammar: Scorer, encoded: Iterable[EncodedSentence]) -> int:
    return sum(token not in grammar.vocabulary for item in encoded for token in item.seen.words)


def refuse_very_long(encoded: Iterable[EncodedSentence], respect_brackets: bool) -> None:
    for item in encoded:
        length = len(item.token_ids)
        if _pieces(item, respect_brackets) > DEFAULT_MAX_LENGTH:
            raise LimitError(
                f"{item.original.source} has {length:,} tokens, and parsing time grows with the "
                f"cube of that. Put one sentence on each line, or give --max-length: "
                f"{DEFAULT_MAX_LENGTH} to pass over it, {len(item.original)} to parse it anyway."
            )


def padded_batches(
    grammar: Scorer,
    encoded: Sequence[EncodedSentence],
    positions: Sequence[int],
    respect_brackets: bool,
    doing: str = "Scoring",
    singly: bool = False,
) -> Iterator[PaddedBatch]:
    """The sentences at `positions`, in groups of similar length that fit in memory."""
    # A very long sentence within its brackets goes alone: it needs far less than a full chart.
    alone = {
        position
        for position in positions
        if _pieces(encoded[position], respect_brackets)
        <= DEFAULT_MAX_LENGTH
        < len(encoded[position].token_ids)
    }
    for item in map(encoded.__getitem__, alone):
        needed = _BYTES_PER_CHART_ENTRY * len(item.token_ids) ** 2 * len(grammar.symbols)
        what = f"The chart of {item.original.source}, with {len(item.token_ids):,} tokens,"
        require_bytes(needed, grammar.device, what, "Pass over it with --max-length")
    rest = [position for position in positions if position not in alone]
    lengths = [len(encoded[position].token_ids) for position in rest]
    groups = chart.length_batches(lengths, len(grammar.symbols), grammar.device)
    if singly:
        groups = [[index] for group in groups for index in group]
    with progress(doing, len(positions), "sentences") as advance:
        for chosen in [[rest[index] for index in group] for group in groups] + [[p] for p in alone]:
            yield PaddedBatch.of(grammar, encoded, chosen, respect_brackets)
            advance(len(chosen))


def _pieces(item: EncodedSentence, respect_brackets: bool) -> int:
    """Each bracket that is respected joins at least two pieces into one."""
    return len(item.token_ids) - (len(item.seen.spans) if respect_brackets else 0)


def _as_sentences(sentences: Sentences, allow_empty: bool) -> list[Sentence]:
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
        if not item.words and not allow_empty:
            raise CorpusError(f"sentence {number} has no tokens. Leave it out.")
        listed.append(item if item.source else replace(item, source=f"sentence {number}"))
    return listed


def _choose_terminals(grammar: Scorer, sentences: list[Sentence]) -> Terminals:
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


def _warn_of_mismatch(
    grammar: Scorer, encoded: list[EncodedSentence], terminals: Terminals
) -> None:
    unseen, total = count_unseen(grammar, encoded), sum(len(item.token_ids) for item in encoded)
    if 2 * unseen > total:
        stranger = next(
            t for item in encoded for t in item.seen.words if t not in grammar.vocabulary
        )
        known = grammar.vocabulary.tokens
        if 2 * sum(map(is_tag, known)) > len(known):  # Lines of tags are learned as words.
            terminals = "tags"
        cure = tagged_example(known) if terminals == "tags" else "words like those"
        warnings.warn(
            f"The grammar has never seen {unseen:,} of the {total:,} tokens, such as {stranger!r}. "
            f"It reads {terminals} ({' '.join(known[:6])} …): give it {cure}.",
            GrammarTorchWarning,
            stacklevel=4,
        )
