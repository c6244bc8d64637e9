"""Selecting the sentences that a stage trains and reports on, and building their vocabulary."""

import logging
import math
import random
import sys
from collections.abc import Iterable, Sequence

from grammar_torch.corpus import Corpus, Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.annotation import is_annotated
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import CorpusError, warn
from grammar_torch.grammar.parsing.encoding import DEFAULT_MAX_LENGTH
from grammar_torch.training.settings import AGREEMENT, Stage

logger = logging.getLogger(__name__)

# A report takes sentences of up to this length first, at the default `report_spans` or below.
_ORDINARY_LENGTH, _DEFAULT_SPANS = 100, Stage().report_spans
_MOST_REPEATS = 25  # Of a full tree in one pass.
_NEARLY_FULL = 0.03  # With less than this share of its room left, a sample is complete.


def select(
    corpus: Corpus, preprocessing: Preprocessing, stage: Stage, seed: int
) -> dict[int, Sentence]:
    """Return the sentences that `stage` trains on, keyed by their index in `corpus`.

    The length limits apply after `preprocessing`. `seed` seeds the draw of `stage.sample`.
    """
    if not corpus:
        raise CorpusError("The corpus has no sentences. Give one that has.")
    lengths = list(map(preprocessing._length, corpus))
    allowed = _allowed_lengths(preprocessing, stage)
    chosen = [at for at, length in enumerate(lengths) if length in allowed]
    if not chosen:
        raise CorpusError(
            f"No sentence is within the length limits: they have {min(lengths)} to {max(lengths)} "
            "terminals. Change min_length or max_length."
        )
    if stage.sample and stage.sample < len(chosen):
        chosen = sorted(random.Random(seed).sample(chosen, stage.sample))
    return dict(zip(chosen, map(list(corpus).__getitem__, chosen), strict=True))


def within_limits(
    sentences: Iterable[Sentence], preprocessing: Preprocessing, stage: Stage
) -> list[Sentence]:
    """Return the `sentences` whose length `stage` allows."""
    allowed = _allowed_lengths(preprocessing, stage)
    return [each for each in sentences if preprocessing._length(each) in allowed]


def _allowed_lengths(preprocessing: Preprocessing, stage: Stage) -> range:
    shortest = max(stage.min_length, preprocessing._shortest)
    return range(shortest, (stage.max_length or sys.maxsize) + 1)


def with_trees_repeated(examples: Sequence[EncodedSentence]) -> list[EncodedSentence]:
    """Repeat the full trees until there is about one for every two partly bracketed sentences.

    Only full trees show that most spans are no phrase. Where they are swamped, a parser writes too
    many phrases, and grows worse as brackets are added.
    """
    trees = [each for each in examples if each.is_full_tree]
    partial = sum(is_annotated(each.seen) for each in examples if not each.is_full_tree)
    repeats = min(round(partial / 2 / max(1, len(trees))), _MOST_REPEATS)
    return [*examples, *trees * (repeats - 1)]


def build_vocabulary(
    sentences: Iterable[Sentence],
    preprocessing: Preprocessing,
    min_count: int | None = None,
    max_size: int | None = None,
    word_classes: bool = False,
) -> Vocabulary:
    """Return the vocabulary of the preprocessed `sentences`, limited to the `max_size` commonest.

    Terminals that occur fewer than `min_count` times become the unknown token, or their class with
    `word_classes`. The default is 1 for tags and 2 for words, so that singletons train the grammar
    for unseen words.
    """
    min_count = min_count or usual_min_count(preprocessing)
    terminals = map(preprocessing._terminals, sentences)
    vocabulary = Vocabulary.build(terminals, min_count, max_size, word_classes=word_classes)
    if len(vocabulary) == len(vocabulary.classes):
        warn(f"No terminal occurs {min_count} times, so all are unknown. Lower min_count.")
    return vocabulary


def usual_min_count(preprocessing: Preprocessing) -> int:
    return 2 if preprocessing.terminals == "words" else 1


def sample_for_report(
    examples: Sequence[EncodedSentence], spans: float, purpose: str
) -> list[EncodedSentence]:
    """Return a fixed random sample of `examples` with at most `spans` spans in total.

    `purpose` completes the message that is logged if any sentence is left out.
    """
    lengths = [len(example.token_ids) for example in examples]
    chosen = _sample(lengths, spans)
    parsable = [length for length in lengths if length <= DEFAULT_MAX_LENGTH]
    if spans and len(chosen) < len(examples):
        message = f"To save time, {purpose} on {len(chosen):,} of the {len(examples):,} sentences."
        if len(chosen) < len(parsable):
            message += f" Give --report-spans {sum(map(_spans, parsable))} to score the rest."
        if len(parsable) < len(examples):
            message += f" Only `evaluate` scores those of over {DEFAULT_MAX_LENGTH} tokens."
        logger.info(message)
    return [examples[at] for at in chosen]


def room_for_valid(report_spans: int, preprocessing: Preprocessing) -> float:
    """Return how many spans of held-out text a report scores. The protocol scores them all."""
    return math.inf if report_spans and preprocessing._has_protocol else report_spans


def validated(valid: Corpus, preprocessing: Preprocessing, stage: Stage) -> list[Sentence]:
    """Return the sentences of `valid` that the reports of `stage` score, in their order."""
    lengths = list(map(preprocessing._length, valid))
    chosen = sorted(_sample(lengths, room_for_valid(stage.report_spans, preprocessing)))
    return [valid[at] for at in chosen if lengths[at] >= preprocessing._shortest]


def why_unmeasured(
    figure: str, valid: Corpus, preprocessing: Preprocessing, stage: Stage
) -> str | None:
    """Return why the reports of `stage` will lack `figure`, with the cure, or else None."""

    def counts(sentence: Sentence) -> bool:
        return figure == "valid_loss" or bool(sentence.brackets)

    if any(map(counts, validated(valid, preprocessing, stage))):
        return None
    lengths = list(map(preprocessing._length, valid))
    pairs = zip(lengths, valid, strict=True)
    useful = [length for length, s in pairs if length >= preprocessing._shortest and counts(s)]
    if not useful:
        return f"valid has no {'tokens' if figure == 'valid_loss' else 'brackets'}. Give it some."
    if min(useful) > DEFAULT_MAX_LENGTH:
        return (
            f"validation leaves out sentences of over {DEFAULT_MAX_LENGTH} tokens. "
            "Put some shorter ones in valid."
        )
    needed = sum(_spans(length) for length in lengths if length <= DEFAULT_MAX_LENGTH)
    return (
        f"report_spans is {stage.report_spans}, which leaves no room for the sentences of valid "
        f"that give {figure}. Give --report-spans {needed} to score them all."
    )


def warn_of_idle_patience(
    stages: Sequence[Stage], valid: Corpus | None, preprocessing: Preprocessing
) -> None:
    """Warn of each stage that is validated, but whose `patience` will have no figure to watch."""
    for number, stage in enumerate(stages, start=1):
        if not (valid and stage.patience and stage.report_spans) or stage.monitor == AGREEMENT:
            continue
        if reason := why_unmeasured(stage.monitor, valid, preprocessing, stage):
            warn(f"patience has nothing to watch in stage {number}: {reason}", stacklevel=1)


def _sample(lengths: Sequence[int], spans: float) -> list[int]:
    """Return the indices of a fixed random sample of sentences with at most `spans` spans in total.

    A sentence that would take much of the room is only given what the others leave, so that it
    cannot crowd them out. One that is too long to parse is never taken.
    """
    ordinary = _spans(_ORDINARY_LENGTH) * max(1, spans / _DEFAULT_SPANS)
    costs = {at: _spans(n) for at, n in enumerate(lengths) if n <= DEFAULT_MAX_LENGTH}
    first = [at for at, cost in costs.items() if cost <= ordinary]
    last = [at for at, cost in costs.items() if cost > ordinary]
    for group in first, last:
        random.Random(0).shuffle(group)
    chosen, room = [], spans
    for at in first + last:
        if costs[at] <= room:
            chosen.append(at)
            room -= costs[at]
        elif room < _NEARLY_FULL * spans:  # Filling the last gaps would favour short sentences.
            break
    return chosen


def _spans(length: int) -> int:
    return length * (length + 1) // 2
