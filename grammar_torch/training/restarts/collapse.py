"""Noticing, without gold trees, that a grammar only ever branches to one side."""

import random
from collections import Counter
from collections.abc import Sequence
from itertools import islice

from grammar_torch.chart.toolkit import minimum_risk
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.evaluation.spans import word_positions
from grammar_torch.grammar import Grammar
from grammar_torch.grammar.parsing.encoding import padded_batches

#: A grammar has collapsed if so many of its phrases reach the same end of their sentences.
COLLAPSE_THRESHOLD = 0.9
# In a shorter sentence, most phrases of any tree reach an end.
_LENGTHS = range(8, 41)
_MIN_SENTENCES, _MAX_SENTENCES = 10, 50


class CollapseCheck:
    """Judges grammars by their own trees, without any prior, of a sample of `examples`."""

    def __init__(self, examples: Sequence[EncodedSentence]) -> None:
        shuffled = random.Random(0).sample(examples, len(examples))
        eligible = (each for each in shuffled if len(word_positions(each.seen)) in _LENGTHS)
        self.sample = [*islice(eligible, _MAX_SENTENCES)]

    def side(self, grammar: Grammar) -> str | None:
        """`left` or `right` if the grammar is purely left- or right-branching."""
        if len(self.sample) < _MIN_SENTENCES:
            return None
        counts = self._count_sides(grammar)
        threshold = COLLAPSE_THRESHOLD * max(1, counts.total())
        return next((side for side in ("left", "right") if counts[side] >= threshold), None)

    def _count_sides(self, grammar: Grammar) -> Counter[str | None]:
        counts = Counter[str | None]()
        with grammar.evaluating():
            scorer, indices = grammar.precomputed(), range(len(self.sample))
            for positions, tokens, lengths, _ in padded_batches(
                scorer, self.sample, indices, respect_brackets=False
            ):
                _, marginals, symbols = scorer.narrowed(tokens)[0].posterior(tokens, lengths)
                trees = minimum_risk(marginals, symbols, lengths.tolist(), None).spans
                for position, tree in zip(positions, trees, strict=True):
                    first, *_, last = word_positions(self.sample[position].seen)
                    counts.update(
                        "left" if i <= first else "right" if j > last else None
                        for i, j, _ in tree
                        if j - i > 1 and (i > first or j <= last)
                    )
        return counts
