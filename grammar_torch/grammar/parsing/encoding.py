"""Validate, preprocess and encode input sentences, and group them into padded batches."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from grammar_torch import chart
from grammar_torch.corpus import Sentence, Terminals
from grammar_torch.corpus.corpus import as_sentences
from grammar_torch.corpus.encoded import EncodedSentence, encode
from grammar_torch.corpus.tagsets import is_tag, tagged_example
from grammar_torch.corpus.vocabulary import OpenVocabulary
from grammar_torch.errors import ConfigError, CorpusError, LimitError, warn
from grammar_torch.grammar.batch import PaddedBatch
from grammar_torch.grammar.overrides import is_overridden
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.runtime.limits import require_bytes
from grammar_torch.runtime.progress import progress

#: Parsing time is cubic in the length, so a longer sentence needs an explicit `max_length`.
DEFAULT_MAX_LENGTH = 500
_BYTES_PER_CHART_ENTRY = 24  # A few copies of the `[n, n, S]` marginals, even under brackets.

Sentences = Iterable[Sequence[str] | Sentence]


def encode_all(
    grammar: Scorer,
    sentences: Sentences,
    terminals: Terminals = "auto",
    *,
    allow_empty: bool = False,
) -> list[EncodedSentence]:
    """Preprocess and encode `sentences` for `grammar`, and warn if most tokens are unknown to it.

    Args:
        grammar: Supplies the preprocessing and the vocabulary.
        sentences: Lists of tokens, or `Sentence`s.
        terminals: "words" or "tags" overrides the grammar's own choice.
        allow_empty: Accept sentences with no tokens instead of raising `CorpusError`.
    """
    listed = _as_sentences(sentences, allow_empty)
    if terminals != "auto" and not grammar.ranks_trees:
        raise ConfigError("Each member of an ensemble reads in its own way. Drop terminals.")
    for adviser in grammar.advisers():
        encode_all(adviser, listed, allow_empty=True)  # Called only to issue warnings.
    if terminals == "auto":
        terminals = _choose_terminals(grammar, listed)
    elif terminals == "tags" and isinstance(grammar.vocabulary, OpenVocabulary):
        raise ConfigError("An encoder grammar reads words, and predicts tags. Drop terminals.")
    preprocessing = replace(grammar.preprocessing, terminals=terminals)
    encoded = [encode(sentence, preprocessing, grammar.vocabulary) for sentence in listed]
    _warn_of_mismatch(grammar, encoded, terminals)
    return encoded


def parsable(encoded: Sequence[EncodedSentence], max_length: int | None = None) -> list[int]:
    """Return the indices of the sentences that have terminals and at most `max_length` words."""
    return [
        position
        for position, item in enumerate(encoded)
        if item.token_ids and (max_length is None or len(item.original) <= max_length)
    ]


def count_unseen(grammar: Scorer, encoded: Iterable[EncodedSentence]) -> int:
    """Count the tokens of `encoded` that are not in the grammar's vocabulary."""
    return sum(token not in grammar.vocabulary for item in encoded for token in item.seen.words)


def refuse_very_long(encoded: Iterable[EncodedSentence], respect_brackets: bool) -> None:
    """Raise `LimitError` if a sentence's effective length exceeds `DEFAULT_MAX_LENGTH`."""
    for item in encoded:
        length = len(item.token_ids)
        if _effective_length(item, respect_brackets) > DEFAULT_MAX_LENGTH:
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
    description: str = "Scoring",
    singly: bool = False,
) -> Iterator[tuple[list[int], PaddedBatch]]:
    """Yield the sentences at `positions` in batches of similar length that fit in memory.

    Each batch comes after the positions of its sentences.

    Args:
        grammar: Sets the device and the size of a chart.
        encoded: The whole corpus.
        positions: The indices in `encoded` of the sentences to batch.
        respect_brackets: Include each sentence's brackets in its batch.
        description: The caption of the progress bar.
        singly: Put each sentence in a batch of its own.
    """
    # `length_batches` budgets for a full chart. A very long sentence that its brackets make
    # tractable needs far less, so it gets its own memory check and a batch to itself.
    alone = {
        position
        for position in positions
        if _effective_length(encoded[position], respect_brackets)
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
    with progress(description, len(positions), "sentences") as advance:
        for chosen in [[rest[index] for index in group] for group in groups] + [[p] for p in alone]:
            items = [encoded[position] for position in chosen]
            brackets = [item.seen.spans for item in items] if respect_brackets else None
            yield chosen, grammar._batch(items, brackets)
            advance(len(chosen))


def _effective_length(item: EncodedSentence, respect_brackets: bool) -> int:
    """Return the number of tokens, minus one for each bracket that constrains the parse.

    A bracket joins at least two items into one, so this estimates the length left to search.
    """
    return len(item.token_ids) - (len(item.seen.spans) if respect_brackets else 0)


def _as_sentences(sentences: Sentences, allow_empty: bool) -> list[Sentence]:
    """Validate the input, and return `Sentence`s that each have a `source` for error messages."""
    listed = []
    for number, item in enumerate(as_sentences(sentences), 1):
        if not item.words and not allow_empty:
            raise CorpusError(f"sentence {number} has no tokens. Leave it out.")
        listed.append(item if item.source else replace(item, source=f"sentence {number}"))
    return listed


def _choose_terminals(grammar: Scorer, sentences: list[Sentence]) -> Terminals:
    """Decide whether to give the grammar words or tags, by which it knows more of.

    The stored setting is not enough. A hand-written grammar stores "auto", and a grammar trained on
    plain lines of tags stores "words". The latter is overridden only if the vocabulary covers most
    of the tags and under half of the words.
    """
    stored = grammar.preprocessing.terminals
    if stored == "tags":
        return stored

    def count_known(layer: Terminals) -> int:
        rows = (grammar.preprocessing.normalise(s.tokens(layer)) for s in sentences)
        return sum(token in grammar.vocabulary for row in rows for token in row)

    known_words, known_tags = count_known("words"), count_known("tags")
    is_clear = stored == "auto" or 2 * known_tags > sum(map(len, sentences)) > 2 * known_words
    return "tags" if known_tags > known_words and is_clear else "words"


def _warn_of_mismatch(
    grammar: Scorer, encoded: list[EncodedSentence], terminals: Terminals
) -> None:
    """Warn if over half the tokens are unknown, as when a grammar of tags is given words."""
    unseen, total = count_unseen(grammar, encoded), sum(len(item.token_ids) for item in encoded)
    if 2 * unseen > total and not is_overridden(grammar, "collate"):  # It may read spellings.
        example = next(
            t for item in encoded for t in item.seen.words if t not in grammar.vocabulary
        )
        classes = grammar.vocabulary.classes[1:]
        known = [token for token in grammar.vocabulary if token not in classes]
        if 2 * sum(map(is_tag, known)) > len(known):  # It was trained on tags written as words.
            terminals = "tags"
        hint = tagged_example(known) if terminals == "tags" else "words like those"
        warn(
            f"The grammar has never seen {unseen:,} of the {total:,} tokens, such as {example!r}. "
            f"It reads {terminals} ({' '.join(known[:6])} …): give it {hint}.",
            stacklevel=4,
        )
