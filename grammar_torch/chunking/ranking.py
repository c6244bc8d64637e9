"""Two ways to rank candidates: the paper's fixed order, and weights learned from the corpus."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from grammar_torch.chunking.candidates import Candidates, Evidence, Labels, batches
from grammar_torch.chunking.covers import cover_statistics
from grammar_torch.chunking.memory import build_memories
from grammar_torch.chunking.suffixes import Integers
from grammar_torch.chunking.tiles import TileCounts
from grammar_torch.corpus import Corpus, Sentence
from grammar_torch.errors import ConfigError

# Under learned weights, candidates need a cover at the first, and are also described at the second.
TILE_THRESHOLD, _STRICT_THRESHOLD = 0.5, 0.8
_WEIGHT_FOLDS = 5
_NEWTON_STEPS = 50


class PaperRanking:
    """Most covers first, then the smallest cover, most context, most overlap; then leftmost."""

    def rank(
        self, evidence: Evidence, thresholds: Sequence[float]
    ) -> Iterator[tuple[Candidates, Integers]]:
        """For each threshold on tiles: the candidates, and their order from the best."""
        for threshold in thresholds:
            candidates = evidence.candidates(threshold, pooled_statistics)
            covers, size, context, overlap = candidates.values
            yield candidates, np.lexsort((candidates.places[1], -overlap, -context, size, -covers))


@dataclass(frozen=True, eq=False)
class LearnedRanking:
    """By the probability of being a pattern, from a logistic regression on `features`."""

    weights: np.ndarray  # [features]
    biases: np.ndarray  # [labels]

    @classmethod
    def fit(
        cls, corpus: Corpus, labels: Labels, context: int, frequent_words: int
    ) -> "LearnedRanking":
        """Learn from each part of the corpus as a memory of the other parts sees it.

        A memory that held the sentence itself would find every true pattern there whole.
        """
        examples = []
        for rest, held_out in split_folds(corpus, _WEIGHT_FOLDS):
            memories = build_memories(rest, frequent_words)
            for batch in batches(held_out, memories[0].longest):
                evidence = Evidence(memories, labels, batch, context)
                candidates = evidence.candidates(TILE_THRESHOLD, features)
                label = np.eye(len(labels), dtype=np.float32)[:, candidates.places[3]]
                inputs = np.concatenate([candidates.values, label])
                examples.append((inputs, _are_patterns(candidates, batch, labels)))
        if not any(truth.any() for _, truth in examples):
            raise ConfigError(
                "No pattern of this corpus can be found from its other sentences, so there is "
                "nothing to learn weights from. Add sentences, or leave out --learn-weights."
            )
        fitted = _logistic_regression(examples)
        return cls(fitted[: -len(labels)], fitted[-len(labels) :])

    def probabilities(self, values: np.ndarray, labels: Integers | int) -> np.ndarray:
        return _sigmoid(self.weights @ values + self.biases[labels])

    def rank(
        self, evidence: Evidence, thresholds: Sequence[float]
    ) -> Iterator[tuple[Candidates, Integers]]:
        """For each threshold on probability: the candidates, and the order of those above it."""
        candidates = evidence.candidates(TILE_THRESHOLD, features)
        probabilities = self.probabilities(candidates.values, candidates.places[3])
        # Rounding keeps the last bits of a matrix product, which vary with the batch, out of ties.
        order = np.lexsort((candidates.places[1], -probabilities.round(12)))
        for threshold in thresholds:
            yield candidates, order[probabilities[order] > threshold]


def pooled_statistics(counts: list[TileCounts], threshold: float) -> np.ndarray:
    """The cover statistics `[4, candidates]` of the covers from all memories together."""
    each = np.stack([cover_statistics(tiles.matching(threshold)) for tiles in counts], axis=1)
    covers, size, context, overlap = each
    smallest = np.where((size == 1).any(axis=0), 1, size.max(axis=0))
    return np.stack([covers.sum(axis=0), smallest, context.max(axis=0), overlap.max(axis=0)])


def features(counts: list[TileCounts], threshold: float) -> np.ndarray:
    """`[features, candidates]`: the length, and under each memory the cover statistics at two
    thresholds and the log odds of the tiles that hold 0, 1, 2 or all of the tokens."""
    inner, sides, candidates = counts[0].positive.opening.shape
    length = inner - 1
    rows = [np.repeat([[1], [1 / length], [np.log(length)]], candidates, axis=1)]
    inside = [0, 1, min(2, length), length]
    for tiles in counts:
        for level in (threshold, _STRICT_THRESHOLD):
            covers, size, context, overlap = cover_statistics(tiles.matching(level))
            rows.append(
                np.stack([np.log1p(covers), covers > 0, size == 1, context, np.log1p(overlap)])
            )
        for positive, total, kept in zip(*tiles, (inside, range(sides), inside), strict=True):
            positive = np.minimum(positive[kept], total[kept])  # A lone bracket has no total.
            odds = (positive + 0.5) / (total[kept] - positive + 0.5)
            rows.extend(np.log(odds))
    return np.concatenate(rows, dtype=np.float32)


def feature_count(context: int, memories: int) -> int:
    return 3 + memories * (10 + (context + 1) * (context + 9))


def split_folds(corpus: Corpus, folds: int) -> Iterator[tuple[Corpus, Corpus]]:
    """`(rest, held out)` for each of `folds` runs of sentences.

    Runs, not samples: sentences of one article resemble each other more than new text will.
    """
    if not 2 <= folds <= len(corpus):
        raise ConfigError(
            f"Cannot split {len(corpus)} sentence(s) into {folds} folds. "
            "It takes two folds or more, and a sentence for each."
        )
    for fold in range(folds):
        start, end = len(corpus) * fold // folds, len(corpus) * (fold + 1) // folds
        yield corpus[:start] + corpus[end:], corpus[start:end]


def _are_patterns(candidates: Candidates, batch: Sequence[Sentence], labels: Labels) -> np.ndarray:
    patterns = {
        (number, start, end, labels.index(label))
        for number, sentence in enumerate(batch)
        for start, end, label in sentence.brackets
    }
    return np.array([place in patterns for place in zip(*candidates.places.tolist(), strict=True)])


def _logistic_regression(examples: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Newton's method under a standard normal prior, on blocks of `[features, n]` and `[n]`."""
    weights = np.zeros(len(examples[0][0]))
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = weights.copy(), np.eye(len(weights))
        for block, truth in examples:
            inputs = block.astype(float)
            predicted = _sigmoid(weights @ inputs)
            gradient += inputs @ (predicted - truth)
            inputs *= np.sqrt(predicted * (1 - predicted))
            hessian += inputs @ inputs.T
        step = np.linalg.solve(hessian, gradient)
        weights -= step
        if step @ gradient < 1e-3:
            break
    return weights


def _sigmoid(scores: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -scores))
