"""The chart of one prefix, which grows by a column for each token."""

from dataclasses import dataclass

import torch
from torch import Tensor

from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.queries.prefix.batch import inside_scores
from grammar_torch.chart.queries.prefix.prediction import PrefixGrammar
from grammar_torch.chart.rules import Role


@dataclass(frozen=True, eq=False, repr=False)
class PrefixChart:
    """Log weights after j tokens, in the notation of `prediction.py`.

    A chart never changes, so any number of longer charts can share its tensors.
    """

    grammar: PrefixGrammar
    columns: tuple[Tensor, ...]  # for each end k: β(i, k) for every start i, [1, k, S]
    phrases: tuple[Tensor, ...]  # f_0 to f_j over the nonterminals, each [1, 1, N]
    words: tuple[Tensor, ...]  # the same over the emitters, each [1, 1, T]
    rows: tuple[
        Tensor, ...
    ]  # for each start i: β(i, k) for every end k, projected as left children
    parents: Tensor  # `phrases`, projected as parents

    @classmethod
    def of(cls, grammar: PrefixGrammar, terms: Tensor) -> "PrefixChart":
        """Return the chart after the tokens whose log weights are `terms [j, T]`. j may be 0."""
        predictor = grammar.in_logs
        phrases = predictor.expected_phrases(predictor.start)
        words = predictor.expected_words(predictor.start, phrases)
        parents = predictor.sums.project(Role.PARENT, phrases)
        chart = cls(grammar, (), (phrases,), (words,), (), parents)
        if len(terms):
            inside = inside_scores(grammar, terms[None])
            for column in zip(inside.by_end(inside.phrases), inside.words.split(1, 1), strict=True):
                chart = chart._with_column(*column)
        return chart

    def advance(self, term: Tensor) -> "PrefixChart":
        """Return the chart after one more token `term [T]`. It adds the spans that end there."""
        grammar, sums = self.grammar, self.grammar.in_logs.sums
        word = term.to(grammar.dtype).view(1, 1, -1)
        rights = sums.project(Role.RIGHT, word, grammar.first_emitter)
        phrases = [word.new_empty(1, 0, sums.nonterminals)]
        for lefts in reversed(self.rows):
            phrases.append(sums.join(Role.PARENT, lefts[None], rights[None]))
            rights = torch.cat([sums.project(Role.RIGHT, phrases[-1]), rights], 1)
        return self._with_column(torch.cat(phrases[::-1], 1), word)

    def log_prefix(self) -> Tensor:
        """Return the log probability that a sentence starts with these tokens."""
        if not self.columns:
            return self.parents.new_zeros(())
        return log_math.logsumexp(self.last_emitters(), -1)

    def last_emitters(self) -> Tensor:
        """Return `[T]`: `log_prefix` for each symbol that may have emitted the last token."""
        return self.words[-2][0, 0] + self.columns[-1][0, -1, self.grammar.first_emitter :]

    def log_sentence(self) -> Tensor:
        """Return the log probability that a sentence is just these tokens."""
        if not self.columns:
            return self.parents.new_full((), -torch.inf)
        return log_math.logsumexp(self.grammar.start[0, 0] + self.columns[-1][0, 0], -1)

    def log_longer_prefixes(self) -> Tensor:
        """Return `[V]`: what `log_prefix` would be after each token of the vocabulary."""
        grammar, sums = self.grammar, self.grammar.in_logs.sums
        emissions = sums.constant("emissions", lambda: grammar.emissions.to(grammar.dtype).mT)
        return sums.semiring.matmul(self.words[-1], emissions)[0, 0]

    def _with_column(self, phrases: Tensor, word: Tensor) -> "PrefixChart":
        predictor, first = self.grammar.in_logs, self.grammar.first_emitter
        sums, pad = predictor.sums, predictor.semiring.pad
        column = [pad(phrases, 0, sums.symbols - sums.nonterminals), pad(word, first, 0)]
        lefts = sums.project(Role.LEFT, word, first)
        if self.rows:
            lefts = torch.cat([sums.project(Role.LEFT, phrases), lefts], 1)
        *longer, new = lefts.split(1, 1)
        rows = [torch.cat(parts, 1) for parts in zip(self.rows, longer, strict=True)]

        awaited = predictor.awaited(self.parents, lefts)
        expected = predictor.expected_phrases(awaited)
        return PrefixChart(
            self.grammar,
            (*self.columns, torch.cat(column, 1)),
            (*self.phrases, expected),
            (*self.words, predictor.expected_words(awaited, expected)),
            (*rows, new),
            torch.cat([self.parents, sums.project(Role.PARENT, expected)], 1),
        )
