"""Selecting the sentences that a stage trains and reports on, and building their vocabulary."""

import logging
import random
from collections.abc import Iterable, Sequence

from grammar_torch.corpus import Corpus, Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import CorpusError, warn
from grammar_torch.runtime.gc_pause import collector_paused
from grammar_torch.training.settings import Stage

logger = logging.getLogger(__name__)

MAX_REPORT_LENGTH = 100


def select(
    corpus: Corpus, preprocessing: Preprocessing, stage: Stage, seed: int
) -> dict[int, Sentence]:
    """Return the sentences that `stage` trains on, keyed by their index in `corpus`.

    The length limits apply after `preprocessing`. `seed` seeds the draw of `stage.sample`.
    """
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
    """Return the vocabulary of the preprocessed `sentences`, limited to the `max_size` commonest.

    Terminals that occur fewer than `min_count` times become the unknown token. The default is 1 for
    tags and 2 for words, so that singletons train the grammar for unseen words.
    """
    min_count = min_count or (2 if preprocessing.terminals == "words" else 1)
    vocabulary = Vocabulary.build(
        (preprocessing.apply(each).words for each in sentences), min_count, max_size
    )
    if len(vocabulary) == 1:
        warn(f"No terminal occurs {min_count} times, so all are unknown. Lower min_count.")
    return vocabulary


def sample_for_report(
    examples: Sequence[EncodedSentence], spans: int, purpose: str
) -> list[EncodedSentence]:
    """Return a fixed random sample of `examples` with at most `spans` spans in total.

    Parsing without brackets takes cubic time, so sentences over MAX_REPORT_LENGTH tokens are left
    out. `purpose` completes the message that is logged if any sentence is left out.
    """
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
