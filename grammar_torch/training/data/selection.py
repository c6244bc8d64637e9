"""Which sentences a stage trains and reports on, and the vocabulary that they give."""

import logging
import random
import warnings
from collections.abc import Iterable, Sequence

from grammar_torch.corpus import Corpus, Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from grammar_torch.runtime.gc_pause import collector_paused
from grammar_torch.training.settings import Stage

logger = logging.getLogger(__name__)

MAX_REPORT_LENGTH = 100


def select(
    corpus: Corpus, preprocessing: Preprocessing, stage: Stage, seed: int
) -> dict[int, Sentence]:
    """The sentences that a stage trains on, by position. Lengths are those after preprocessing."""
    if not corpus:
        raise CorpusError("The corpus has no sentences. Give one that has.")
    lengths = [len(preprocessing.kept(sentence)) for sentence in corpus]
    longest = stage.max_length or max(lengths)
    chosen = [at for at, length in enumerate(lengths) if stage.min_length <= length <= longest]
    if not chosen:
        raise CorpusError(
            f"No sentence is within the length limits: they have {min(lengths)} to {max(lengths)} "
            "terminals. Change min_length or max_length."
        )
    if stage.sample and stage.sample < len(chosen):
        chosen = sorted(random.Random(seed).sample(chosen, stage.sample))
    return {at: corpus[at] for at in chosen}


@collector_paused()
def build_vocabulary(
    sentences: Iterable[Sentence],
    preprocessing: Preprocessing,
    min_count: int | None = None,
    max_size: int | None = None,
) -> Vocabulary:
    """By default, words seen once become the unknown token: they stand in for unseen ones."""
    min_count = min_count or (2 if preprocessing.terminals == "words" else 1)
    vocabulary = Vocabulary.build(
        (preprocessing.apply(each).words for each in sentences), min_count, max_size
    )
    if len(vocabulary) == 1:
        message = f"No terminal occurs {min_count} times, so all are unknown. Lower min_count."
        warnings.warn(message, GrammarTorchWarning, stacklevel=2)
    return vocabulary


def sample_for_report(
    examples: Sequence[EncodedSentence], spans: int, purpose: str
) -> list[EncodedSentence]:
    """A seeded sample that a cubic pass can afford."""
    short = [example for example in examples if len(example.token_ids) <= MAX_REPORT_LENGTH]
    random.Random(0).shuffle(short)
    chosen, remaining = [], spans
    for example in short:
        remaining -= len(example.token_ids) * (len(example.token_ids) + 1) // 2
        if remaining < 0:
            break
        chosen.append(example)
    if spans and len(chosen) < len(examples):
        logger.info(
            f"To save time, {purpose} on {len(chosen):,} of the {len(examples):,} sentences, none "
            f"over {MAX_REPORT_LENGTH} tokens. --report-spans sets the size of that sample."
        )
    return chosen
