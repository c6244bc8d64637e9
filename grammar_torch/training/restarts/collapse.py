"""Detecting, without gold trees, that a grammar has collapsed to left or right branching."""

import random
from collections import Counter
from collections.abc import Sequence
from itertools import islice

from grammar_torch.chart.toolkit import minimum_risk
from grammar_torch.corpus import Span
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.sentence import word_positions
from grammar_torch.grammar import Grammar
from grammar_torch.grammar.parsing.encoding import padded_batches

#: A grammar has collapsed if this fraction of its phrases touch the same end of the sentence.
COLLAPSE_THRESHOLD = 0.9
# The sentence lengths that are sampled. In shorter ones, most phrases of any tree touch an end.
_LENGTHS = range(8, 41)
_MIN_SENTENCES, _MAX_SENTENCES = 10, 50


class CollapseCheck:
    """A test for collapse, on the minimum-risk trees of a fixed sample of `examples`.

    The trees are decoded without the grammar's prior, which could hide a collapse.
    """

    def __init__(self, examples: Sequence[EncodedSentence]) -> None:
        shuffled = random.Random(0).sample(examples, len(examples))
        eligible = (each for each in shuffled if len(word_positions(each.seen)) in _LENGTHS)
        self.sample = [*islice(eligible, _MAX_SENTENCES)]

    def side(self, grammar: Grammar) -> str | None:
        """Return "left" or "right" if `grammar` branches only that way, and otherwise None.

        The result is also None if the sample is too small to tell.
        """
        if len(self.sample) < _MIN_SENTENCES:
            return None
        counts = self._count_sides(grammar)
        threshold = COLLAPSE_THRESHOLD * max(1, counts.total())
        return next((side for side in ("left", "right") if counts[side] >= threshold), None)

    def _count_sides(self, grammar: Grammar) -> Counter[str | None]:
        """Count the phrases that touch the "left" end, the "right" end, or neither (None)."""
        counts = Counter[str | None]()
        for example, phrases in own_phrases(grammar, self.sample):
            first, *_, last = word_positions(example.seen)
            counts.update(
                "left" if i <= first else "right" if j > last else None for i, j in phrases
            )
        return counts


def own_phrases(
    grammar: Grammar, examples: Sequence[EncodedSentence]
) -> list[tuple[EncodedSentence, list[Span]]]:
    """Return each example with the phrases of its minimum-risk tree, decoded without the prior.

    Single tokens and spans that cover all the words are left out.
    """
    found = []
    with grammar.evaluating():
        scorer = grammar.precomputed()
        for positions, batch in padded_batches(scorer, examples, range(len(examples)), False):
            tokens, lengths = batch.tokens, batch.lengths
            with batch.supplying_inputs():
                _, marginals, symbols = scorer.narrowed(tokens)[0].posterior(tokens, lengths)
            trees = minimum_risk(marginals, symbols, lengths.tolist(), None).spans
            for example, tree in zip(map(examples.__getitem__, positions), trees, strict=True):
                words = word_positions(example.seen) or [0]
                phrases = [(i, j) for i, j, _ in tree if j - i > 1]
                found.append(
                    (example, [(i, j) for i, j in phrases if i > words[0] or j <= words[-1]])
                )
    return found
