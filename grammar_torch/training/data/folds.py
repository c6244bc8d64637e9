"""Choosing the annotated sentences that each fold of a calibration holds out."""

import random
import zlib
from collections.abc import Iterable, Iterator, Sequence, Set as AbstractSet
from typing import NamedTuple

from grammar_torch.corpus import Sentence
from grammar_torch.corpus.annotation import is_annotated

# No further fold is begun once this many brackets are held out, or the folds so far have trained
# on this many annotated tokens. So a large corpus is trained on only once more.
_ENOUGH_BRACKETS, _MOST_TOKENS = 3000, 20_000
_LEAST_TEXT = 300  # The folds share out the unannotated sentences, but each gets this many.


class Fold(NamedTuple):
    """The positions in the corpus of the sentences to train on, and of those to judge."""

    trained: list[int]
    held_out: list[int]


def digest_of(sentence: Sentence) -> int:
    """Return a number that is the same for every annotation of the same tokens."""
    text = " ".join(sentence.words if len({*sentence.words}) > 1 else sentence.tokens())
    return zlib.crc32(text.encode(errors="replace"))


def annotated_digests(sentences: Iterable[Sentence]) -> frozenset[int]:
    return frozenset(map(digest_of, filter(is_annotated, sentences)))


def count_marks(sentences: Iterable[Sentence]) -> int:
    return sum(len(each.brackets) + len(each.non_phrases) for each in sentences)


def folds(
    corpus: Sequence[Sentence], count: int, seed: int, seen: AbstractSet[int], longest: int
) -> Iterator[Fold]:
    """Yield at most `count` folds. The annotations of one sentence are held out together.

    Args:
        corpus: The training sentences.
        count: Each fold holds out at most one in `count` of the annotated sentences.
        seed: Seeds the choice.
        seen: The digests of the sentences whose brackets the start of training has learned.
        longest: The most tokens in a held-out sentence.
    """
    chance, copies = random.Random(seed), dict[int, list[int]]()
    annotated = [at for at, sentence in enumerate(corpus) if is_annotated(sentence)]
    text = sorted({*range(len(corpus))}.difference(annotated))
    for at in annotated:
        if len(corpus[at]) <= longest and (digest := digest_of(corpus[at])) not in seen:
            copies.setdefault(digest, []).append(at)
    groups = chance.sample([*copies.values()], len(copies))
    brackets = tokens = 0
    for number in range(min(count, len(groups))):
        held_out: list[int] = []
        for group in groups[number::count]:
            if brackets < _ENOUGH_BRACKETS:
                held_out += group
                brackets += count_marks(corpus[at] for at in group)
        trained = {*annotated}.difference(held_out)
        tokens += sum(len(corpus[at]) for at in trained)
        share = chance.sample(text, min(len(text), max(_LEAST_TEXT, len(text) // count)))
        yield Fold(sorted([*trained, *share]), sorted(held_out))
        if brackets >= _ENOUGH_BRACKETS or tokens >= _MOST_TOKENS:
            return
